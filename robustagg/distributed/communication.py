"""Collectives over a process group, and the means to raise one rank's error on all ranks.

Every collective is built from tagged sends and receives. gloo matches those apart from its own collectives, so the hook
can communicate from a thread of its own while DistributedDataParallel goes on using the group.

All ranks must make the same calls in the same order, and a rank that raised alone would leave the others waiting. So
work that may fail runs inside `attempt`, and its error travels with the next message.
"""

import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from robustagg.errors import quote

_BASE_TAG = 0x726F62  # "rob" in ASCII, which the user's own messages are unlikely to use.
_CPU = torch.device("cpu")


class Outcome(NamedTuple):
    """What a function returned, or else the error that it raised."""

    result: Any = None
    error: Exception | None = None

    def unwrap(self) -> Any:
        """Return the result, or raise the error."""
        if self.error is not None:
            raise self.error
        return self.result


class Communicator:
    """This process's end of a process group.

    Args:
        group: The process group, or None for the default one.
        device: Where this rank's data are, or None if that is not known.
        channel: Messages on different channels never match each other, so two threads can share a group.

    Attributes:
        rank: This process's rank in the group.
        size: The number of ranks.
        peers: All the other ranks, in ascending order.
        data_device: Where large tensors must be to be sent.
        control_device: Where small messages must be to be sent.

    Raises:
        ValueError: If torch.distributed is not initialised, or this process is not in the group.
    """

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device | None, channel: int = 0) -> None:
        if not dist.is_initialized():
            raise ValueError("group must be initialised: call torch.distributed.init_process_group first")
        self.group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError(f"group must include the calling process, but rank {dist.get_rank()} is not in it")
        self.peers = [peer for peer in range(self.size) if peer != self.rank]
        self._tag = _BASE_TAG + channel

        backends = dist.get_backend_config(group)
        bound_device = getattr(group or dist.group.WORLD, "bound_device_id", None)
        self.data_device = choose_send_device(backends, device, bound_device)
        # A rank whose preparation failed may not know where its data are, so small messages must not depend on that.
        self.control_device = _CPU if "cpu:" in backends else self.data_device

    def exchange(self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor]) -> None:
        """Send and receive in one batch, and wait until all of it is done.

        The tensors must be contiguous, and either all on `data_device` or all on `control_device`.

        Args:
            sends: The tensor to send to each peer, by rank.
            receives: The tensor to overwrite with each peer's message, by rank.
        """
        transfers = [*self._transfers(dist.irecv, receives), *self._transfers(dist.isend, sends)]
        if not transfers:
            return
        with _use_device(transfers[0].tensor.device):
            for request in dist.batch_isend_irecv(transfers):
                request.wait()

    def broadcast(self, tensor: Tensor) -> Tensor:
        """Overwrite a tensor on `data_device` or `control_device` with rank 0's, and return it."""
        if self.rank == 0:
            self.exchange(sends=dict.fromkeys(self.peers, tensor), receives={})
        else:
            self.exchange(sends={}, receives={0: tensor})
        return tensor

    def broadcast_object(self, message: object = None) -> Any:
        """Return rank 0's `message` on every rank. It must be picklable."""
        if self.rank == 0:
            payload = self._serialise(message)
            self.broadcast(torch.tensor([len(payload)], device=self.control_device))
            self.broadcast(payload)
            return message
        length = self.broadcast(torch.empty(1, dtype=torch.int64, device=self.control_device))
        payload = self.broadcast(torch.empty(int(length), dtype=torch.uint8, device=self.control_device))
        return _deserialise(payload)

    def all_gather(self, tensor: Tensor) -> Tensor:
        """Return every rank's small tensor, on the CPU. Shape (size, *tensor.shape)."""
        gathered = tensor.to(self.control_device).expand(self.size, *tensor.shape)
        gathered = gathered.clone(memory_format=torch.contiguous_format)
        sends = dict.fromkeys(self.peers, gathered[self.rank])
        receives = {peer: gathered[peer] for peer in self.peers}
        self.exchange(sends, receives)
        return gathered.cpu()

    def all_gather_or_raise(self, outcome: Outcome) -> list[Any]:
        """Return every rank's result, which must be picklable. If any has an error, raise the first on all ranks."""
        payload = self._serialise(outcome)
        lengths = self.all_gather(torch.tensor([len(payload)], device=_CPU)).flatten().tolist()
        received = {peer: payload.new_empty(lengths[peer]) for peer in self.peers}
        self.exchange(dict.fromkeys(self.peers, payload), received)
        payloads = {**received, self.rank: payload}
        return [_deserialise(payloads[rank]).unwrap() for rank in range(self.size)]

    def all_reduce(self, tensor: Tensor, operation: Literal["sum", "max"]) -> Tensor:
        """Return the sum or the maximum of every rank's small tensor, on the CPU.

        Rank 0 does the arithmetic and broadcasts the result. So all ranks get the same bits, and the traffic grows only
        in proportion to their number.
        """
        total = tensor.to(self.control_device, copy=True).contiguous()
        if self.rank == 0:
            reduce = torch.add if operation == "sum" else torch.maximum
            received = torch.empty_like(total)
            for peer in self.peers:
                self.exchange(sends={}, receives={peer: received})
                total = reduce(total, received)
        else:
            self.exchange(sends={0: total}, receives={})
        return self.broadcast(total).cpu()

    def _transfers(self, operation: Callable[..., Any], tensors: Mapping[int, Tensor]) -> list[dist.P2POp]:
        return [
            dist.P2POp(operation, tensor, group=self.group, group_peer=peer, tag=self._tag)
            for peer, tensor in tensors.items()
            if tensor.numel() > 0
        ]

    def _serialise(self, message: object) -> Tensor:
        data = bytearray(pickle.dumps(message))
        return torch.frombuffer(data, dtype=torch.uint8).to(self.control_device)


