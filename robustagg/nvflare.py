"""The aggregator for NVFlare's `FedAvgRecipe(aggregator=...)`. NVFlare calls a client a site."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

# NVFlare copies into each job the modules that this one imports, but no packages. Half a package would hide the whole,
# so everything of ours comes through one package.
from robustagg.federation import (
    Aggregator,
    ClientResult,
    RoundInputs,
    RoundReport,
    ServerOptions,
    UnusableUpdate,
    option_from_json,
    option_to_json,
    pack,
    quote,
    unpack,
    upgrade_nvflare_attributes,
    warn_of_small_sample,
)

try:
    from nvflare.apis.event_type import EventType
    from nvflare.apis.fl_component import FLComponent
    from nvflare.apis.fl_constant import FLContextKey, FLMetaKey
    from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
    from nvflare.app_common.aggregators.model_aggregator import ModelAggregator
    from nvflare.app_common.app_constant import AppConstants
    from nvflare.app_common.app_event_type import AppEventType
    from nvflare.app_common.utils.fl_model_utils import FLModelUtils
except ImportError as error:
    raise ImportError(
        f"robustagg.nvflare needs NVFlare 2.9 or later ({error}). Install robustagg[nvflare]: in its source folder, "
        'run pip install ".[nvflare]"'
    ) from error

__all__ = ["RobustAggregator"]

_IGNORED_BY_NVFLARE = {
    "aggregation_weights": "pass them to RobustAggregator as client_weights",
    "exclude_vars": "leave those entries out of the sites' replies",
}
"""The recipe's settings that only NVFlare's own aggregator applies, each with a remedy."""


class RobustAggregator(ModelAggregator):
    """The geometric median in place of NVFlare's average. A site whose reply is unusable is rejected alone.

    NVFlare rebuilds the aggregator on the server from its arguments, so functions must be importable there.

    Args:
        reputation: True, or "strict", to weigh the sites by their records. A new `Reputation` is taken too.
        client_weights: "uniform"; "capped" or "reported", which go by the sites' numbers of steps; or your own weight
            for each site's name.
        max_faulty: For "capped", how many sites must not be able to hold half of the weight together. By default the
            largest minority of each round.
        min_usable_replies: With fewer, the previous model is kept. By default 3, or half of the sites that were asked
            if that is less.
        reference: With `reputation`: a function from the round's number and the global model's parameters to those
            that the server trained from them, or its name as "module:function".
        audit: A folder on the server in which to record each round, for `robustagg audit`.
        pre: Steps before the median, in order, such as `[AdaptiveClipping(f), NearestNeighborMixing(f)]`.
        groups: "entries", or a function from an entry's key to a label. Each group gets its own median.
        coordinatewise: Keys or positions of the entries that take the coordinate-wise median, in place of the
            BatchNorm statistics that are found by default.
        tol: Stop at this residual. By default the solver goes on until the error is about 1e-6 of the spread.
        max_steps: Stop after this many steps, converged or not.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If an argument has a wrong value, or cannot be carried to the server.

    Example:
        With your `model`, and a training script for the sites:

        >>> from nvflare.app_opt.pt.recipes.fedavg import FedAvgRecipe
        >>> from robustagg.nvflare import RobustAggregator
        >>> aggregator = RobustAggregator(reputation=True, audit="/var/lib/audit")
        >>> recipe = FedAvgRecipe(model=model, train_script="client.py", min_clients=5, aggregator=aggregator)
    """

    def __init__(
        self,
        reputation: Any = False,
        client_weights: Any = "uniform",
        max_faulty: int | None = None,
        min_usable_replies: int | None = None,
        reference: Any = None,
        audit: Any = None,
        pre: Any = None,
        groups: Any = None,
        coordinatewise: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        super().__init__()
        FLComponent.__init__(self)
        # NVFlare exports a job by reading this signature, and the attributes that are named like its arguments.
        given = {
            "reputation": reputation,
            "client_weights": client_weights,
            "max_faulty": max_faulty,
            "min_usable_replies": min_usable_replies,
            "reference": reference,
            "audit": audit,
            "pre": pre,
            "groups": groups,
            "coordinatewise": coordinatewise,
            "tol": tol,
            "max_steps": max_steps,
        }
        for name, value in given.items():
            setattr(self, name, option_to_json(name, value))
        keywords = {name: option_from_json(name, getattr(self, name)) for name in given}

        self._site_weights = None
        if isinstance(client_weights, Mapping):
            # Each site's weight takes the place of the number of steps that it reports.
            self._site_weights = _checked_site_weights(client_weights)
            keywords["client_weights"] = "reported"
        self._aggregator = Aggregator(ServerOptions.from_keywords(keywords), self.logger)
        self._rounds_seen = 0
        self._task: Any = None
        self.reset_stats()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in upgrade_nvflare_attributes(state).items():
            setattr(self, name, value)

    @property
    def last_round(self) -> RoundReport:
        """What happened to each site, by its name, in the latest round."""
        return self._aggregator.last_round

    def handle_event(self, event_type: str, fl_ctx: Any) -> None:
        """Note each site that is sent a training task, and log a table of the sites when the run ends."""
        super().handle_event(event_type, fl_ctx)
        if event_type == AppEventType.BEFORE_TRAIN_TASK:
            self._task = fl_ctx.get_prop(AppConstants.TRAIN_SHAREABLE)
            self._sampled_sites.append(fl_ctx.get_peer_context().get_identity_name())
        elif event_type == EventType.END_RUN:
            self._aggregator.log_table()

    def reset_stats(self) -> None:
        """Forget this round's task and replies. The reputation stays."""
        self._models: list[FLModel] = []
        self._sampled_sites: list[str] = []
        self._task = None

    def accept_model(self, model: FLModel) -> None:
        """Keep a site's reply until `aggregate_model`, which checks it."""
        self._models.append(model)

    def aggregate_model(self) -> FLModel:
        """Return the aggregate of this round's replies, or the previous model if too few of them are usable.

        It is a difference if most sites sent one. Its metrics are the medians of the sites' metrics.

        Raises:
            ValueError: If the job is set up in a way that a median cannot serve.
        """
        self._refuse_ignored_settings()
        sent = self._sent_model()
        number = self._next_round_number()
        # Sites answer in another order each round, which would change the rounding.
        models = sorted(self._models, key=lambda model: str(_site_of(model)))
        sends_differences = 2 * sum(model.params_type == ParamsType.DIFF for model in models) > len(models)
        if sends_differences and not sent:
            raise ValueError("the sites send differences, but the global model is not known; give the recipe a model")
        replies = [self._read_reply(model, sent) for model in models]
        _refuse_if_all_unreadable(replies)

        inputs = RoundInputs(
            number,
            replies,
            sampled_ids=list(dict.fromkeys(self._sampled_sites)),
            global_model=self._aggregator.prepare_global_model(unpack(sent)),
            export_model=partial(_copied, sent),
        )
        warn_of_small_sample(self._aggregator.log, len(replies), len(replies), "raise min_clients")
        self.reset_stats()
        result = self._aggregator.aggregate_training(inputs)

        metrics = {name: value for name, value in result.metrics.items() if not name.endswith("-node-ids")}
        if result.model is None:
            return FLModel(ParamsType.FULL, sent, metrics=metrics)
        params = dict(pack(result.model.layout, result.model.tensors))
        if sends_differences:
            differences = {key: _subtract(params[key], sent[key]) for key in params}
            return FLModel(ParamsType.DIFF, differences, metrics=metrics)
        return FLModel(ParamsType.FULL, params, metrics=metrics)

    def _read_reply(self, model: FLModel, sent: Mapping[str, Any]) -> ClientResult:
        site = _site_of(model)
        if self._site_weights:
            weight = self._site_weights.get(site)
        else:
            weight = (model.meta or {}).get(FLMetaKey.NUM_STEPS_CURRENT_ROUND)
        reply = ClientResult(site, model, metrics=_plain_metrics(model), claimed_examples=weight)
        if self._site_weights and site not in self._site_weights:
            return reply.rejected_for("comes from a site that client_weights does not list")
        return reply.with_update(lambda: unpack(_whole_model(model, sent)))

    def _sent_model(self) -> dict[str, Any]:
        """Return the global model's parameters, or {}. The task shows them even if the job has no persistor."""
        if self._task is not None:
            params = FLModelUtils.from_shareable(self._task).params
        else:
            learnable = self._context_property(AppConstants.GLOBAL_MODEL) or {}
            params = learnable.get("weights")
        return _materialised(params or {})

    def _next_round_number(self) -> int:
        """Return NVFlare's number for this round, or else our own. Both count from 0."""
        number = self._context_property(AppConstants.CURRENT_ROUND)
        if not isinstance(number, int):
            number = self._rounds_seen
        self._rounds_seen += 1
        return number

    def _refuse_ignored_settings(self) -> None:
        runner = self._context_property(FLContextKey.RUNNER)
        workflow = getattr(runner, "current_wf", None)
        controller = getattr(workflow, "controller", None)
        for name, remedy in _IGNORED_BY_NVFLARE.items():
            if getattr(controller, name, None):
                raise ValueError(f"NVFlare does not apply the recipe's {name} with another aggregator; {remedy}")

    def _context_property(self, key: str) -> Any:
        if not self.fl_ctx:
            return None
        return self.fl_ctx.get_prop(key)


