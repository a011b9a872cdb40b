"""The rounds of a Message API strategy, with the defence between the nodes and a FedAvg-like strategy."""

from abc import abstractmethod
from collections.abc import Iterable

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Strategy

from robustagg.flower.aggregator import Aggregator, Outcome, RoundReport
from robustagg.flower.messages import bytes_record, own_metrics_function, read_messages, record_bytes, wait_for_nodes


class MedianStrategy(Strategy):
    """Subclasses say whose settings and sampling to use, and may act on the aggregates."""

    _aggregator: Aggregator
    _sent: ArrayRecord | None = None

    @property
    def last_round(self) -> RoundReport:
        """Influence, distances and rejections by node id, from the latest training round."""
        return self._aggregator.last_round

    @property
    @abstractmethod
    def _settings(self) -> FedAvg: ...

    @property
    @abstractmethod
    def _sampler(self) -> Strategy: ...

    def summary(self) -> None:
        self._aggregator.summary()
        self._sampler.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._aggregator.expect(record_bytes(arrays))
        self._sent = arrays
        if self._settings.fraction_train:
            wait_for_nodes(grid, self._settings.min_available_nodes)
        return self._sampler.configure_train(server_round, arrays, config, grid)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if self._settings.fraction_evaluate:
            wait_for_nodes(grid, self._settings.min_available_nodes)
        return self._sampler.configure_evaluate(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        key = self._settings.weighted_by_key
        received = read_messages(replies, key, with_arrays=True)
        if not received and not self._settings.fraction_train:
            return None, None
        outcome = self._aggregator.train(received, own_metrics_function(self._settings.train_metrics_aggr_fn, key))
        if outcome.arrays is None:
            # None would keep the model too, but leave Result.arrays empty if every round did so.
            return self._sent, MetricRecord(outcome.metrics)
        return self._finish_train(server_round, bytes_record(outcome.arrays), outcome)

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord | None:
        key = self._settings.weighted_by_key
        received = read_messages(replies, key, with_arrays=False)
        if not received:
            return None
        outcome = self._aggregator.evaluate(
            received, own_metrics_function(self._settings.evaluate_metrics_aggr_fn, key)
        )
        return self._finish_evaluate(server_round, outcome) if outcome.accepted else MetricRecord(outcome.metrics)

    def _finish_train(
        self, server_round: int, median: ArrayRecord, outcome: Outcome
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        return median, MetricRecord(outcome.metrics)

    def _finish_evaluate(self, server_round: int, outcome: Outcome) -> MetricRecord | None:
        return MetricRecord(outcome.metrics)
