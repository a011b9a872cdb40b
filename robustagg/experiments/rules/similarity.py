"""Rules that weight updates by cosine similarity."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from robustagg.errors import check_integer
from robustagg.experiments.rules.base import Combination, RowSelection, Rule, cosine_similarities, weighted_sum

# FoolsGold ends with logit(weight) + 0.5. The cap keeps that finite.
_MAX_WEIGHT_BEFORE_LOGIT = 0.99
_LOGIT_OFFSET = 0.5


@dataclass
class FoolsGold(Rule):
    """Gives less weight to clients whose updates, summed over the rounds, point the same way, as accomplices' do.

    From Fung, Yoon and Beschastnikh (2020). Unlike theirs, the weights here are normalised to sum to 1.
    """

    _sums: dict[Hashable, Tensor] = field(default_factory=dict, init=False, repr=False, compare=False)
    """The sum of each client's updates so far, by id."""

    def __call__(self, updates: Tensor, f: int, ids: Sequence[Hashable] | None = None) -> Any:
        """Add each finite update to its client's sum, and aggregate those updates.

        Args:
            updates: The (n, d) updates, with a row for each client.
            f: The number of faulty clients to expect. It is used only to check that n > 2f.
            ids: The clients' ids. By default a client is known by its index.

        Returns:
            The (d,) weighted mean as `value`, and the (n,) weights as `influence`.

        Raises:
            ValueError: If n clients are too few for f.
        """
        if ids is None:
            ids = range(len(updates))

        def combine(finite_rows: RowSelection, _remaining_f: int) -> Combination:
            finite_updates = updates[finite_rows]
            finite_indices = torch.arange(len(updates))[finite_rows].tolist()
            finite_ids = [ids[index] for index in finite_indices]
            for client_id, update in zip(finite_ids, finite_updates, strict=True):
                # Do not add in place: copies of this rule share the tensors.
                self._sums[client_id] = self._sums.get(client_id, 0) + update.detach()
            sums = torch.stack([self._sums[client_id] for client_id in finite_ids])
            return weighted_sum(finite_updates, _foolsgold_weights(sums))

        return self._combine_finite(updates, f, combine)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FoolsGold":
        """Copy the rule cheaply for an adaptive attack's trial. The sums never change in place, so it shares them."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        copy._sums = dict(self._sums)
        return copy


def _foolsgold_weights(sums: Tensor) -> Tensor:
    """Return the clients' (n,) weights from their (n, d) summed updates. They sum to 1, unless all are zero."""
    similarities = cosine_similarities(sums).fill_diagonal_(0)

    # Pardon an honest client that merely resembles a sybil, since the sybil has a far closer match.
    closest_match = similarities.amax(1)
    other_has_closer_match = closest_match[:, None] < closest_match
    similarities *= torch.where(other_has_closer_match, closest_match[:, None] / closest_match, 1)

    weights = (1 - similarities.amax(1)).clamp_(0, 1)
    weights = (weights / weights.max()).nan_to_num_(nan=0.0)
    # The logit drives the weights towards 0 and 1.
    weights = weights.clamp_(max=_MAX_WEIGHT_BEFORE_LOGIT)
    weights = (weights.logit() + _LOGIT_OFFSET).clamp_(0, 1)
    return (weights / weights.sum()).nan_to_num_(nan=0.0)


@dataclass
class FLTrust(Rule):
    """The server trains on `root_size` clean examples of its own, and trusts each update as far as it points the same
    way as the server's. All are given the length of the server's update.

    An update's weight is its cosine with the server's update, or zero if that is negative. In a run the server trains
    as a client does. From Cao et al. (2021).

    Args:
        root_size: The number of examples that the server has in a run.
    """

    root_size: int = 100

    def __call__(self, updates: Tensor, f: int, reference: Tensor | None = None) -> Any:
        """Aggregate one round's finite updates.

        Args:
            updates: The (n, d) updates, with a row for each client.
            f: The number of faulty clients to expect. It is used only to check that n > 2f.
            reference: The server's own (d,) update. Without one, the coordinate-wise median stands in.

        Returns:
            The (d,) aggregate as `value`, and each update's coefficient in it as `influence`.

        Raises:
            ValueError: If n clients are too few for f.
        """

        def combine(finite_rows: RowSelection, _remaining_f: int) -> Combination:
            finite_updates = updates[finite_rows]
            return weighted_sum(finite_updates, _fltrust_coefficients(finite_updates, reference))

        return self._combine_finite(updates, f, combine)

    def _check_ranges(self) -> None:
        super()._check_ranges()
        check_integer("root_size", self.root_size, 1)


def _fltrust_coefficients(updates: Tensor, reference: Tensor | None) -> Tensor:
    """Return each update's share of the trust, times the factor that rescales it to the reference's norm."""
    updates = updates.double()
    if reference is None:
        reference = updates.median(0).values
    reference = reference.double()

    norms = updates.norm(dim=1)
    reference_norm = reference.norm()
    cosines = updates @ reference / norms / reference_norm
    trust = cosines.nan_to_num_(nan=0.0).clamp_(min=0)
    weights = trust / trust.sum()
    coefficients = weights * reference_norm / norms
    return coefficients.nan_to_num_(nan=0.0)