def _site_of(model: FLModel) -> Any:
    meta = model.meta or {}
    return meta.get("client_name", meta.get(FLMetaKey.SITE_NAME))


def _plain_metrics(model: FLModel) -> dict[str, object]:
    """Return a site's metrics, with NumPy's and torch's scalars as Python numbers."""
    if not isinstance(model.metrics, Mapping):
        return {}
    metrics = {}
    for name, value in model.metrics.items():
        if getattr(value, "ndim", None) == 0:
            value = value.item()
        metrics[str(name)] = value
    return metrics


def _whole_model(model: FLModel, sent: Mapping[str, Any]) -> dict[str, Any]:
    """Return a site's parameters. A difference is added to `sent`, since only a whole variance can be kept positive."""
    try:
        params = _materialised(model.params)
        if model.params_type != ParamsType.DIFF:
            return params
        for key, difference in params.items():
            if key not in sent or _shape(difference) != _shape(sent[key]):
                raise UnusableUpdate(f"has a difference for {quote(key)}, which the model has not in that shape")
        return {key: sent[key] + difference for key, difference in params.items()}
    except UnusableUpdate:
        raise
    except Exception as error:  # A site may send anything.
        raise UnusableUpdate(f"could not be read: {quote(error, 120)}") from None


def _materialised(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters in memory. With disk offload, NVFlare passes references to files."""
    return {key: value.materialize() if hasattr(value, "materialize") else value for key, value in params.items()}


def _copied(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy that training cannot change the original through. `copy.copy` would share a tensor's memory."""
    return {key: value.clone() if hasattr(value, "clone") else copy.copy(value) for key, value in params.items()}


def _shape(value: Any) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))


def _subtract(new: Any, old: Any) -> Any:
    if "bool" in str(getattr(new, "dtype", "")):
        return new != old  # Neither NumPy nor torch subtracts bools.
    return new - old


def _checked_site_weights(weights: Mapping[str, Any]) -> dict[str, Any]:
    are_usable = all(isinstance(weight, int | float) and 0 <= weight < math.inf for weight in weights.values())
    if not (are_usable and any(weights.values())):
        raise ValueError(f"client_weights must give each site a number of at least 0, not all 0, got {quote(weights)}")
    return dict(weights)


def _refuse_if_all_unreadable(replies: Sequence[ClientResult]) -> None:
    if len(replies) > 1 and all("holds no array of numbers" in str(reply.rejection) for reply in replies):
        raise ValueError(
            "no site's reply holds numbers that can be read, as under homomorphic encryption or with tree models. "
            "A median needs each site's plain arrays; use NVFlare's own aggregator for this job."
        )
