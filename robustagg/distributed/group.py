"""A process group as the pipeline's shards."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from robustagg.updates.shards import Shards

T = TypeVar("T")


class GroupShards(Shards):
    whole = False

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        if not dist.is_initialized():
            raise ValueError("group must be initialised: call torch.distributed.init_process_group first")
        self.group, self.rank, self.size = group, dist.get_rank(group), dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError(f"group must include the calling process, but rank {dist.get_rank()} is not in it")

    def sum(self, partial: Tensor) -> Tensor:
        return self._reduce(partial, dist.ReduceOp.SUM)

    def max(self, partial: Tensor) -> Tensor:
        return self._reduce(partial, dist.ReduceOp.MAX)

    def gather(self, work: Callable[[], T]) -> list[T]:
        outcomes: list[Any] = [None] * self.size
        dist.all_gather_object(outcomes, _attempt(work), self.group)
        return [_unwrap(outcome) for outcome in outcomes]

    def lead(self, work: Callable[[], T]) -> T:
        outcome: list[Any] = [_attempt(work) if self.rank == 0 else None]
        dist.broadcast_object_list(outcome, group=self.group, group_src=0)
        return _unwrap(outcome[0])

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

    def _reduce(self, partial: Tensor, operation: Any) -> Tensor:
        on_cpu = "gloo" in dist.get_backend(self.group)
        total = partial.to("cpu" if on_cpu else torch.accelerator.current_accelerator(), copy=True).contiguous()
        dist.all_reduce(total, operation, self.group)
        return total.cpu()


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
