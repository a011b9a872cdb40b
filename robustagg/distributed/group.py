"""A process group, and the ways in which its ranks agree."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from robustagg.passes import Passes

T = TypeVar("T")


class Ranks:
    def __init__(self, group: dist.ProcessGroup | None) -> None:
        if not dist.is_initialized():
            raise ValueError("group must be initialised: call torch.distributed.init_process_group first")
        self.group, self.rank, self.size = group, dist.get_rank(group), dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError(f"group must include the calling process, but rank {dist.get_rank()} is not in it")

    def gather(self, work: Callable[[], T]) -> list[T]:
        outcomes: list[Any] = [None] * self.size
        dist.all_gather_object(outcomes, _attempt(work), self.group)
        return [_unwrap(outcome) for outcome in outcomes]

    def lead(self, passes: Passes, work: Callable[[Passes], T]) -> T:
        """Run `work` on the first rank alone, so that rounding or random draws cannot send the ranks different ways.

        The others make each pass that it asks for on their own columns, and then get its result or its error.
        """
        if self.rank == 0:
            outcome = _attempt(lambda: work(cast(Passes, _Announcing(passes, self._broadcast))))
            self._broadcast((None, outcome))
            return _unwrap(outcome)
        while True:
            name, arguments = self._broadcast(None)
            if name is None:
                return _unwrap(arguments)
            with torch.inference_mode():
                getattr(passes, name)(*arguments)

    def share_parts(self, parts: Sequence[Tensor]) -> None:
        """Fill in the other ranks' parts. Unlike all_gather this takes unequal sizes, and makes no copy."""
        transfers = [
            dist.P2POp(operation, part, group=self.group, group_peer=peer)
            for peer in range(self.size)
            for operation, part in ((dist.irecv, parts[peer]), (dist.isend, parts[self.rank]))
            if peer != self.rank and len(part)
        ]
        for request in dist.batch_isend_irecv(transfers) if transfers else ():
            request.wait()

    def pool(self, partial: Tensor, operation: Literal["sum", "max"]) -> Tensor:
        on_cpu = "gloo" in dist.get_backend(self.group)
        total = partial.to("cpu" if on_cpu else torch.accelerator.current_accelerator(), copy=True).contiguous()
        dist.all_reduce(total, getattr(dist.ReduceOp, operation.upper()), self.group)
        return total.cpu()

    def _broadcast(self, message: object) -> Any:
        box = [message]
        dist.broadcast_object_list(box, group=self.group, group_src=0)
        return box[0]


class _Announcing:
    """Stands in for the leader's passes, and tells the other ranks of each call."""

    def __init__(self, passes: Passes, announce: Callable[[object], object]) -> None:
        self._passes, self._announce = passes, announce

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._passes, name)

        def call(*arguments: object) -> object:
            self._announce((name, arguments))
            return member(*arguments)

        return call if callable(member) else member


def _attempt(work: Callable[[], Any]) -> tuple[Any, Exception | None]:
    """A rank that raised alone would leave the others waiting in their next collective."""
    try:
        return work(), None
    except Exception as error:
        ours = type(error).__module__.partition(".")[0] in ("builtins", "robustagg")
        return None, error if ours else RuntimeError(f"{type(error).__name__}: {error}")


def _unwrap(outcome: tuple[Any, Exception | None]) -> Any:
    result, error = outcome
    if error is not None:
        raise error
    return result
