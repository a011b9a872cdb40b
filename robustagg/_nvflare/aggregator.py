"""The class that NVFlare calls, which hands each round to the framework-free `Aggregator`."""

import math
import multiprocessing.process
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from nvflare.apis.event_type import EventType
from nvflare.apis.fl_component import FLComponent
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.aggregators.model_aggregator import ModelAggregator
from nvflare.app_common.app_constant import AppConstants
from nvflare.app_common.app_event_type import AppEventType
from nvflare.app_common.utils.fl_model_utils import FLModelUtils

from robustagg._nvflare.controllers import check_job, current_controller, is_pytorch_job, optimised_keys
from robustagg._nvflare.params import Params, copied, difference, has_tensors, materialised, zero_difference
from robustagg._nvflare.replies import as_model, is_late, read_reply, refuse_if_all_unreadable, reported_steps, site_of
from robustagg._old_pickles import upgrade_nvflare_attributes
from robustagg.errors import finite_number, list_some, quote
from robustagg.federation.clients import ClientResult
from robustagg.federation.log import warn_of_small_sample
from robustagg.federation.round_data import RoundInputs, RoundResult
from robustagg.federation.serialisation import option_from_json, option_to_json
from robustagg.federation.server import Aggregator
from robustagg.inputs.containers import pack, unpack
from robustagg.options import ServerOptions
from robustagg.report import RoundReport