def choose_send_device(
    backends: str, data_device: torch.device | None, bound_device: torch.device | None
) -> torch.device:
    """Return the device that tensors must be on for a process group to send them.

    gloo sends from the CPU only. NCCL needs this rank's own GPU, which the data show even if it is not the current one.

    Args:
        backends: The group's backend for each type of device, such as "cpu:gloo,cuda:nccl".
        data_device: Where this rank's data are, if that is known.
        bound_device: The `device_id` that the group was initialised with, if any.
    """
    backend_by_device_type = dict(pair.split(":") for pair in backends.split(","))
    if data_device is not None and backend_by_device_type.get(data_device.type) not in (None, "gloo"):
        return data_device
    if "cpu" in backend_by_device_type:
        return _CPU
    if bound_device is not None:
        return bound_device
    first_device_type = next(iter(backend_by_device_type))
    return torch.device(first_device_type)


def attempt(function: Callable[..., Any], *arguments: Any) -> Outcome:
    """Call a function, and return its result or its error, in a form that can be sent to other ranks."""
    try:
        return Outcome(result=function(*arguments))
    except Exception as error:
        return Outcome(error=_picklable_error(error))


def require_same(what: str, values_by_rank: Sequence[Any]) -> None:
    """Raise a ValueError that names `what`, unless every rank's value equals rank 0's."""
    for rank, value in enumerate(values_by_rank):
        if value != values_by_rank[0]:
            found = f"{quote(values_by_rank[0])} on rank 0 and {quote(value)} on rank {rank}"
            raise ValueError(f"{what} must be the same on every rank, got {found}")


def _picklable_error(error: Exception) -> Exception:
    """Return the error itself if it is sure to survive pickling, or else a RuntimeError that quotes it."""
    package = type(error).__module__.partition(".")[0]
    has_plain_arguments = all(isinstance(argument, str | int) for argument in error.args)
    if package in ("builtins", "robustagg") and has_plain_arguments:
        return error
    return RuntimeError(repr(error))


def _use_device(device: torch.device) -> AbstractContextManager[object]:
    """Make a GPU the current one, as `batch_isend_irecv` requires."""
    if device.type == "cpu":
        return nullcontext()
    return torch.get_device_module(device).device(device)


def _deserialise(payload: Tensor) -> Any:
    return pickle.loads(payload.cpu().numpy().tobytes())
