"""One round, as every stage after screening sees it."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from robustagg.errors import TooFewUpdates, list_reasons, quote
from robustagg.inputs.containers import Key, Layout, pack
from robustagg.passes import ORIGIN, REFERENCE, STEP, Passes, Pool, Source, is_finite

Groups = Literal["entries"] | Callable[[Any], Hashable] | None
NOT_FINITE = "holds NaN or inf"
_DIVERGED = "Training may have diverged: lower the learning rate, and look for NaN in the data."


@dataclass(frozen=True)
class UpdateBatch:
    """The updates that fit the layout, entry by entry. Clients go by the caller's indices."""

    layout: Layout
    sources: Mapping[Key, Source]
    weights: Tensor
    """As given, with one for every client."""
    rejected: Mapping[int, str]
    origin: Mapping[Key, Tensor]
    """An entry that it lacks is zero."""
    statistics: frozenset[Key]
    """Entries that take the coordinate-wise median, and stay out of the distances."""
    unbounded: frozenset[Key] = frozenset()
    """Statistics that may hold inf, such as an attention mask."""
    silent: int = 0
    """How many of the rejected sent no update at all, which does not show them to be among the faulty."""
    ids: Sequence[Hashable] | None = None
    """What a reputation knows each client by. By default its index."""
    reference: Mapping[Key, Tensor] | None = None
    """The server's own update, in the form of a client's."""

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
        weights = self.weights.numpy()[list(self.clients)] if self.rejected else self.weights.numpy()
        largest = weights.max()
        if not largest:
            reasons = list_reasons(self.rejected)
            raise TooFewUpdates(f"weights must be positive for a usable update, but {reasons}", self.rejected)
        weights = weights / largest
        return torch.from_numpy(weights / weights.sum())

    def ids_of(self, clients: Iterable[int]) -> list[Hashable]:
        return list(clients) if self.ids is None else [self.ids[client] for client in clients]

    def without(self, rejected: Mapping[int, str]) -> "UpdateBatch":
        return replace(self, rejected={**self.rejected, **rejected})

    def without_non_finite(self, clients: Sequence[int]) -> "UpdateBatch":
        batch = self.without(dict.fromkeys(clients, NOT_FINITE))
        if len(batch.rejected) == self.total:
            require_usable(0, batch.rejected, self._non_finite_hint(clients[0]))
        return batch

    def allocate(self) -> dict[Key, Tensor]:
        return {key: spec.allocate() for key, spec in self.layout.specs.items() if spec}

    def parameters(self, groups: Groups = None) -> dict[Hashable, list[Key]]:
        """The keys of the entries that are no statistics, by their group's label."""
        labelled: dict[Hashable, list[Key]] = {}
        for key in self.sources:
            if key not in self.statistics:
                try:
                    labelled.setdefault(groups(key) if callable(groups) else groups and (key,), []).append(key)
                except Exception as error:  # The caller's function may raise anything.
                    raise ValueError(
                        f"groups must give a hashable label for the key {quote(key)}: {quote(error)}"
                    ) from error
        return labelled

    def passes(
        self,
        outputs: Mapping[Key, Tensor],
        groups: Iterable[Sequence[Key]],
        pool: Pool | None = None,
        gradient: Mapping[Key, Tensor] | None = None,
    ) -> Passes:
        """`outputs` are contiguous, one per entry."""
        extras = {ORIGIN: self.origin, REFERENCE: self.reference or {}, STEP: gradient or {}}
        return Passes(self.sources, extras, outputs, list(groups) or [[]], self.unbounded, pool)

    def pack(self, outputs: Mapping[Key, Tensor]) -> Any:
        return pack(self.layout, outputs)

    def _non_finite_hint(self, client: int) -> str:
        tensors = ((key, source[client]) for key, source in self.sources.items() if key not in self.unbounded)
        for key, tensor in tensors:
            if self.layout.tree and tensor is not None and not is_finite(tensor):
                return f", first in the entry {quote(key)}. {_DIVERGED}"
        return f". {_DIVERGED}"


def require_usable(usable: int, rejected: Mapping[int, str], hint: str = "") -> None:
    if not usable:
        message = f"updates must include a usable one, but all {len(rejected)} were rejected: {list_reasons(rejected)}"
        raise TooFewUpdates(message + hint, rejected)
