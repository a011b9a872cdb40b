"""Corrupt some nodes' replies on their way into a Flower strategy, to test an app without editing its clients."""

import copy
import logging
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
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
from robustagg.experiments.attacks import Absent
from robustagg.experiments.attacks.base import Attack, as_attack, count_id_changes, history_of, is_attacking
from robustagg.federation.clients import ClientResult
from robustagg.federation.validation import as_global_model, build_batch
from robustagg.flower.messages import bytes_record, record_bytes
from robustagg.flower.npy import Arrays, NpyBuffer, by_position, read_arrays
from robustagg.flower.workarounds import redirect_steps
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key

__all__ = ["CorruptedNodes", "LegacyCorruptedNodes"]

_log = logging.getLogger("flwr")
_ID_STRIDE = 10**15
"""How far a node's id moves each time that it returns under a new one."""
_ID_LIMIT = 2**64
"""Flower's node ids are unsigned 64-bit integers."""


class _Corruption:
    """The part that the wrappers for both of Flower's APIs share. It sees each reply as serialised arrays by name."""

    def __init__(
        self,
        strategy: Any,
        attack: Attack | Callable[[Tensor, int], Tensor],
        nodes: int | Collection[Any],
        *,
        rule: Callable[[Tensor], Any] = aggregate,
        seed: int = 0,
    ) -> None:
        if isinstance(nodes, str):
            raise TypeError(f"nodes must be a number or a list of ids, got the string {quote(nodes)}; put it in a list")
        if isinstance(nodes, Collection):
            given_ids = nodes
            wanted = 0
        else:
            check_integer("nodes", nodes, 0)
            given_ids = ()
            wanted = nodes

        self.strategy = strategy
        self._attack = as_attack(attack)
        self._rule = rule
        if type(self._attack).poison is not Attack.poison:
            raise ValueError(
                f"attack must not need poisoned data, which only a client can train on, got {quote(attack)}"
            )
        self.nodes = set(given_ids)
        self._wanted = wanted  # How many nodes to choose from the replies.
        self._generator = torch.Generator().manual_seed(seed)
        self._model: Arrays = {}  # The global model, as it was last sent to the clients.
        self._start: Tensor | None = None  # Its flat parameters, as of the last round that had usable replies.

    def _forge_replies(self, server_round: int, replies: Mapping[Any, Arrays]) -> dict[Any, Arrays]:
        """Return new arrays for the corrupted nodes, by node id. The result is empty if there is nothing to attack.

        The attack acts on the updates: each reply's change from the global model, flattened. It sees and changes only
        the parameters, and not statistics or counters, such as BatchNorm's.
        """
        self._choose_nodes(replies)
        node_ids = sorted(replies)
        try:
            screened = self._screen(node_ids, replies)
        except TooFewUpdates:
            return {}
        specs = _parameter_slots(screened)
        if not specs:
            return {}

        global_parameters = _flatten([screened.origin.get(key) for key in specs], specs)
        updates = {}
        for index in screened.usable_indices:
            parameters = _flatten([screened.sources[key][index] for key in specs], specs)
            updates[node_ids[index]] = parameters - global_parameters
        last_step = self._advance_global_model(global_parameters)

        forged_replies: dict[Any, Arrays] = {}
        for node_id, update in self._forge_updates(server_round, updates, last_step).items():
            forged_arrays = _serialise(update + global_parameters, specs)
            forged_replies[node_id] = {**replies[node_id], **forged_arrays}
        return forged_replies

    def _choose_nodes(self, replies: Mapping[Any, Arrays]) -> None:
        """Add the lowest ids that replied to `nodes`, until it holds as many as were asked for."""
        missing = max(self._wanted - len(self.nodes), 0)
        candidates = sorted(replies.keys() - self.nodes)
        self.nodes.update(candidates[:missing])

    def _screen(self, node_ids: list[Any], replies: Mapping[Any, Arrays]) -> UpdateBatch:
        """Read the replies as tensors, and reject those that do not fit, as our own strategies would."""
        parsed = []
        for node_id in node_ids:
            read_update = partial(read_arrays, replies[node_id])
            parsed.append(ClientResult(node_id, None).with_update(read_update))
        global_model = as_global_model(read_arrays(self._model))
        return build_batch(parsed, global_model, len(node_ids), None)

    def _advance_global_model(self, parameters: Tensor) -> Tensor | None:
        """Remember the global model's flat parameters, and return their change since the last time, if it is known."""
        previous = self._start
        self._start = parameters
        if previous is None or previous.shape != parameters.shape:
            return None
        return parameters - previous

    def _forge_updates(
        self, server_round: int, updates: Mapping[Any, Tensor], last_step: Tensor | None
    ) -> dict[Any, Tensor]:
        """Return the attack's flat update for each corrupted node, given all the nodes' real updates by id."""
        faulty_ids = []
        honest_ids = []
        for node_id, update in updates.items():
            if node_id in self.nodes:
                faulty_ids.append(node_id)
            elif update.isfinite().all():
                honest_ids.append(node_id)
        if not (faulty_ids and is_attacking(self._attack, server_round)):
            return {}
        if not honest_ids:
            _log.warning(
                "No attack in round %d: it needs an honest node, and none gave a usable reply. Corrupt fewer nodes, "
                "or run more.",
                server_round,
            )
            return {}

        history = history_of(self._attack)
        history.round_number = server_round
        history.ids = honest_ids + faulty_ids
        history.last_step = last_step
        history.model = self._start
        honest = torch.stack([updates[node_id] for node_id in honest_ids])
        own = torch.stack([updates[node_id] for node_id in faulty_ids])
        forged = self._attack(honest, len(faulty_ids), own=own, rule=self._rule, generator=self._generator)
        return dict(zip(faulty_ids, forged, strict=True))

    def _claimed_id(self, server_round: int, node_id: Any) -> Any:
        """Return the id that a node replies under in this round, or None if it stays away."""
        if node_id not in self.nodes:
            return node_id
        if isinstance(self._attack, Absent) and is_attacking(self._attack, server_round):
            return None
        changes = count_id_changes(self._attack, server_round)
        if not changes:
            return node_id
        if isinstance(node_id, int):
            return (node_id + changes * _ID_STRIDE) % _ID_LIMIT
        return f"{node_id}-{changes}"


