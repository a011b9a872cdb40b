"""Updates whose tensors are made only when they are asked for.

The kernels need only each entry's address, and a few values are read most quickly through NumPy. Making, checking and
freeing a tensor for every small array of every client would take far longer than either. All other code sees an
ordinary mapping, and an ordinary sequence.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor


class LazyTensors(Mapping[Any, Tensor]):
    """One update's plain, dense tensors by key.

    Args:
        held: For each key, its tensor. For a key in `addresses`, it is instead a stand-in: a tensor with the same
            shape, strides and dtype, but with other values.
        addresses: Where the values start, for the entries that have a stand-in.
        make: Returns the tensor of such an entry, given its key and its address. It must keep that memory alive.
        in_memory: Returns the values of such an entry as they lie in memory, as a flat view, given its key.
    """

    def __init__(
        self,
        held: dict[Any, Tensor],
        addresses: dict[Any, int],
        make: Callable[[Any, int], Tensor],
        in_memory: Callable[[Any], np.ndarray],
    ) -> None:
        self.held = held
        self.addresses = addresses
        self.in_memory = in_memory
        self._make = make
        self._made: dict[Any, Tensor] = {}

    def __getitem__(self, key: Hashable) -> Tensor:
        if key not in self.addresses:
            return self.held[key]
        if key not in self._made:
            self._made[key] = self._make(key, self.addresses[key])
        return self._made[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.held)

    def __len__(self) -> int:
        return len(self.held)


class LazyRows(Sequence[Tensor | None]):
    """One entry of several updates, of which some may be `LazyTensors`. It is None for an update that lacks it."""

    def __init__(self, updates: Sequence[Mapping[Any, Tensor]], key: Hashable) -> None:
        self.updates = updates
        self.key = key

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return LazyRows(self.updates[index], self.key)
        return self.updates[index].get(self.key)

    def __iter__(self) -> Iterator[Tensor | None]:
        return iter([update.get(self.key) for update in self.updates])

    def __len__(self) -> int:
        return len(self.updates)


def stand_ins(rows: Sequence[Tensor | None]) -> Sequence[Tensor | None]:
    """Return a tensor for each row that is laid out as the row is, without making any. Do not read their values."""
    if not isinstance(rows, LazyRows):
        return rows
    mappings = [update.held if type(update) is LazyTensors else update for update in rows.updates]
    return [mapping.get(rows.key) for mapping in mappings]


def lazy_addresses(rows: Sequence[Tensor | None]) -> Sequence[int | None]:
    """Return the address of each row that has a stand-in, and None for the other rows."""
    if not isinstance(rows, LazyRows):
        return [None] * len(rows)
    return [update.addresses.get(rows.key) if type(update) is LazyTensors else None for update in rows.updates]


def flat_arrays(rows: Sequence[Tensor | None]) -> list[np.ndarray] | None:
    """Return each row as a flat, read-only array, if all are lazy and contiguous. Otherwise return None."""
    if not isinstance(rows, LazyRows):
        return None
    lazy = [update for update in rows.updates if type(update) is LazyTensors and rows.key in update.addresses]
    # All the updates of a round have the same stand-in for an entry.
    if len(lazy) < len(rows) or not lazy[0].held[rows.key].is_contiguous():
        return None
    return [update.in_memory(rows.key) for update in lazy]
