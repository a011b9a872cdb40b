"""Corrupt some nodes' replies on their way into a Flower strategy, to test an app without editing its clients."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.common import Parameters
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy
from torch import Tensor

from robustagg.aggregation import aggregate
from robustagg.errors import TooFewUpdates, check_integer, quote
from robustagg.experiments.attacks.base import Attack, as_attack
from robustagg.flower.delegation import start_through
from robustagg.flower.messages import bytes_record, record_bytes
from robustagg.flower.npy import Arrays, NpyBuffer, by_position
from robustagg.flower.replies import Reply
from robustagg.flower.screening import read_model, screen_replies

__all__ = ["CorruptedNodes", "LegacyCorruptedNodes"]


class _Corruption:
    """The part that both APIs share."""

    def __init__(
        self,
        strategy: Any,
        attack: Attack | Callable[[Tensor, int], Tensor],
        nodes: int | Collection[Any],
        *,
        rule: Callable[[Tensor], Any] = aggregate,
        seed: int = 0,
    ) -> None:
        if not isinstance(nodes, Collection):
            check_integer("nodes", nodes, 0)
        self.strategy, self._attack, self._rule = strategy, as_attack(attack), rule
        if type(self._attack).poison is not Attack.poison:
            raise ValueError(
                f"attack must not need poisoned data, which only a client can train on, got {quote(attack)}"
            )
        self.nodes = set(nodes) if isinstance(nodes, Collection) else set()
        self._wanted = len(nodes) if isinstance(nodes, Collection) else nodes
        self._generator = torch.Generator().manual_seed(seed)
        self._model: Arrays = {}

    def _forge(self, replies: Mapping[Any, Arrays]) -> dict[Any, Arrays]:
        """New arrays for the corrupted nodes. Attacks act on the change from the global model, in its parameters."""
        self.nodes.update(sorted(replies.keys() - self.nodes)[: self._wanted - len(self.nodes)])
        nodes = sorted(replies)
        try:
            round = screen_replies(
                [Reply(node, None, replies[node]) for node in nodes], read_model(self._model), len(nodes), None
            )
        except TooFewUpdates:
            return {}
        slots = {key: slot for key, slot in round.layout.slots.items() if slot and key not in round.statistics}
        if not slots:
            return {}

        def flatten(tensors: Iterable[Tensor | None]) -> Tensor:
            pairs = zip(tensors, slots.values(), strict=True)
            return torch.cat([torch.zeros(slot.size) if t is None else t.flatten() for t, slot in pairs]).double()

        start = flatten(map(round.origin.get, slots))
        updates = {nodes[i]: flatten(round.sources[key][i] for key in slots) - start for i in round.clients}
        faulty = [node for node in updates if node in self.nodes]
        honest = [update for node, update in updates.items() if node not in self.nodes and update.isfinite().all()]
        if not (faulty and honest):
            return {}
        own = torch.stack([updates[node] for node in faulty])
        forged = self._attack(torch.stack(honest), len(faulty), own=own, rule=self._rule, generator=self._generator)
        corrupted: dict[Any, dict[str, bytes]] = {node: dict(replies[node]) for node in faulty}
        for node, row in zip(faulty, forged + start, strict=True):
            parts = row.split([slot.size for slot in slots.values()])
            for (key, slot), part in zip(slots.items(), parts, strict=True):
                buffer = NpyBuffer(slot)
                buffer.tensor().view(-1).copy_(part)
                corrupted[node][str(key)] = buffer.finish()
        return dict(corrupted)


class CorruptedNodes(_Corruption, Strategy):
    """Any Message API strategy, with the training replies of some nodes replaced by an attack.

    Args:
        strategy: The strategy under test.
        attack: An `Attack` that needs no poisoned data, or a function of the honest updates and f.
        nodes: The node ids, or their number: then the lowest ids that first reply are chosen, and kept in `nodes`.
        rule: What an adaptive attack takes the defence to be, as a function of an (n, d) tensor.
    """

    def start(self, *arguments: Any, **keywords: Any) -> Result:
        """The wrapped strategy's own."""
        return start_through(self, self.strategy, *arguments, **keywords)

    def summary(self) -> None:
        self.strategy.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._model = record_bytes(arrays)
        return self.strategy.configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = list(replies)
        records = {
            reply.metadata.src_node_id: record_bytes(record)
            for reply in replies
            if reply.has_content()
            for record in reply.content.array_records.values()
        }
        forged = self._forge(records)
        replies = [_with_arrays(reply, forged.get(reply.metadata.src_node_id)) for reply in replies]
        return self.strategy.aggregate_train(server_round, replies)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return self.strategy.configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord | None:
        return self.strategy.aggregate_evaluate(server_round, replies)


class LegacyCorruptedNodes(_Corruption, LegacyStrategy):
    """`CorruptedNodes` for `flwr.server.strategy`. A node's id is its `ClientProxy.cid`."""

    def initialize_parameters(self, client_manager: Any) -> Any:
        return self.strategy.initialize_parameters(client_manager)

    def configure_fit(self, server_round: int, parameters: Parameters, client_manager: Any) -> Any:
        self._model = by_position(parameters.tensors)
        return self.strategy.configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(self, server_round: int, results: Any, failures: Any) -> Any:
        forged = self._forge({proxy.cid: by_position(result.parameters.tensors) for proxy, result in results})
        results = list(results)
        for position, (proxy, result) in enumerate(results):
            if proxy.cid in forged:
                parameters = replace(result.parameters, tensors=list(forged[proxy.cid].values()))
                results[position] = (proxy, replace(result, parameters=parameters))
        return self.strategy.aggregate_fit(server_round, results, failures)

    def configure_evaluate(self, server_round: int, parameters: Parameters, client_manager: Any) -> Any:
        return self.strategy.configure_evaluate(server_round, parameters, client_manager)

    def aggregate_evaluate(self, server_round: int, results: Any, failures: Any) -> Any:
        return self.strategy.aggregate_evaluate(server_round, results, failures)

    def evaluate(self, server_round: int, parameters: Parameters) -> Any:
        return self.strategy.evaluate(server_round, parameters)


def _with_arrays(reply: Message, arrays: Arrays | None) -> Message:
    if arrays is None:
        return reply
    changed = copy.copy(reply)
    changed.content = RecordDict(dict(reply.content) | dict.fromkeys(reply.content.array_records, bytes_record(arrays)))
    return changed