class CorruptedNodes(_Corruption, Strategy):
    """Wraps any Message API strategy, and replaces the training replies of some nodes with an attack.

    The attack changes only the model's parameters. Statistics and counters, metrics and evaluation replies pass
    through unchanged.

    Args:
        strategy: The strategy under test.
        attack: An `Attack` that needs no poisoned data, or a function of the (n − f, d) honest updates and f.
        nodes: The ids of the nodes to corrupt, or their number. Given a number, the lowest ids among the first
            replies are chosen.
        rule: What an adaptive attack takes the defence to be, as a function of an (n, d) tensor of updates.
        seed: The seed of the attack's random numbers.

    Attributes:
        strategy: The strategy under test.
        nodes: The set of the corrupted nodes' ids. Given a number, it is filled as the replies arrive.

    Raises:
        ValueError: If the attack needs poisoned data, as label flipping and the backdoor do, or `nodes` is negative.
        TypeError: If `attack` is not an attack or a function, or `nodes` is not an integer or a collection.

    Example:
        In a `ServerApp`, with its `grid` and its `initial_arrays`:

        >>> from robustagg.experiments import attacks
        >>> from robustagg.experiments.flower import CorruptedNodes
        >>> from robustagg.flower import FedGeometricMedian
        >>> defended = FedGeometricMedian()
        >>> strategy = CorruptedNodes(defended, attacks.Reverse(scale=100), nodes=3)
        >>> result = strategy.start(grid, initial_arrays, num_rounds=3)
        >>> set(defended.last_round.suspects) == strategy.nodes
        True
    """

    def start(self, *arguments: Any, **keywords: Any) -> Result:
        """Run the wrapped strategy's own `start`, with each step of a round passing through this wrapper."""
        wrapped_start = redirect_steps(self, self.strategy, "start")
        return wrapped_start(*arguments, **keywords)

    def summary(self) -> None:
        """Log the wrapped strategy's summary."""
        self.strategy.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Remember the global model, and return the wrapped strategy's training messages."""
        self._model = record_bytes(arrays)
        return self.strategy.configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Corrupt the chosen nodes' replies, and return what the wrapped strategy makes of all the replies."""
        replies = list(replies)
        arrays_by_node = {}
        for reply in replies:
            if reply.has_content():
                for record in reply.content.array_records.values():
                    arrays_by_node[reply.metadata.src_node_id] = record_bytes(record)
        forged = self._forge_replies(server_round, arrays_by_node)

        delivered = []
        for reply in replies:
            node_id = reply.metadata.src_node_id
            if node_id in forged:
                reply = _with_arrays(reply, forged[node_id])
            claimed_id = self._claimed_id(server_round, node_id)
            if claimed_id is not None:
                delivered.append(_with_sender(reply, claimed_id))
        return self.strategy.aggregate_train(server_round, delivered)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Return the wrapped strategy's evaluation messages."""
        return self.strategy.configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord | None:
        """Pass the evaluation replies to the wrapped strategy, unchanged."""
        return self.strategy.aggregate_evaluate(server_round, replies)