class RobustAggregator(ModelAggregator):
    """The geometric median in place of NVFlare's average. A site whose reply is unusable is rejected alone.

    Give it to `FedAvgRecipe`, `FedProxRecipe` or PyTorch's `FedOptRecipe`. Under a controller that it does not
    support, it ends the job and says so. NVFlare rebuilds it on the server from its arguments, so functions must be
    importable there.

    Args:
        reputation: True, or "strict", to weigh the sites by their records. A new `Reputation` is taken too.
        client_weights: "uniform"; "capped" or "reported", which go by the sites' numbers of steps; or your own weight
            for each site's name. A site that reports no steps counts as one step.
        max_faulty: For "capped", how many sites must not be able to hold half of the weight together. By default the
            largest minority of each round.
        min_usable_replies: With fewer, the previous model is kept. By default 3, or half of the sites that were asked
            if that is less.
        reference: With `reputation`: a function from the round's number, counted from 1, and the global model's
            parameters to those that the server trained from them, or its name as "module:function". In a PyTorch
            job it is given tensors.
        audit: A folder on the server in which to record each round, for `robustagg audit`. The server resolves `~`
            and relative paths.
        pre: Steps before the median, in order, such as `[AdaptiveClipping(f), NearestNeighborMixing(f)]`.
        groups: "entries", or a function from an entry's key to a label. Each group gets its own median.
        coordinatewise: Keys or positions of the entries that take the coordinate-wise median, in place of the
            BatchNorm statistics that are found by default.
        tol: Stop at this residual. By default the solver goes on until the error is about 1e-6 of the spread.
        max_steps: Stop after this many steps, converged or not.
        enforce: With False, only watch. The model is then the mean of the usable replies, weighted as NVFlare does by
            their numbers of steps, or by your own weight for each site. The log, `last_round` and the audit say what
            enforcing would have done. Bans still apply.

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

    __module__ = "robustagg.nvflare"  # Jobs and pickles name the class by this.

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
        enforce: bool = True,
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
            "enforce": enforce,
        }
        for name, value in given.items():
            setattr(self, name, option_to_json(name, value))
        keywords = {name: option_from_json(name, getattr(self, name)) for name in given}

        if isinstance(keywords["audit"], str) and keywords["audit"]:
            keywords["audit"] = _starting_folder() / os.path.expanduser(keywords["audit"])

        self._site_weights = None
        if isinstance(client_weights, Mapping):
            # Each site's weight takes the place of the number of steps that it reports.
            self._site_weights = _checked_site_weights(keywords["client_weights"])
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
        """Check the job at its start, note each site that is sent a task, and log a table of the sites at the end."""
        super().handle_event(event_type, fl_ctx)
        if event_type == EventType.START_RUN:
            self._start(fl_ctx)
        elif event_type == AppEventType.BEFORE_TRAIN_TASK:
            self._task = fl_ctx.get_prop(AppConstants.TRAIN_SHAREABLE)
            self._sampled_sites.append(fl_ctx.get_peer_context().get_identity_name())
        elif event_type == EventType.END_RUN:
            self._aggregator.log_table()

    def reset_stats(self) -> None:
        """Forget this round's task and replies. The reputation stays."""
        self._models: list[FLModel] = []
        self._sampled_sites: list[str] = []
        self._task = None

    def accept(self, shareable: Any, fl_ctx: Any) -> bool:
        """Take a reply from ScatterAndGather, which `FedOptRecipe` uses. Return False for a late or a second one."""
        self.fl_ctx = fl_ctx
        if is_late(shareable, fl_ctx):
            return False
        model = as_model(shareable, fl_ctx)
        site = site_of(model)
        if site is not None and site in map(site_of, self._models):
            return False
        self.accept_model(model)
        return True

    def accept_model(self, model: FLModel) -> None:
        """Keep a site's reply until `aggregate_model`, which checks it."""
        self._models.append(model)

    def aggregate_model(self) -> FLModel:
        """Return the aggregate of this round's replies, or the previous model if too few of them are usable.

        It is a difference if most sites sent one, or the server's optimiser needs one. Its metrics are the medians of
        the sites' metrics.

        Raises:
            ValueError: If the job is set up in a way that a median cannot serve.
        """
        check_job(self.fl_ctx)
        controller = current_controller(self.fl_ctx)
        sent = self._sent_model()
        # Sites answer in another order each round, which would change the rounding.
        models = sorted(self._models, key=lambda model: str(site_of(model)))
        optimised = optimised_keys(controller)
        as_difference = optimised is not None or _sites_send_differences(models, sent)

        inputs = self._round_inputs(models, sent, is_pytorch_job(controller) or has_tensors(sent))
        self.reset_stats()
        result = self._aggregator.aggregate_training(inputs)

        metrics = {name: value for name, value in result.metrics.items() if not name.endswith("-node-ids")}
        if as_difference:
            return FLModel(ParamsType.DIFF, _next_difference(result, sent, optimised), metrics=metrics)
        return FLModel(ParamsType.FULL, _next_params(result, sent), metrics=metrics)

    def _start(self, fl_ctx: Any) -> None:
        try:
            check_job(fl_ctx)
        except ValueError as refusal:
            self.system_panic(str(refusal), fl_ctx)  # NVFlare would only log an exception, and go on.
            return
        if self._aggregator.options.audit:
            self._aggregator.log.info("The audit is in %s", self._aggregator.options.audit)

    def _round_inputs(self, models: Sequence[FLModel], sent: Params, uses_tensors: bool) -> RoundInputs:
        self._check_names(models)
        self._warn_of_missing_steps(models)
        replies = [self._read_reply(model, sent) for model in models]
        refuse_if_all_unreadable(replies)
        warn_of_small_sample(self._aggregator.log, len(replies), len(replies), "raise min_clients")
        return RoundInputs(
            self._next_round_number(),
            replies,
            sampled_ids=list(dict.fromkeys(self._sampled_sites)),
            global_model=self._aggregator.prepare_global_model(unpack(sent)),
            export_model=partial(copied, sent, uses_tensors),
            # Version 0.3 gave NumPy arrays in a PyTorch job, and references that were written for it must still run.
            export_other_form=partial(copied, sent, not uses_tensors),
        )

    def _check_names(self, models: Sequence[FLModel]) -> None:
        needs_names = self._site_weights or self._aggregator.options.reputation or self._aggregator.options.audit
        if needs_names and models and all(site_of(model) is None for model in models):
            raise ValueError(
                "the controller does not say which site sent which reply, and reputation, audit and each site's own "
                'weight need that. Have it set meta["client_name"] on every FLModel, as NVFlare\'s FedAvg does.'
            )

    @property
    def _weighs_by_steps(self) -> bool:
        return not self._site_weights and self._aggregator.options.client_weights != "uniform"

    def _warn_of_missing_steps(self, models: Sequence[FLModel]) -> None:
        sites = [quote(site_of(model)) for model in models if model.params and reported_steps(model) is None]
        if sites and self._weighs_by_steps:
            self._aggregator.log.warn_once(
                "Some sites report no steps, and count as one step each: %s. Have them send NUM_STEPS_CURRENT_ROUND "
                "in their meta, or give client_weights a weight for each site.",
                list_some(sites),
            )

    def _read_reply(self, model: FLModel, sent: Params) -> ClientResult:
        if self._site_weights:
            site = site_of(model)
            if site not in self._site_weights:
                return ClientResult(site, model).rejected_for("comes from a site that client_weights does not list")
            return read_reply(model, sent, self._site_weights[site])
        steps = reported_steps(model)
        if steps is None and self._weighs_by_steps:
            steps = 1  # As in NVFlare's own average.
        if not self._aggregator.options.enforce and (finite_number(steps) or 0) <= 0:
            steps = 1  # That average also counts any unusable number so.
        return read_reply(model, sent, steps)

    def _sent_model(self) -> Params:
        """Return the global model's parameters, or {}. The task shows them even if the job has no persistor."""
        if self._task is not None:
            params = FLModelUtils.from_shareable(self._task).params
        else:
            learnable = self._context_property(AppConstants.GLOBAL_MODEL) or {}
            params = learnable.get("weights")
        return materialised(params or {})

    def _next_round_number(self) -> int:
        """Return NVFlare's number for this round, or else our own, counted from 1. NVFlare counts from 0."""
        number = self._context_property(AppConstants.CURRENT_ROUND)
        if not isinstance(number, int):
            number = self._rounds_seen
        self._rounds_seen += 1
        return number + 1

    def _context_property(self, key: str) -> Any:
        if not self.fl_ctx:
            return None
        return self.fl_ctx.get_prop(key)


