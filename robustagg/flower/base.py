"""The rounds of a Message API strategy, with the defence between the nodes and a FedAvg-like strategy."""

import logging
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from robustagg.flower.aggregator import Aggregator, Outcome
from robustagg.flower.ledger import RoundReport
from robustagg.flower.messages import bytes_record, own_metrics_function, read_messages, record_bytes, wait_for_nodes
from robustagg.flower.replies import Reply


class MedianStrategy(Strategy):
    """Subclasses say whose settings and sampling to use, and may act on the aggregates."""

    _aggregator: Aggregator
    _sent: ArrayRecord | None = None
    _messages: Sequence[Message] = ()

    @property
    def last_round(self) -> RoundReport:
        """What happened to each node in the latest training round."""
        return self._aggregator.last_round

    @property
    @abstractmethod
    def _settings(self) -> FedAvg: ...

    @property
    @abstractmethod
    def _sampler(self) -> Strategy: ...

    def start(self, *arguments: Any, **keywords: Any) -> Result:
        """Flower's `Strategy.start`, followed by a table of the nodes."""
        self._aggregator.closes_ledger = False
        try:
            return self._run(*arguments, **keywords)
        finally:
            self._aggregator.closes_ledger = True
            self._aggregator.ledger.close()

    def summary(self) -> None:
        def is_true(record: logging.LogRecord) -> bool:
            return self._aggregator.weighting.kind != "uniform" or "Weighted by:" not in str(record.msg)

        self._aggregator.summary()
        logger = logging.getLogger("flwr")
        logger.addFilter(is_true)
        try:
            self._sampler.summary()
        finally:
            logger.removeFilter(is_true)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._aggregator.expect(record_bytes(arrays))
        self._sent = arrays
        connected = wait_for_nodes(grid, self._settings.min_available_nodes) if self._settings.fraction_train else 0
        self._messages = list(self._sampler.configure_train(server_round, arrays, config, grid))
        self._aggregator.notices.check_sample(len(self._addressees()), connected)
        return self._messages

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if self._settings.fraction_evaluate:
            wait_for_nodes(grid, self._settings.min_available_nodes)
        self._messages = list(self._sampler.configure_evaluate(server_round, arrays, config, grid))
        return self._messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        key = self._settings.weighted_by_key
        received = self._receive(replies, with_arrays=True)
        if not received and not self._settings.fraction_train:
            return None, None
        function = own_metrics_function(self._settings.train_metrics_aggr_fn, key)
        outcome = self._aggregator.train(server_round, received, function)
        if outcome.arrays is None:
            # None would keep the model too, but leave Result.arrays empty if every round did so.
            return self._sent, MetricRecord(outcome.metrics)
        return self._finish_train(server_round, bytes_record(outcome.arrays), outcome)

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord | None:
        key = self._settings.weighted_by_key
        received = self._receive(replies, with_arrays=False)
        if not received:
            return None
        outcome = self._aggregator.evaluate(
            received, own_metrics_function(self._settings.evaluate_metrics_aggr_fn, key)
        )
        return self._finish_evaluate(server_round, outcome) if outcome.accepted else MetricRecord(outcome.metrics)

    def _addressees(self) -> list[int]:
        return list(dict.fromkeys(message.metadata.dst_node_id for message in self._messages))

    def _receive(self, replies: Iterable[Message], with_arrays: bool) -> list[Reply]:
        """Who was asked is read only now, since a subclass may have taken messages out of the list."""
        received = read_messages(replies, self._messages, self._settings.weighted_by_key, with_arrays)
        self._aggregator.asked, self._messages = self._addressees(), ()
        return received

    def _run(self, *arguments: Any, **keywords: Any) -> Result:
        return super().start(*arguments, **keywords)

    def _finish_train(
        self, server_round: int, median: ArrayRecord, outcome: Outcome
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        return median, MetricRecord(outcome.metrics)

    def _finish_evaluate(self, server_round: int, outcome: Outcome) -> MetricRecord | None:
        return MetricRecord(outcome.metrics)