class LegacyCorruptedNodes(_Corruption, LegacyStrategy):
    """Wraps any strategy from `flwr.server.strategy`, and replaces the fit results of some nodes with an attack.

    This is `CorruptedNodes` for Flower's legacy API, where a node's id is its `ClientProxy.cid`.

    Args:
        strategy: The strategy under test.
        attack: An `Attack` that needs no poisoned data, or a function of the (n − f, d) honest updates and f.
        nodes: The `cid` strings of the nodes to corrupt, or their number. Given a number, those that sort first among
            the first results are chosen.
        rule: What an adaptive attack takes the defence to be, as a function of an (n, d) tensor of updates.
        seed: The seed of the attack's random numbers.

    Attributes:
        strategy: The strategy under test.
        nodes: The set of the corrupted nodes' ids. Given a number, it is filled as the results arrive.

    Raises:
        ValueError: If the attack needs poisoned data, as label flipping and the backdoor do, or `nodes` is negative.
        TypeError: If `attack` is not an attack or a function, or `nodes` is not an integer or a collection.
    """

    def initialize_parameters(self, client_manager: Any) -> Any:
        """Return the wrapped strategy's initial parameters."""
        return self.strategy.initialize_parameters(client_manager)

    def configure_fit(self, server_round: int, parameters: Parameters, client_manager: Any) -> Any:
        """Remember the global model, and return the wrapped strategy's fit instructions."""
        self._model = by_position(parameters.tensors)
        return self.strategy.configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(self, server_round: int, results: Any, failures: Any) -> Any:
        """Corrupt the chosen nodes' results, and return what the wrapped strategy makes of all the results."""
        results = list(results)
        arrays_by_node = {proxy.cid: by_position(result.parameters.tensors) for proxy, result in results}
        forged = self._forge_replies(server_round, arrays_by_node)

        delivered = []
        for proxy, result in results:
            if proxy.cid in forged:
                parameters = replace(result.parameters, tensors=list(forged[proxy.cid].values()))
                result = replace(result, parameters=parameters)
            claimed_id = self._claimed_id(server_round, proxy.cid)
            if claimed_id is not None:
                delivered.append((_with_cid(proxy, claimed_id), result))
        return self.strategy.aggregate_fit(server_round, delivered, failures)

    def configure_evaluate(self, server_round: int, parameters: Parameters, client_manager: Any) -> Any:
        """Return the wrapped strategy's evaluation instructions."""
        return self.strategy.configure_evaluate(server_round, parameters, client_manager)

    def aggregate_evaluate(self, server_round: int, results: Any, failures: Any) -> Any:
        """Pass the evaluation results to the wrapped strategy, unchanged."""
        return self.strategy.aggregate_evaluate(server_round, results, failures)

    def evaluate(self, server_round: int, parameters: Parameters) -> Any:
        """Return the wrapped strategy's evaluation on the server."""
        return self.strategy.evaluate(server_round, parameters)


def _parameter_slots(screened: UpdateBatch) -> dict[Key, TensorSpec]:
    """Return the shape and dtype of each numeric array that is not a statistic, by key."""
    return {key: spec for key, spec in screened.layout.specs.items() if spec and key not in screened.statistics}


def _flatten(tensors: Iterable[Tensor | None], specs: Mapping[Key, TensorSpec]) -> Tensor:
    """Join a tensor for each slot into one float64 vector. A missing tensor counts as zeros."""
    chunks = []
    for tensor, spec in zip(tensors, specs.values(), strict=True):
        if tensor is None:
            chunks.append(torch.zeros(spec.size))
        else:
            chunks.append(tensor.flatten())
    return torch.cat(chunks).double()


def _serialise(vector: Tensor, specs: Mapping[Key, TensorSpec]) -> dict[str, bytes]:
    """Undo `_flatten`, and return each array as .npy bytes. Integer arrays are rounded, and clamped to their range."""
    arrays = {}
    chunks = vector.split([spec.size for spec in specs.values()])
    for (key, spec), chunk in zip(specs.items(), chunks, strict=True):
        buffer = NpyBuffer(spec)
        if not spec.dtype.is_floating_point:
            limits = torch.iinfo(spec.dtype)
            chunk = chunk.round().clamp(limits.min, limits.max)
        buffer.tensor().view(-1).copy_(chunk)
        arrays[str(key)] = buffer.finish()
    return arrays


def _with_arrays(reply: Message, arrays: Arrays) -> Message:
    """Return a copy of the reply in which `arrays` replace every array record."""
    array_records = dict.fromkeys(reply.content.array_records, bytes_record(arrays))
    changed = copy.copy(reply)
    changed.content = RecordDict(dict(reply.content) | array_records)
    return changed


def _with_sender(reply: Message, node_id: int) -> Message:
    """Return the reply as if `node_id` had sent it. The original is not changed."""
    if node_id == reply.metadata.src_node_id:
        return reply
    # Flower lets nobody but its runtime set a sender, so this writes to private attributes.
    metadata = copy.copy(reply.metadata)
    vars(metadata)["_src_node_id"] = node_id
    changed = copy.copy(reply)
    vars(changed)["_metadata"] = metadata
    return changed


def _with_cid(proxy: Any, cid: str) -> Any:
    """Return the client proxy under the id `cid`. The original is not changed."""
    if cid == proxy.cid:
        return proxy
    changed = copy.copy(proxy)
    changed.cid = cid
    return changed
