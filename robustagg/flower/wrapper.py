"""The defence in front of a strategy that has a server step of its own."""

import copy
import inspect
from typing import Any

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from robustagg.errors import quote
from robustagg.federation.round_data import RoundResult
from robustagg.flower.adapter import FlowerAggregator
from robustagg.flower.messages import RecordsFunction
from robustagg.flower.server_step import ServerStep
from robustagg.flower.strategy import FedGeometricMedian, MedianStrategy
from robustagg.flower.workarounds import on_twin, redirect_steps
from robustagg.options import ServerOptions, shows_options

_NEED_SINGLE_REPLIES = (
    flower.Bulyan,
    flower.FedMedian,
    flower.FedTrimmedAvg,
    flower.FedXgbBagging,
    flower.FedXgbCyclic,
    flower.MultiKrum,
    flower.QFedAvg,
)
_PRIVACY_WRAPPERS = tuple(getattr(flower, name) for name in flower.__all__ if name.startswith("DifferentialPrivacy"))


@shows_options(ServerOptions.defaults(), described_in=[FedGeometricMedian])
class RobustStrategy(MedianStrategy):
    """Checks the replies, and hands their geometric median to another strategy as if it were the only reply.

    That strategy keeps its sampling, its configuration, its `start` and its server step, which BatchNorm statistics
    and counters bypass. Its other methods and attributes can be reached through the wrapper. With `enforce=False` it
    is handed the weighted mean, and nothing bypasses its step.

    Args:
        strategy: FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad, FedProx, or a subclass.
        **options: Those that `FedGeometricMedian` adds to FedAvg's arguments.

    Attributes:
        strategy: The wrapped strategy.
        last_round: A `RoundReport` of what happened to each node in the latest training round.

    Raises:
        TypeError: If `strategy` cannot work with a median, as under differential privacy; or if an option has the wrong
            type, is unknown, or belongs to `strategy`.
        ValueError: If an option has a wrong value, or cannot be combined with another.

    Example:
        In a `ServerApp`, with its `grid` and its `initial_arrays`:

        >>> from flwr.serverapp.strategy import FedAdam
        >>> from robustagg import Reputation
        >>> from robustagg.flower import RobustStrategy
        >>> strategy = RobustStrategy(FedAdam(min_available_nodes=5), reputation=Reputation())
        >>> result = strategy.start(grid, initial_arrays, num_rounds=3)
    """

    def __init__(self, strategy: FedAvg, **options: Any) -> None:
        strategy_name = type(strategy).__name__
        reason = _why_unsuitable(strategy)
        if reason:
            raise TypeError(f"strategy cannot be {strategy_name}: {reason}")
        misplaced = (options.keys() - ServerOptions.defaults().keys()) & vars(strategy).keys()
        if misplaced:
            raise TypeError(f"{min(misplaced)} is an argument of {strategy_name}; pass it to that strategy")
        self.strategy = strategy
        self._aggregator = FlowerAggregator(options)

    def __getattr__(self, name: str) -> Any:
        """Return whatever else the wrapped strategy has. Rounds that one of its methods runs are defended too."""
        # While it is being unpickled, the wrapper has no strategy yet.
        if name.startswith("__") or "strategy" not in vars(self):
            raise AttributeError(name)
        is_method = inspect.isfunction(inspect.getattr_static(type(self.strategy), name, None))
        if is_method:
            return redirect_steps(self, self.strategy, name)
        return getattr(self.strategy, name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Set an attribute on the wrapped strategy, if only that has it."""
        is_initialised = "_aggregator" in vars(self)
        is_own = name in vars(self) or hasattr(type(self), name)
        if is_initialised and not is_own and hasattr(self.strategy, name):
            setattr(self.strategy, name, value)
        else:
            super().__setattr__(name, value)

    @property
    def _settings(self) -> FedAvg:
        return self.strategy

    @property
    def _sampler(self) -> Strategy:
        return self.strategy

    def _run_rounds(self, *arguments: Any, **keywords: Any) -> Result:
        report_before = self.last_round
        wrapped_start = redirect_steps(self, self.strategy, "start")
        result = wrapped_start(*arguments, **keywords)
        has_trained = getattr(result, "train_metrics_clientapp", None)
        if has_trained and self.last_round is report_before:
            self._aggregator.log.warn(
                "No protection: %s.start trained without calling self.aggregate_train. Call that method.",
                type(self.strategy).__name__,
            )
        return result

    def _previous_model(self) -> ArrayRecord | None:
        # The wrapped strategy takes no step in such a round, so nothing is added even if the nodes send deltas.
        return self._sent

    def _finish_train(
        self, server_round: int, median: ArrayRecord, result: RoundResult
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        reply = self._single_reply(result)
        step = ServerStep(median, self._sent, result.statistics, server_round)
        replaced = {"train_metrics_aggr_fn": _already_aggregated(result)}
        if not self._aggregator.options.enforce:
            return step.run_unguarded(self.strategy, reply, replaced)
        stepped, metrics = step.run(self.strategy, reply, replaced)
        if stepped is None:
            return None, metrics

        # Flower's own step has been guarded. This catches what a user's subclass did after that.
        mended_keys = step.keep_variances_positive(stepped)
        if mended_keys:
            self._aggregator.log.warn_once(
                "The step of %s made %s negative, which looks like a variance. The model that is sent has the median "
                "there, unlike any copy that it saved. Leave such entries out of the step.",
                type(self.strategy).__name__,
                quote(mended_keys[0]),
            )
        return stepped, metrics

    def _finish_evaluate(self, server_round: int, result: RoundResult) -> MetricRecord | None:
        replaced = {"evaluate_metrics_aggr_fn": _already_aggregated(result)}
        aggregate_evaluate = on_twin(self.strategy, "aggregate_evaluate", replaced)
        return aggregate_evaluate(server_round, [self._single_reply(result)])

    def _single_reply(self, result: RoundResult) -> Message:
        """Return a reply with the round's metrics, which stands for all the accepted ones."""
        metrics = MetricRecord(result.metrics | {self.strategy.weighted_by_key: 1})
        metadata = copy.copy(result.accepted[0].original.metadata)
        return Message(RecordDict({"metrics": metrics}), metadata=metadata)  # type: ignore[call-overload]


def _already_aggregated(result: RoundResult) -> RecordsFunction:
    """Return a metrics function for the wrapped strategy, which only passes the round's metrics on."""
    return lambda *_: MetricRecord(result.metrics)


def _why_unsuitable(strategy: object) -> str | None:
    if isinstance(strategy, _PRIVACY_WRAPPERS):
        return "its noise is sized for a mean, so with a median there would be no differential privacy guarantee"
    if isinstance(strategy, _NEED_SINGLE_REPLIES):
        return "it needs the single replies, and would be given only their median"
    if isinstance(strategy, MedianStrategy):
        return "it takes the geometric median already"
    if isinstance(strategy, LegacyStrategy):
        return "it belongs to the legacy API, for which there is robustagg.flower.legacy.FedGeometricMedian"
    if not isinstance(strategy, FedAvg):
        return "it must be an instance of flwr.serverapp.strategy.FedAvg or of a subclass, such as FedAdam()"
    return None
