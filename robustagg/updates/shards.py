"""How the processes that hold different columns of the same updates pool what they find."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

T = TypeVar("T")


class Shards:
    """The case of one process that holds every column. `robustagg.distributed` overrides it."""

    whole = True

    def sum(self, partial: Tensor) -> Tensor:
        """The total over all shards, on the CPU."""
        return partial.cpu()

    def max(self, partial: Tensor) -> Tensor:
        return partial.cpu()

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Every shard's result. If one shard's work raises, all raise."""
        return [work()]

    def lead(self, work: Callable[[], T]) -> T:
        """One shard's result, given to all, so that rounding or random draws cannot send them different ways."""
        return work()