def _sites_send_differences(models: Sequence[FLModel], sent: Params) -> bool:
    if not models:
        return bool(sent)  # Every workflow can take a difference, and some can take nothing else.
    num_differences = sum(model.params_type == ParamsType.DIFF for model in models)
    num_whole = sum(model.params_type == ParamsType.FULL for model in models)
    if num_differences > num_whole and not sent:
        raise ValueError("the sites send differences, but the global model is not known; give the recipe a model")
    return num_differences > num_whole


def _next_params(result: RoundResult, sent: Params) -> Params:
    if result.model is None:
        return sent
    return dict(pack(result.model.layout, result.model.tensors))


def _next_difference(result: RoundResult, sent: Params, optimised: set[str] | None) -> Params:
    if result.model is None:
        return zero_difference(sent, optimised or ())
    return difference(_next_params(result, sent), sent)


def _starting_folder() -> Path:
    """Return the folder that a relative path starts from: the one in which the server or the simulator was started.

    The simulator has moved from there into its workspace, which it empties before each run.
    """
    is_in_simulator = Path("simulate_job", "app_server").is_dir()
    if is_in_simulator:
        return Path(vars(multiprocessing.process)["ORIGINAL_DIR"])  # The working folder when Python started.
    return Path.cwd()


def _checked_site_weights(weights: Mapping[str, Any]) -> dict[str, Any]:
    are_usable = all(isinstance(weight, int | float) and 0 <= weight < math.inf for weight in weights.values())
    if not (are_usable and any(weights.values())):
        raise ValueError(f"client_weights must give each site a number of at least 0, not all 0, got {quote(weights)}")
    return dict(weights)
