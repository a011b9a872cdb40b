"""The defence in front of a strategy that has a server step of its own."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Unpack

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import FedAvg, Strategy

from robustagg.flower.aggregator import Aggregator, DefenceArguments, Outcome
from robustagg.flower.base import MedianStrategy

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
            configuration and its server step, which BatchNorm statistics and counters bypass.
        **options: As for `FedGeometricMedian`.
    """

    def __init__(self, strategy: FedAvg, **options: Unpack[DefenceArguments]) -> None:
        if reason := _refusal(strategy):
            raise TypeError(f"strategy cannot be {type(strategy).__name__}: {reason}")
        self.strategy = strategy
        self._aggregator = Aggregator(options)

    @property
    def _settings(self) -> FedAvg:
        return self.strategy

    @property
    def _sampler(self) -> Strategy:
        return self.strategy

    def _finish_train(
        self, server_round: int, median: ArrayRecord, outcome: Outcome
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        # The step on a statistic is thrown away, so it may as well be NaN.
        with self._only_reply(outcome, "train_metrics_aggr_fn") as reply, np.errstate(invalid="ignore"):
            reply.content[self.strategy.arrayrecord_key] = ArrayRecord(dict(median))
            stepped, metrics = self.strategy.aggregate_train(server_round, [reply])
        if stepped is None:
            return None, metrics
        for key, array in list(median.items()):
            if key not in self._aggregator.statistics:
                # FedAdam steps in float64, while the clients go on in the model's own dtype.
                median[key] = Array(stepped[key].numpy().astype(array.dtype, copy=False))
        return median, metrics

    def _finish_evaluate(self, server_round: int, outcome: Outcome) -> MetricRecord | None:
        with self._only_reply(outcome, "evaluate_metrics_aggr_fn") as reply:
            return self.strategy.aggregate_evaluate(server_round, [reply])

    @contextmanager
    def _only_reply(self, outcome: Outcome, function_name: str) -> Iterator[Message]:
        """A reply that stands for the round. Its metrics are aggregated already, so they are passed through."""
        metrics = MetricRecord(outcome.metrics | {self.strategy.weighted_by_key: 1})
        function = getattr(self.strategy, function_name)
        setattr(self.strategy, function_name, lambda *_: MetricRecord(outcome.metrics))
        try:
            metadata = copy.copy(outcome.accepted[0].original.metadata)
            yield Message(RecordDict({"metrics": metrics}), metadata=metadata)  # type: ignore[call-overload]
        finally:
            setattr(self.strategy, function_name, function)


def _refusal(strategy: object) -> str | None:
    if isinstance(strategy, _PRIVATE):
        return "its noise is sized for a mean, so with a median there would be no differential privacy guarantee"
    if isinstance(strategy, _NEED_SINGLE_REPLIES):
        return "it needs the single replies, and would be given only their median"
    if isinstance(strategy, MedianStrategy):
        return "it takes the geometric median already"
    if not isinstance(strategy, FedAvg):
        return "it must be an instance of flwr.serverapp.strategy.FedAvg or of a subclass, such as FedAdam()"
    return None
