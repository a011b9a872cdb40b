"""The defence in front of a strategy that has a server step of its own."""

import copy
import inspect
from typing import Any, Unpack

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from robustagg.errors import quote
from robustagg.federation.aggregator import DefenceArguments, Outcome
from robustagg.flower.base import MedianStrategy
from robustagg.flower.messages import RecordsFunction
from robustagg.flower.rounds import FlowerRounds, Trained
from robustagg.flower.server_step import ServerStep
from robustagg.flower.workarounds import on_twin, redirect_steps

_NEED_SINGLE_REPLIES = (
    flower.Bulyan,
    flower.FedMedian,
    flower.FedTrimmedAvg,
    flower.FedXgbBagging,
    flower.FedXgbCyclic,
    flower.MultiKrum,
    flower.QFedAvg,
)
_PRIVATE = tuple(getattr(flower, name) for name in flower.__all__ if name.startswith("DifferentialPrivacy"))


class RobustStrategy(MedianStrategy):
    """Screen the replies and hand their geometric median to `strategy`, as if it were the only reply.

    Args:
        strategy: FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad, FedProx, or a subclass. It keeps its sampling, its
            configuration, its `start` and its server step, which BatchNorm statistics and counters bypass. Its other
            methods and attributes can be reached through the wrapper.
        **options: As for `FedGeometricMedian`.
    """

    def __init__(self, strategy: FedAvg, **options: Unpack[DefenceArguments]) -> None:
        if reason := _refusal(strategy):
            raise TypeError(f"strategy cannot be {type(strategy).__name__}: {reason}")
        if misplaced := (options.keys() - DefenceArguments.__annotations__.keys()) & vars(strategy).keys():
            raise TypeError(f"{min(misplaced)} is an argument of {type(strategy).__name__}; pass it to that strategy")
        self.strategy = strategy
        self._aggregator = FlowerRounds(options)

    def __getattr__(self, name: str) -> Any:
        """Whatever else the strategy has. Rounds that one of its methods runs are defended too."""
        if name.startswith("__") or "strategy" not in vars(self):
            raise AttributeError(name)
        is_method = inspect.isfunction(inspect.getattr_static(type(self.strategy), name, None))
        return redirect_steps(self, self.strategy, name) if is_method else getattr(self.strategy, name)

    def __setattr__(self, name: str, value: Any) -> None:
        theirs = "_aggregator" in vars(self) and not (name in vars(self) or hasattr(type(self), name))
        if theirs and hasattr(self.strategy, name):
            setattr(self.strategy, name, value)
        else:
            super().__setattr__(name, value)

    @property
    def _settings(self) -> FedAvg:
        return self.strategy

    @property
    def _sampler(self) -> Strategy:
        return self.strategy

    def _run(self, *arguments: Any, **keywords: Any) -> Result:
        before = self.last_round
        result = redirect_steps(self, self.strategy, "start")(*arguments, **keywords)
        if self.last_round is before and getattr(result, "train_metrics_clientapp", None):
            self._aggregator.notices.warn(
                "No protection: %s.start trained without calling self.aggregate_train. Call that method.",
                type(self.strategy).__name__,
            )
        return result

    def _previous_model(self) -> ArrayRecord | None:
        """The strategy takes no step, so it adds nothing, even if the nodes send differences."""
        return self._sent

    def _finish_train(
        self, server_round: int, median: ArrayRecord, trained: Trained
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        step, reply = (
            ServerStep(median, self._sent, trained.statistics, server_round),
            self._only_reply(trained.outcome),
        )
        reply.content[self.strategy.arrayrecord_key] = ArrayRecord(dict(median))
        stepped, metrics = step.run(self.strategy, reply, {"train_metrics_aggr_fn": _as_they_are(trained.outcome)})
        if stepped is not None and (keys := step.keep_variances_positive(stepped)):
            self._aggregator.notices.once(
                "The step of %s made %s negative, which looks like a variance. The model that is sent has the median "
                "there, unlike any copy that it saved. Leave such entries out of the step.",
                *(type(self.strategy).__name__, quote(keys[0])),
            )
        return stepped, metrics

    def _finish_evaluate(self, server_round: int, outcome: Outcome) -> MetricRecord | None:
        method = on_twin(self.strategy, "aggregate_evaluate", {"evaluate_metrics_aggr_fn": _as_they_are(outcome)})
        return method(server_round, [self._only_reply(outcome)])

    def _only_reply(self, outcome: Outcome) -> Message:
        """A reply that stands for the round."""
        metrics = MetricRecord(outcome.metrics | {self.strategy.weighted_by_key: 1})
        metadata = copy.copy(outcome.accepted[0].original.metadata)
        return Message(RecordDict({"metrics": metrics}), metadata=metadata)  # type: ignore[call-overload]


def _as_they_are(outcome: Outcome) -> RecordsFunction:
    """The metrics are aggregated already."""
    return lambda *_: MetricRecord(outcome.metrics)


def _refusal(strategy: object) -> str | None:
    if isinstance(strategy, _PRIVATE):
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
