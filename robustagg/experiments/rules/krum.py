"""Rules that select updates by their distances from each other."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from robustagg.experiments.rules.base import Combination, Rule, masked_mean
from robustagg.experiments.rules.coordinates import sort_columns
from robustagg.solver.objective import squared_distances

_MAX_F_FOR_MDA = 14
_REMOVED = -1
"""The distance that MDA's search gives to a removed update. It is below every real distance."""


@dataclass
class MultiKrum(Rule):
    """Averages the n − f updates that lie closest to their neighbours.

    An update's score is the sum of its squared distances to the n − f − 2 nearest others, and the lowest scores win.
    It needs n ≥ 2f + 3. From Blanchard et al. (2017).
    """

    def _fewest_clients(self, f: int) -> int:
        return 2 * f + 3

    def _n_selected(self, n: int, f: int) -> int:
        return n - f

    def _combine(self, updates: Tensor, f: int) -> Combination:
        n = len(updates)
        scores = _krum_scores(_pairwise_squared_distances(updates), f)
        ranking = scores.argsort(stable=True)
        selected = ranking[: self._n_selected(n, f)]

        influence = updates.new_zeros(n)
        influence.index_fill_(0, selected, 1 / len(selected))
        return Combination(updates[selected].mean(0), influence)


@dataclass
class Krum(MultiKrum):
    """Takes the one update that lies closest to its n − f − 2 nearest neighbours, and discards the rest.

    It needs n ≥ 2f + 3. From Blanchard et al. (2017).

    Example:
        >>> updates = torch.tensor([[1.0], [2.0], [3.0], [5.0], [90.0]])
        >>> Krum()(updates, f=1)
        Combination(value=tensor([2.]), influence=tensor([0., 1., 0., 0., 0.]))
    """

    def _n_selected(self, n: int, f: int) -> int:
        return 1


@dataclass
class Bulyan(Rule):
    """Picks the n − 2f updates closest to their neighbours, and averages the middle values of each coordinate.

    It picks by repeated Krum, and keeps each coordinate's n − 4f values nearest to its median. It needs n ≥ 4f + 3.
    From El Mhamdi, Guerraoui and Rouault (2018).
    """

    def _fewest_clients(self, f: int) -> int:
        return 4 * f + 3

    def _combine(self, updates: Tensor, f: int) -> Combination:
        selected = _select_by_repeated_krum(updates, f, count=len(updates) - 2 * f)
        return Combination(_mean_around_median(updates[selected], n_dropped=2 * f))


def _select_by_repeated_krum(updates: Tensor, f: int, count: int) -> list[int]:
    """Return the indices of `count` updates, each of which is Krum's choice among those not yet selected."""
    distances = _pairwise_squared_distances(updates)
    remaining = list(range(len(updates)))
    selected = []
    for _ in range(count):
        scores = _krum_scores(distances[remaining][:, remaining], f)
        winner = remaining.pop(int(scores.argmin()))
        selected.append(winner)
    return selected


def _mean_around_median(updates: Tensor, n_dropped: int) -> Tensor:
    """Average each column without the `n_dropped` values that are furthest from its median."""
    n = len(updates)
    n_kept = n - n_dropped
    ordered = sort_columns(updates)
    median = (ordered[n // 2] + ordered[(n - 1) // 2]) / 2

    # The kept values are a window of the sorted column. The window moves up by one for as long as the value that
    # would enter it is nearer to the median than the value that would leave.
    entering_distances = ordered[n_kept:] - median
    leaving_distances = median - ordered[:n_dropped]
    window_starts = (entering_distances < leaving_distances).sum(0)
    window_rows = window_starts + torch.arange(n_kept, device=window_starts.device)[:, None]
    return ordered.gather(0, window_rows).mean(0)


@dataclass
class MDA(Rule):
    """Minimum-diameter averaging: averages the n − f updates whose two furthest members are closest together.

    Its search takes 2**f steps, so f must be at most 14. From El Mhamdi, Guerraoui and Rouault (2018), who call it
    Brute.
    """

    def resolve_f(self, n: int, f: int) -> int:
        """Return the f to use, as `Rule.resolve_f` does. Also raise ValueError if it is too large for the search."""
        f = super().resolve_f(n, f)
        if f > _MAX_F_FOR_MDA:
            raise ValueError(f"mda takes 2**f steps, so f must be at most {_MAX_F_FOR_MDA}, got {f}; set its own f")
        return f

    def _combine(self, updates: Tensor, f: int) -> Combination:
        distances = _pairwise_squared_distances(updates.detach()).cpu().numpy()
        _, removed = _minimise_diameter(distances, f)
        is_kept = [index not in removed for index in range(len(updates))]
        return masked_mean(updates, torch.tensor(is_kept, device=updates.device))


def _minimise_diameter(distances: np.ndarray, n_removals: int) -> tuple[float, tuple[int, ...]]:
    """Find the updates whose removal leaves the least diameter, which is the largest of the remaining distances.

    The diameter can fall only if one of the two furthest updates goes, so the search tries both, recursively.

    Returns:
        That diameter, and the indices of the removed updates.
    """
    furthest_pair = divmod(int(distances.argmax()), len(distances))
    if n_removals == 0:
        return float(distances[furthest_pair]), ()
    candidates = []
    for index in set(furthest_pair):
        remaining = distances.copy()
        remaining[index, :] = _REMOVED
        remaining[:, index] = _REMOVED
        diameter, removed_later = _minimise_diameter(remaining, n_removals - 1)
        candidates.append((diameter, (index, *removed_later)))
    return min(candidates)


def _pairwise_squared_distances(updates: Tensor) -> Tensor:
    rows = updates.double()
    return squared_distances(rows @ rows.T)


def _krum_scores(distances: Tensor, f: int) -> Tensor:
    """Return each update's sum of squared distances to its n − f − 2 nearest neighbours, or to at least one."""
    n_neighbours = max(len(distances) - f - 2, 1)
    ordered = distances.sort(1).values
    # Column 0 is each update's distance to itself.
    return ordered[:, 1 : n_neighbours + 1].sum(1)
