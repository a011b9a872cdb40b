"""One round, as every stage after screening sees it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from robustagg.errors import TooFewUpdates, list_reasons
from robustagg.inputs.containers import Entry, Key, Update, pack
from robustagg.inputs.layout import Layout
from robustagg.passes import Passes, Pool, Source


@dataclass(frozen=True)
class Round:
    """The updates that fit the layout, entry by entry. Clients go by the caller's indices."""

    layout: Layout
    sources: Mapping[Key, Source]
    weights: Tensor
    """As given, with one for every client."""
    rejected: Mapping[int, str]
    origin: Update | None
    statistics: frozenset[Key]
    """Entries that take the coordinate-wise median, and stay out of the distances."""
    unbounded: frozenset[Key] = frozenset()
    """Statistics that may hold inf, such as an attention mask."""
    silent: int = 0
    """How many of the rejected sent no update at all, which does not show them to be among the faulty."""

    @property
    def total(self) -> int:
        return len(self.weights)

    @cached_property
    def clients(self) -> tuple[int, ...]:
        """Those that are still in the round."""
        clients = tuple(index for index in range(self.total) if index not in self.rejected)
        require_usable(len(clients), self.rejected)
        return clients

    @cached_property
    def shares(self) -> Tensor:
        """The weights of `clients`, summing to 1."""
        weights = self.weights[list(self.clients)] if self.rejected else self.weights
        largest = float(weights.max())
        if not largest:
            reasons = list_reasons(self.rejected)
            raise TooFewUpdates(f"weights must be positive for a usable update, but {reasons}", self.rejected)
        weights = weights / largest
        return weights.div_(weights.sum())

    def without(self, rejected: Mapping[int, str]) -> "Round":
        return replace(self, rejected={**self.rejected, **rejected})

    def without_non_finite(self, clients: Iterable[int]) -> "Round":
        return self.without(dict.fromkeys(clients, "holds NaN or inf"))

    def allocate(self) -> dict[Key, Tensor]:
        return {key: slot.allocate() for key, slot in self.layout.slots.items() if slot}

    def passes(self, outputs: Mapping[Key, Tensor], pool: Pool | None = None) -> Passes:
        """`outputs` are contiguous, one per entry."""
        origin = {key: entry and entry.tensor for key, entry in self.origin.entries.items()} if self.origin else {}
        return Passes(self.sources, origin, outputs, self.statistics, self.unbounded, pool)

    def pack(self, outputs: Mapping[Key, Tensor]) -> Any:
        container, slots = self.layout
        return pack(Update(container, {key: slot and Entry(outputs[key], slot.library) for key, slot in slots.items()}))


def require_usable(usable: int, rejected: Mapping[int, str]) -> None:
    if not usable:
        message = f"updates must include a usable one, but all {len(rejected)} were rejected: {list_reasons(rejected)}"
        raise TooFewUpdates(message, rejected)
