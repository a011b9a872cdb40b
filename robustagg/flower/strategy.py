"""The rounds of a strategy on Flower's Message API, and the drop-in replacement for FedAvg."""

import inspect
import logging
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, cast

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from robustagg.aggregation import aggregate
from robustagg.federation.clients import ClientResult
from robustagg.federation.round_data import RoundResult
from robustagg.flower.adapter import FlowerAggregator, FlowerStrategy
from robustagg.flower.messages import (
    RecordsFunction,
    bytes_record,
    read_messages,
    record_bytes,
    users_metrics_function,
    wait_for_nodes,
)
from robustagg.options import ServerOptions, shows_options


class MedianStrategy(FlowerStrategy, Strategy):
    """The rounds that `FedGeometricMedian` and `RobustStrategy` share.

    A subclass says whose settings and sampling to use, and may act on each aggregate.
    """

    _CONFIGURE_TRAINING = "configure_train"
    _MODEL_TYPE = ArrayRecord
    # Pickles hold these two by name.
    _sent: ArrayRecord | None = None
    """The global model that was last sent for training."""
    _messages: Sequence[Message] = ()
    """The messages whose replies are awaited."""

    @property
    @abstractmethod
    def _settings(self) -> FedAvg:
        """The object that holds FedAvg's settings, such as `fraction_train`."""

    @property
    @abstractmethod
    def _sampler(self) -> Strategy:
        """The object that samples the nodes and builds their messages."""

    def start(self, *arguments: Any, **keywords: Any) -> Result:
        """Run the rounds, as Flower's `Strategy.start` does and with its arguments. Then log a table of the nodes."""
        self._aggregator.logs_table_itself = False
        try:
            return self._run_rounds(*arguments, **keywords)
        finally:
            self._aggregator.logs_table_itself = True
            self._aggregator.log_table()

    def summary(self) -> None:
        """Log the defence's options, and then Flower's own summary of the strategy."""

        def applies(record: logging.LogRecord) -> bool:
            claims_weighting = "Weighted by:" in str(record.msg)
            options = self._aggregator.options
            return not (claims_weighting and options.enforce and options.client_weights == "uniform")

        self._aggregator.log_summary()
        logger = logging.getLogger("flwr")
        logger.addFilter(applies)
        try:
            self._sampler.summary()
        finally:
            logger.removeFilter(applies)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Remember the global model, wait for `min_available_nodes`, and return FedAvg's training messages."""
        self._note_model(arrays)
        connected_ids = []
        if self._settings.fraction_train:
            connected_ids = wait_for_nodes(grid, self._settings.min_available_nodes)
        messages = self._note_requests(list(self._sampler.configure_train(server_round, arrays, config, grid)))
        self._aggregator.note_connected(connected_ids)
        return messages

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Wait for `min_available_nodes`, and return FedAvg's evaluation messages."""
        if self._settings.fraction_evaluate:
            wait_for_nodes(grid, self._settings.min_available_nodes)
        return self._note_requests(list(self._sampler.configure_evaluate(server_round, arrays, config, grid)))

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Aggregate the usable replies, and describe the round in `last_round` and in the log.

        Args:
            server_round: The round's number.
            replies: The nodes' replies. A faulty one is rejected alone, and none is changed.

        Returns:
            The next model, which is the previous one if too few replies are usable. Then the nodes' metrics, with
            `num-rejected`, `rejected-node-ids`, `num-suspects`, `suspect-node-ids`, `num-idle`, and for a new model
            `median-residual` and `median-steps`.
        """
        results = self._read_replies(replies, with_arrays=True)
        if not results and not self._settings.fraction_train:
            return None, None
        function = users_metrics_function(self._settings.train_metrics_aggr_fn, self._settings.weighted_by_key)
        arrays, result = self._aggregator.train(server_round, results, function, export_model=bytes_record)
        if arrays is None:
            return self._previous_model(), MetricRecord(result.metrics)
        return self._finish_train(server_round, bytes_record(arrays), result)

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord | None:
        """Aggregate the metrics of the usable replies.

        Args:
            server_round: The round's number.
            replies: The nodes' replies. One whose metrics do not fit the others' is rejected alone.

        Returns:
            The nodes' metrics, with `num-rejected` and `rejected-node-ids`; or None if there are no replies.
        """
        results = self._read_replies(replies, with_arrays=False)
        if not results:
            return None
        function = users_metrics_function(self._settings.evaluate_metrics_aggr_fn, self._settings.weighted_by_key)
        result = self._aggregator.evaluate(server_round, results, function)
        if not result.accepted:
            return MetricRecord(result.metrics)
        return self._finish_evaluate(server_round, result)

    def _note_model(self, model: ArrayRecord) -> None:
        self._aggregator.note_model(record_bytes(model))
        self._sent = model

    def _note_requests(self, requests: Iterable[Message]) -> list[Message]:
        # A list is kept as it is, since a subclass may yet take messages out of it.
        messages = requests if isinstance(requests, list) else list(requests)
        self._messages = messages
        self._aggregator.sampled_ids = _destinations(messages)
        return messages

    def _find_connected_ids(self, arguments: Sequence[Any]) -> list[Hashable]:
        for argument in arguments:
            if hasattr(argument, "get_node_ids"):
                return list(argument.get_node_ids())
        return []

    def _read_replies(self, replies: Iterable[Message], with_arrays: bool) -> list[ClientResult]:
        count_key = self._settings.weighted_by_key
        results = read_messages(replies, self._messages, count_key, self._aggregator.names.key, with_arrays)
        # Only now is it certain which messages were sent.
        self._aggregator.sampled_ids = _destinations(self._messages)
        self._messages = ()
        return results

    def _previous_model(self) -> ArrayRecord | None:
        """Return what keeps the model. None always would, but leaves `Result.arrays` empty if every round does so."""
        if not self._aggregator.deltas.sends_deltas:
            return self._sent
        zeros = self._aggregator.zero_delta()
        if zeros is None:
            return None
        return bytes_record(zeros)

    # `RobustStrategy` overrides the rest.

    def _run_rounds(self, *arguments: Any, **keywords: Any) -> Result:
        return super().start(*arguments, **keywords)

    def _finish_train(
        self, server_round: int, median: ArrayRecord, result: RoundResult
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        return median, MetricRecord(result.metrics)

    def _finish_evaluate(self, server_round: int, result: RoundResult) -> MetricRecord | None:
        return MetricRecord(result.metrics)


def _destinations(messages: Iterable[Message]) -> list[int]:
    return list(dict.fromkeys(message.metadata.dst_node_id for message in messages))


@shows_options(ServerOptions.defaults(), described_in=[aggregate])
class FedGeometricMedian(MedianStrategy, FedAvg):
    """FedAvg with the geometric median in place of the mean. No reply can end the run.

    It takes FedAvg's arguments, in FedAvg's order, and further options by keyword. Updates are measured from the global
    model. It can be copied or pickled at any time.

    Args:
        fraction_train: The share of the connected nodes that is sampled for training.
        fraction_evaluate: The share that is sampled for evaluation.
        min_train_nodes: The fewest nodes to sample for training.
        min_evaluate_nodes: The fewest to sample for evaluation.
        min_available_nodes: How many nodes must be connected before a sample is drawn.
        weighted_by_key: The metric under which a node reports its number of examples.
        arrayrecord_key: The key of the model in the messages that are sent.
        configrecord_key: The key of the configuration in them.
        train_metrics_aggr_fn: Your own aggregation of the accepted replies' training metrics. By default each metric
            takes its median.
        evaluate_metrics_aggr_fn: The same for evaluation.
        client_weights: "uniform" ignores the clients' example counts. "capped" follows them, truncated so that no
            `max_faulty` clients hold half of the weight. "reported" trusts them, so one liar can steer the model.
        max_faulty: For "capped". By default the largest minority of each round.
        min_usable_replies: With fewer, the previous model is kept. By default 3, or half of the nodes that were
            asked if that is less.
        names: A mapping from node id to name, or the key under which nodes state their own name in a ConfigRecord.
        reference: With `reputation`: a function from the round's number and the global model, an ArrayRecord, to the
            model that the server trained from it on clean examples, or to None.
        enforce: With False, only watch. The model is then FedAvg's weighted mean of the usable replies, and the log,
            `last_round` and the audit say what enforcing would have done. Bans still apply.
        **options: `reputation`, `audit` and the other options of `robustagg.aggregate`.

    Attributes:
        last_round: A `RoundReport` of what happened to each node in the latest training round.

    Raises:
        TypeError: If an argument has the wrong type, or a keyword is unknown.
        ValueError: If an argument has a wrong value, or cannot be combined with another.

    Example:
        In a `ServerApp`, with its `grid` and its `initial_arrays`:

        >>> from robustagg import Reputation
        >>> from robustagg.flower import FedGeometricMedian
        >>> strategy = FedGeometricMedian(min_available_nodes=5, reputation=Reputation())
        >>> result = strategy.start(grid, initial_arrays, num_rounds=3)
        >>> strategy.last_round.rejected
        {}
    """

    def __init__(
        self,
        fraction_train: float = 1.0,
        fraction_evaluate: float = 1.0,
        min_train_nodes: int = 2,
        min_evaluate_nodes: int = 2,
        min_available_nodes: int = 2,
        weighted_by_key: str = "num-examples",
        arrayrecord_key: str = "arrays",
        configrecord_key: str = "config",
        train_metrics_aggr_fn: RecordsFunction | None = None,
        evaluate_metrics_aggr_fn: RecordsFunction | None = None,
        **options: Any,
    ) -> None:
        legacy_arguments = options.keys() & inspect.signature(LegacyFedAvg).parameters.keys()
        if legacy_arguments:
            raise TypeError(
                f"{min(legacy_arguments)} is an argument of the legacy flwr.server.strategy.FedAvg. To replace that "
                "class, use robustagg.flower.legacy.FedGeometricMedian."
            )
        super().__init__(
            fraction_train,
            fraction_evaluate,
            min_train_nodes,
            min_evaluate_nodes,
            min_available_nodes,
            weighted_by_key,
            arrayrecord_key,
            configrecord_key,
            train_metrics_aggr_fn,
            evaluate_metrics_aggr_fn,
        )
        self._aggregator = FlowerAggregator(options)

    @property
    def _settings(self) -> FedAvg:
        return self

    @property
    def _sampler(self) -> Strategy:
        # FedAvg's own methods, on this object.
        return cast(Strategy, super(MedianStrategy, self))
