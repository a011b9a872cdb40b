"""The aggregation rules that the benchmark compares. An instance serves one run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from functools import partial
from types import SimpleNamespace

import numpy as np

import robustagg


class Rule(ABC):
    needs_reference = False

    @abstractmethod
    def aggregate(
        self, updates: np.ndarray, ids: list[int], weights: np.ndarray | None, reference: np.ndarray | None
    ) -> tuple[np.ndarray, Collection[int]]:
        """Return the change to the global model, and the ids of the suspects. `updates` has one row for each id."""


class Mean(Rule):
    """FedAvg."""

    def aggregate(
        self, updates: np.ndarray, ids: list[int], weights: np.ndarray | None, reference: np.ndarray | None
    ) -> tuple[np.ndarray, Collection[int]]:
        return np.average(updates, axis=0, weights=weights), ()


class Function(Rule):
    """The function `robustagg.aggregate`, with a reputation or as the plain median."""

    def __init__(self, reputation: bool = True, strict: bool = False, reference: bool = False) -> None:
        self.reputation = robustagg.Reputation(strict) if reputation else None
        self.needs_reference = reference

    def aggregate(
        self, updates: np.ndarray, ids: list[int], weights: np.ndarray | None, reference: np.ndarray | None
    ) -> tuple[np.ndarray, Collection[int]]:
        result = robustagg.aggregate(updates, weights, ids=ids, reference=reference, reputation=self.reputation)
        return result.value, [ids[index] for index in result.suspects]


class FlowerStrategy(Rule):
    """`FedGeometricMedian` with a reputation, which gets whole models in Flower's messages."""

    _FIRST_NODE_ID = 100

    def __init__(self, reference: bool = False) -> None:
        from flwr.supercore.task_identity import TaskIdentity

        from robustagg.flower import FedGeometricMedian

        # Flower makes messages only inside an app, whose identity this stands in for.
        TaskIdentity.run_id = TaskIdentity.task_id = TaskIdentity.node_id = 1
        self.needs_reference = reference
        self.strategy = FedGeometricMedian(
            reputation=robustagg.Reputation(),
            client_weights="reported",
            reference=self._trained_by_server if reference else None,
        )
        self._round = 0
        self._model: np.ndarray | None = None
        self._reference: np.ndarray | None = None

    def aggregate(
        self, updates: np.ndarray, ids: list[int], weights: np.ndarray | None, reference: np.ndarray | None
    ) -> tuple[np.ndarray, Collection[int]]:
        from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict

        if self._model is None:
            # The strategy sees only distances, so any start will do that is not zero.
            self._model = np.full(updates.shape[1], 0.1, np.float32)
        self._round += 1
        self._reference = reference
        node_ids = [self._FIRST_NODE_ID + client for client in ids]
        grid = SimpleNamespace(get_node_ids=lambda: node_ids)
        replies = []
        for message in self.strategy.configure_train(self._round, ArrayRecord([self._model]), ConfigRecord(), grid):
            index = node_ids.index(message.metadata.dst_node_id)
            n_examples = 1 if weights is None else int(weights[index])
            arrays = ArrayRecord([self._model + updates[index]])
            content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": n_examples})})
            replies.append(Message(content, reply_to=message))
        arrays, metrics = self.strategy.aggregate_train(self._round, replies)

        previous = self._model
        if arrays is not None:
            (self._model,) = arrays.to_numpy_ndarrays()
        return self._model - previous, [node_id - self._FIRST_NODE_ID for node_id in metrics["suspect-node-ids"]]

    def _trained_by_server(self, server_round: int, arrays: object) -> list[np.ndarray]:
        return [self._model + self._reference]


RULES: dict[str, Callable[[], Rule]] = {
    "fedavg": Mean,
    "median": partial(Function, reputation=False),
    "reputation": Function,
    "reference": partial(Function, reference=True),
    "strict": partial(Function, strict=True),
    "flower": FlowerStrategy,
    "flower-reference": partial(FlowerStrategy, reference=True),
}
