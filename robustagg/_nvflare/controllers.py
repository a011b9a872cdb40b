"""What the aggregator needs to know of NVFlare's controllers, which run a job's rounds and call it."""

from typing import Any

from nvflare.apis.fl_constant import FLContextKey
from nvflare.apis.fl_context import FLContext

_SUPPORTED = ("FedAvg", "PTFedAvg", "FedOpt", "ScatterAndGather", "BaseFedAvg", "ModelController")
"""The last two are bases for a user's own controller, to which they give each reply with its site's name."""
_REMEDY = "Use FedAvgRecipe, FedProxRecipe or PyTorch's FedOptRecipe, or take RobustAggregator out of this job."
_IGNORED_BY_NVFLARE = {
    "aggregation_weights": "pass them to RobustAggregator as client_weights",
    "exclude_vars": "leave those entries out of the sites' replies",
}
"""The recipe's settings that only NVFlare's own aggregator applies, each with a remedy."""


def current_controller(fl_ctx: FLContext | None) -> Any:
    """Return the controller that is running, or None outside a job."""
    workflow = getattr(_runner(fl_ctx), "current_wf", None)
    return getattr(workflow, "controller", None)


def check_job(fl_ctx: FLContext | None) -> None:
    """Raise a ValueError unless the running controller, or before the start one of the job's, can use the aggregator.

    A job may have further controllers that aggregate nothing, such as one for cross-site evaluation.
    """
    runner = _runner(fl_ctx)
    if runner is None:
        return
    if not hasattr(runner, "current_wf"):
        raise ValueError(
            "RobustAggregator does not support controllers that aggregate on the sites, such as "
            f"SwarmClientController, since each site would keep its own reputation and its own bans. {_REMEDY}"
        )
    if runner.current_wf:
        _check_controllers([runner.current_wf.controller])
        return

    controllers = [workflow.controller for workflow in runner.config.workflows]
    _check_controllers(controllers)
    if all(_takes_own_average(controller) for controller in controllers if _is_supported(controller)):
        raise ValueError(
            f"{_names(controllers)} would take its own average, and never call RobustAggregator. Pass that to the "
            "recipe or the controller as `aggregator`, and not to the job as a component."
        )


def optimised_keys(controller: Any) -> set[str] | None:
    """Return the entries that the server's PyTorch optimiser steps, or None if the job has no such optimiser."""
    generator = getattr(controller, "shareable_gen", None)
    if hasattr(generator, "optimizer"):
        model = getattr(generator, "model", None)  # That of FedOptRecipe.
    else:
        model = getattr(controller, "torch_model", None)  # That of the FedOpt controller.
    if not hasattr(model, "named_parameters"):
        return None
    return {key for key, _ in model.named_parameters()}  # type: ignore[union-attr]


def is_pytorch_job(controller: Any) -> bool:
    """Return whether the model is PyTorch's. NVFlare's server holds it as NumPy arrays all the same, by default."""
    persistor_class = type(getattr(controller, "persistor", None))
    return any(cls.__module__.startswith("nvflare.app_opt.pt.") for cls in persistor_class.__mro__)


def _runner(fl_ctx: FLContext | None) -> Any:
    if fl_ctx is None:
        return None
    return fl_ctx.get_prop(FLContextKey.RUNNER)


def _check_controllers(controllers: list[Any]) -> None:
    for controller in controllers:
        for name, remedy in _IGNORED_BY_NVFLARE.items():
            if getattr(controller, name, None):
                raise ValueError(f"NVFlare does not apply the recipe's {name} with another aggregator; {remedy}")
    if not any(map(_is_supported, controllers)):
        raise ValueError(f"RobustAggregator does not support the controller {_names(controllers)}. {_REMEDY}")


def _is_supported(controller: Any) -> bool:
    """Go by the nearest class that is NVFlare's. Its own subclasses, such as SCAFFOLD's, exchange other things."""
    for cls in type(controller).__mro__:
        if cls.__name__ in _SUPPORTED:
            return True
        if cls.__module__.startswith("nvflare."):
            return False
    return False


def _takes_own_average(controller: Any) -> bool:
    is_fedavg = any(cls.__name__ == "FedAvg" for cls in type(controller).__mro__)
    return is_fedavg and getattr(controller, "aggregator", None) is None


def _names(controllers: list[Any]) -> str:
    return " or ".join(type(controller).__name__ for controller in controllers)
