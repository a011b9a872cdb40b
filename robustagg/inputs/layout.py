"""The keys, shapes and dtypes that a round's updates are held to, and that its result takes."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from robustagg.errors import UnusableUpdate, quote
from robustagg.inputs.containers import BARE, Entry, Key, Library, Update, name_entry

T = TypeVar("T", bound=Hashable)
_HUGE_PAGE_ELEMENTS = 1 << 20


class Slot(NamedTuple):
    """What one entry of the result looks like."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    library: Library

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def allocate(self) -> Tensor:
        if self.device.type == "cpu" and self.dtype != torch.bfloat16 and self.size >= _HUGE_PAGE_ELEMENTS:
            # NumPy asks for huge pages, which more than halves the cost of first touching a large result.
            return torch.from_numpy(np.empty(self.shape, str(self.dtype).removeprefix("torch.")))
        return torch.empty(self.shape, dtype=self.dtype, device=self.device)


class Layout(NamedTuple):
    container: type | None
    slots: dict[Key, Slot | None]
    """None where most clients' gradient is missing, since a minority must not choose the shape."""


Shapes = dict[Key, tuple[int, ...] | None]


def slot_for(key: Key, entry: Entry) -> Slot:
    tensor, dtype = entry.tensor, entry.tensor.dtype
    if key is BARE and not dtype.is_floating_point:
        dtype = torch.get_default_dtype() if entry.library == "torch" else torch.float64
    return Slot(tuple(tensor.shape), dtype, tensor.device, entry.library)


def shapes_of(update: Update) -> Shapes:
    return {key: entry and tuple(entry.tensor.shape) for key, entry in update.entries.items()}


def majority_shapes(updates: Sequence[Update]) -> Shapes:
    """The keys that most updates have, each with its commonest shape, or None if most lack its gradient."""
    keys = _commonest(frozenset(update.entries) for update in updates)
    voters = [update.entries for update in updates if update.entries.keys() == keys]
    given = {key: [tuple(entry.tensor.shape) for entries in voters if (entry := entries[key])] for key in voters[0]}
    return {key: _commonest(shapes) if 2 * len(shapes) >= len(voters) else None for key, shapes in given.items()}


def check_keys(given: Iterable[Key], expected: Iterable[Key]) -> None:
    given, expected = set(given), set(expected)
    if given == expected:
        return
    if {BARE} in (given, expected):
        raise UnusableUpdate(f"is {'' if BARE in given else 'not '}a single array, unlike the expected update")
    faults = [
        f"{verb} {len(keys)} {kind} ({quote(min(keys, key=str))}{', ...' * (len(keys) > 1)})"
        for verb, kind, keys in (("lacks", "key(s)", expected - given), ("has", "extra key(s)", given - expected))
        if keys
    ]
    raise UnusableUpdate(" and ".join(faults))


def check_shapes(update: Update, expected: Shapes) -> None:
    check_keys(update.entries, expected)
    for key, shape in shapes_of(update).items():
        if None not in (shape, expected[key]) and shape != expected[key]:
            raise UnusableUpdate(name_entry(key, f"has shape {quote(shape)} where {expected[key]} is expected"))


def vote_layout(updates: Sequence[Update], origin: Update | None) -> Layout:
    """What most of these updates, which agree on keys and shapes, look like. The origin breaks ties."""
    slots: dict[Key, Slot | None] = {}
    first = [origin] if origin else []
    for key in _commonest((tuple(u.entries) for u in updates), [tuple(u.entries) for u in first]):
        given = [slot_for(key, entry) for update in updates if (entry := update.entries[key])]
        preferred = [slot_for(key, entry) for update in first if (entry := update.entries[key])]
        if 2 * len(given) < len(updates):
            slots[key] = preferred[0] if given and preferred else None
            continue
        # Failing that, the widest float, so that a tie loses no digits whatever the order.
        preferred += sorted(set(given), key=lambda s: (not s.dtype.is_floating_point, -s.dtype.itemsize, str(s)))
        slots[key] = _vote_slot(given, preferred)
    return Layout(_commonest((u.container for u in updates), [u.container for u in first]), slots)


def _vote_slot(given: list[Slot], preferred: list[Slot]) -> Slot:
    dtype = _commonest((slot.dtype for slot in given), [slot.dtype for slot in preferred])
    # Voting among that dtype's own slots rules out pairs that cannot exist, such as bfloat16 in NumPy.
    return _commonest((slot for slot in given if slot.dtype == dtype), preferred)


def _commonest(votes: Iterable[T], preferred: Sequence[T] = ()) -> T:
    counts = Counter(votes)
    most = max(counts.values())
    return next(choice for choice in (*preferred, *counts) if counts[choice] == most)
