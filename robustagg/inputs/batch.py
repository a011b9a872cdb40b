"""`UpdateBatch`: a round's updates after screening, in the form that every later step takes."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from robustagg.errors import TooFewUpdates, list_reasons, quote
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.containers import Key, Layout, pack
from robustagg.inputs.statistics import bias_keys, has_parameter_name
from robustagg.passes import ORIGIN, REFERENCE, STEP, Passes, Pool, Source, is_finite

Groups = Literal["entries"] | Callable[[Any], Hashable] | None
"""Which entries share a median: all (None), none ("entries"), or those whose keys a function gives the same label."""

NOT_FINITE = "holds NaN or inf"
_DIVERGED = "Training may have diverged: lower the learning rate, and look for NaN in the data."


@dataclass(frozen=True)
class UpdateBatch:
    """The updates of one round, entry by entry.

    A client's index is the position of its update among those that the caller gave. Rejecting one client does not
    change the index of any other.

    Attributes:
        layout: The containers, shapes and dtypes of the result.
        sources: For each entry that holds an array, every client's tensor: `sources[key][index]`. None counts as zeros.
        weights: The caller's weights, in float64 and not normalised. Shape (num_clients,).
        rejected: The index of each rejected client, with the reason.
        origin: The model that the clients started from. An entry that it lacks counts as zeros.
        statistics: The entries that take the coordinate-wise median, and stay out of the distances. All the others are
            called parameters.
        unbounded: The statistics that may hold inf, such as an attention mask.
        num_absent: How many of the rejected clients sent no update at all. They are not taken to be among the faulty.
        ids: What a reputation knows each client by. If None, a client's id is its index.
        reference: The parameters of the server's own update, if it has one.
        applied_weights: If the model will be a weighted mean of the updates, whatever the defence makes of them: the
            weights in that mean, not normalised. Shape (num_clients,).
        shapes_everywhere: If other processes hold a part of the model: the `parameter_shapes` of all, in order.
    """

    layout: Layout
    sources: Mapping[Key, Source]
    weights: Tensor
    rejected: Mapping[int, str]
    origin: Mapping[Key, Tensor]
    statistics: frozenset[Key]
    unbounded: frozenset[Key] = frozenset()
    num_absent: int = 0
    ids: Sequence[Hashable] | None = None
    reference: Mapping[Key, Tensor] | None = None
    applied_weights: np.ndarray | None = None
    shapes_everywhere: Mapping[Key, tuple[int, ...]] | None = None

    @property
    def num_clients(self) -> int:
        """The number of clients, including the rejected."""
        return len(self.weights)

    @cached_property
    def usable_indices(self) -> tuple[int, ...]:
        """The indices of the clients that are not rejected, in ascending order.

        Raises:
            TooFewUpdates: If there are none.
        """
        indices = tuple(index for index in range(self.num_clients) if index not in self.rejected)
        require_usable(len(indices), self.rejected)
        return indices

    @cached_property
    def usable_weights(self) -> Tensor:
        """The weights of `usable_indices`, normalised to sum to 1. Shape (len(usable_indices),).

        Raises:
            TooFewUpdates: If all of those weights are zero.
        """
        weights = self.weights.numpy()
        if self.rejected:
            weights = weights[list(self.usable_indices)]
        largest = weights.max()
        if largest == 0:
            reasons = list_reasons(self.rejected)
            raise TooFewUpdates(f"weights must be positive for a usable update, but {reasons}", self.rejected)
        weights = weights / largest  # So that their sum cannot overflow.
        return torch.from_numpy(weights / weights.sum())

    @cached_property
    def biases(self) -> set[Key]:
        """The parameters that have the place and the length of a layer's bias."""
        return bias_keys(self.shapes_everywhere or self.parameter_shapes())

    def parameter_shapes(self) -> dict[Key, tuple[int, ...]]:
        """Return the whole shape of each entry that is not a statistic."""
        return {key: self.spec_of(key).whole_shape for key in self.sources if key not in self.statistics}

    def usable_applied_weights(self) -> np.ndarray | None:
        """Return the `applied_weights` of `usable_indices`, or equal ones if all are 0. Their sum is at most 1."""
        if self.applied_weights is None:
            return None
        weights = self.applied_weights[list(self.usable_indices)]
        if not weights.any():
            weights = np.ones_like(weights)
        # Scaling by a power of two rounds nothing.
        _, exponent = math.frexp(weights.max())
        return np.ldexp(weights, -exponent - len(weights).bit_length())

    def spec_of(self, key: Key) -> TensorSpec:
        """Return the spec of an entry that holds an array."""
        spec = self.layout.specs[key]
        assert spec is not None
        return spec

    def ids_of(self, clients: Iterable[int]) -> list[Hashable]:
        """Return the ids of the clients with these indices."""
        if self.ids is None:
            return list(clients)
        return [self.ids[index] for index in clients]

    def without(self, rejected: Mapping[int, str]) -> "UpdateBatch":
        """Return a batch in which these clients, given as reasons by index, are rejected too."""
        return replace(self, rejected={**self.rejected, **rejected})

    def without_non_finite(self, clients: Sequence[int]) -> "UpdateBatch":
        """Return a batch in which the clients with these indices are rejected for holding NaN or inf.

        Raises:
            TooFewUpdates: If that leaves no client. The message names an entry that is not finite.
        """
        batch = self.without(dict.fromkeys(clients, NOT_FINITE))
        if len(batch.rejected) == self.num_clients:
            require_usable(0, batch.rejected, self._divergence_hint(clients[0]))
        return batch

    def allocate(self) -> dict[Key, Tensor]:
        """Return an uninitialised tensor for each entry of the result."""
        return {key: spec.allocate() for key, spec in self.layout.specs.items() if spec is not None}

    def parameters(self, groups: Groups = None) -> dict[Hashable, list[Key]]:
        """Sort the entries that are not statistics into the groups that share a median.

        Args:
            groups: The caller's option of that name.

        Returns:
            The keys in each group, by the group's label.

        Raises:
            ValueError: If the caller's function raises, or gives a label that has no hash.
        """
        keys_by_label: dict[Hashable, list[Key]] = {}
        for key in self.sources:
            if key in self.statistics:
                continue
            try:
                label = _group_label(key, groups)
                keys_by_label.setdefault(label, []).append(key)
            except Exception as error:  # The caller's function may raise anything.
                message = f"groups must give a hashable label for the key {quote(key)}: {quote(error)}"
                raise ValueError(message) from error
        return keys_by_label

    def passes(
        self,
        outputs: Mapping[Key, Tensor],
        groups: Iterable[Sequence[Key]],
        pool: Pool | None = None,
        gradient: Mapping[Key, Tensor] | None = None,
    ) -> Passes:
        """Return the `Passes` that read this batch's tensors and write the result.

        Args:
            outputs: A contiguous tensor for each entry, to write the result into.
            groups: The keys of each group of parameters. Outputs that are in no group are treated as statistics.
            pool: Merges partial results with those of other processes, if each holds only a part of the model.
            gradient: In a backward pass, the gradient with respect to the result.
        """
        extra_rows = {ORIGIN: self.origin, REFERENCE: self.reference or {}, STEP: gradient or {}}
        key_groups = list(groups)
        if not key_groups:
            key_groups = [[]]  # Updates that hold only statistics still get a median, of no parameters.
        return Passes(self.sources, extra_rows, outputs, key_groups, self.unbounded, pool, self._doubt_about)

    def pack(self, outputs: Mapping[Key, Tensor]) -> Any:
        """Put the result's tensors into the containers and dtypes that the clients used."""
        return pack(self.layout, outputs)

    def _doubt_about(self, key: Key) -> int:
        """Return 0 for an entry with a parameter's name, or else 1 for a matrix or its bias, and 2 for any other.

        Most statistics are vectors.
        """
        spec = self.layout.specs.get(key)  # The slices of an all-reduce have none.
        if spec is None or has_parameter_name(key):
            return 0
        if not spec.is_vector or key in self.biases:
            return 1
        return 2

    def _divergence_hint(self, index: int) -> str:
        """Return the end of an error message, which names this client's first entry that is not finite."""
        if self.layout.tree is not None:  # A single array has no name.
            for key, source in self.sources.items():
                tensor = source[index]
                if key not in self.unbounded and tensor is not None and not is_finite(tensor):
                    return f", first in the entry {quote(key)}. {_DIVERGED}"
        return f". {_DIVERGED}"


def require_usable(usable: int, rejected: Mapping[int, str], hint: str = "") -> None:
    """Check that a round has an update left.

    Args:
        usable: The number of updates that are not rejected.
        rejected: The reasons for the others, by index.
        hint: Text to end the message with.

    Raises:
        TooFewUpdates: If `usable` is 0.
    """
    if usable == 0:
        message = f"updates must include a usable one, but all {len(rejected)} were rejected: {list_reasons(rejected)}"
        raise TooFewUpdates(message + hint, rejected)


def _group_label(key: Key, groups: Groups) -> Hashable:
    if groups is None:
        return None
    if callable(groups):
        return groups(key)
    return (key,)  # "entries": each is a group of its own.
