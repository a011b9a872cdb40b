"""The defence in front of a strategy that has a server step of its own."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from logging import WARNING
from typing import Any, Unpack

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.common import log
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from robustagg.errors import quote
from robustagg.flower.aggregator import Aggregator, DefenceArguments, Outcome
from robustagg.flower.base import MedianStrategy
from robustagg.flower.delegation import attributes, start_through
from robustagg.flower.server_step import ServerStep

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
            configuration, its `start` and its server step, which BatchNorm statistics and counters bypass.
        **options: As for `FedGeometricMedian`.
    """

    def __init__(self, strategy: FedAvg, **options: Unpack[DefenceArguments]) -> None:
        if reason := _refusal(strategy):
            raise TypeError(f"strategy cannot be {type(strategy).__name__}: {reason}")
        if misplaced := (options.keys() - DefenceArguments.__annotations__.keys()) & vars(strategy).keys():
            raise TypeError(f"{min(misplaced)} is an argument of {type(strategy).__name__}; pass it to that strategy")
        self.strategy = strategy
        self._aggregator = Aggregator(options)

    @property
    def _settings(self) -> FedAvg:
        return self.strategy

    @property
    def _sampler(self) -> Strategy:
        return self.strategy

    def _run(self, *arguments: Any, **keywords: Any) -> Result:
        before = self.last_round
        result = start_through(self, self.strategy, *arguments, **keywords)
        if self.last_round is before and getattr(result, "train_metrics_clientapp", None):
            name = type(self.strategy).__name__
            log(
                WARNING, "No protection: %s.start trained without calling self.aggregate_train. Call that method.", name
            )
        return result

    def _finish_train(
        self, server_round: int, median: ArrayRecord, outcome: Outcome
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        step = ServerStep(median, self._sent, outcome.statistics)
        with self._only_reply(outcome, "train_metrics_aggr_fn") as reply:
            reply.content[self.strategy.arrayrecord_key] = ArrayRecord(dict(median))
            stepped, metrics = step.run(self.strategy, server_round, reply)
        if stepped is not None and (keys := step.keep_variances_positive(stepped)):
            self._aggregator.notices.once(
                "The step of %s made %s negative, which looks like a variance. The model that is sent has the median "
                "there, unlike any copy that it saved. Leave such entries out of the step.",
                *(type(self.strategy).__name__, quote(keys[0])),
            )
        return stepped, metrics

    def _finish_evaluate(self, server_round: int, outcome: Outcome) -> MetricRecord | None:
        with self._only_reply(outcome, "evaluate_metrics_aggr_fn") as reply:
            return self.strategy.aggregate_evaluate(server_round, [reply])

    @contextmanager
    def _only_reply(self, outcome: Outcome, function_name: str) -> Iterator[Message]:
        """A reply that stands for the round. Its metrics are aggregated already, so they are passed through."""
        metrics = MetricRecord(outcome.metrics | {self.strategy.weighted_by_key: 1})
        with attributes(self.strategy, {function_name: lambda *_: MetricRecord(outcome.metrics)}):
            metadata = copy.copy(outcome.accepted[0].original.metadata)
            yield Message(RecordDict({"metrics": metrics}), metadata=metadata)  # type: ignore[call-overload]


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
