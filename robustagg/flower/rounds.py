"""What both of Flower's APIs need on top of the round: .npy bytes in and out, and Flower's log."""

import logging
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array
from flwr.common import Parameters
from torch import Tensor

from robustagg.errors import UnusableUpdate
from robustagg.federation.aggregator import Aggregator, DefenceArguments, Outcome
from robustagg.federation.metrics import MetricsFunction
from robustagg.federation.replies import Reply
from robustagg.flower.npy import Arrays, NpyBuffer, by_position, npy_bytes, read_arrays
from robustagg.flower.workarounds import last_round_number, privacy_wrapper
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.containers import Key, Update, unpack

UNREACHABLE = (3, 4, 5)
"""Flower's error codes for a message that expired, and for a node that is offline."""
_SAMPLE_MORE = "raise fraction_train or min_train_nodes (legacy: fraction_fit or min_fit_clients)"


class Received(NamedTuple):
    """A reply whose arrays are yet to be read."""

    reply: Reply
    arrays: Arrays | None = None


class Trained(NamedTuple):
    arrays: dict[str, bytes] | None
    """None if there is no new model."""
    statistics: Collection[Key]
    outcome: Outcome


class FlowerRounds(Aggregator):
    def __init__(self, arguments: DefenceArguments) -> None:
        super().__init__(arguments, logging.getLogger("flwr"))
        self.sent: Arrays = {}
        self.closes_ledger = True
        """False while a caller will close it, who knows better when the run ends."""

    def send(self, model: Arrays) -> None:
        try:
            self.expect(read_arrays(model))
        except UnusableUpdate as fault:
            raise ValueError(f"the global model must hold readable arrays, but it {fault}") from None
        self.sent = model
        if wrapper := privacy_wrapper():
            self.notices.once(
                "No differential privacy guarantee: %s sizes its noise for a mean, and this strategy takes a median. "
                "Wrap FedAvg for privacy, or drop the wrapper and add noise on the clients.",
                wrapper,
            )

    def sample(self, sampled: int, connected: Collection[Hashable]) -> None:
        self.connected = connected
        self.notices.check_sample(sampled, len(connected), _SAMPLE_MORE)

    def aggregate(
        self,
        number: int,
        received: Sequence[Received],
        metrics_function: MetricsFunction | None,
        as_model: Callable[[Arrays], object],
        pooled: bool = False,
    ) -> Trained:
        """`as_model` gives arrays in the form that the user's `reference` takes."""
        buffers: dict[Key, NpyBuffer] = {}

        def allocate(key: Key, spec: TensorSpec) -> Tensor:
            buffers[key] = NpyBuffer(spec)
            return buffers[key].tensor()

        def reference() -> Update | None:
            return _read_model(self.reference(number, as_model(self.sent))) if self.reference else None

        outcome = self.train(number, in_canonical_order(received), allocate, metrics_function, reference, pooled)
        if self.closes_ledger and number == last_round_number():
            self.ledger.close()
        if outcome.result is None:
            return Trained(None, (), outcome)
        layout, tensors, statistics = outcome.result
        tensors.clear()  # A buffer that no tensor refers to gives up its bytes without a copy.
        arrays = {str(k): buffers[k].finish() if k in buffers else npy_bytes(layout.constants[k]) for k in layout.specs}
        return Trained(arrays, statistics, outcome)

    def no_change(self) -> Arrays | None:
        """What leaves the model as it is, if the caller adds our result to it: zeros. None until that is certain."""
        if not (self.origin.added_by_caller and self.model):
            return None
        zeros = {key: npy_bytes(np.zeros_like(tensor.numpy())) for key, tensor in self.model.update.tensors.items()}
        return {key: zeros.get(key, data) for key, data in self.sent.items()}

    def summary(self) -> None:
        options, tell = self.options, self.notices.tell
        reputation = "on" + ", with a reference" * bool(self.reference) if options.reputation else "off"
        tell("\t├──> Geometric median:")
        tell("\t│\t├── Client weights: %s", self.weighting.kind)
        tell("\t│\t├── Reputation: %s", reputation)
        tell("\t│\t├── Audit: %s", options.audit or "off")
        tell("\t│\t├── Steps before the median: %s", ", ".join(map(str, options.pre)) or "none")
        tell("\t│\t└── Solved %s", "centrally" if options.graph is None else "on an emulated peer graph")


def in_canonical_order(received: Sequence[Received]) -> list[Reply]:
    """Read, and ordered by content: arrival order and node ids vary between runs, and would change the rounding."""

    def content(each: Received) -> tuple[object, ...]:
        return sorted((each.arrays or {}).items()), repr((each.reply.count, sorted(each.reply.metrics.items())))

    return [
        reply if arrays is None else reply.holding(partial(read_arrays, arrays))
        for reply, arrays in sorted(received, key=content)
    ]


def _read_model(model: Any) -> Update | None:
    """Flower's own forms, or any that `aggregate` takes."""
    if isinstance(model, Parameters):
        return read_arrays(by_position(model.tensors))
    if isinstance(model, Mapping) and all(isinstance(array, Array) for array in model.values()):
        return read_arrays({key: array.data for key, array in model.items()})
    return None if model is None else unpack(model)
