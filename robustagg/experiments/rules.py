"""Aggregation rules for experiments: ours, and those to compare it with.

A rule is called with an (n, d) tensor and f, the number of faulty clients that it should expect. Its own `f`, if
set, takes precedence.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from robustagg.errors import check_integer, check_number
from robustagg.experiments.settings import Settings, name_of
from robustagg.functions import aggregate
from robustagg.preaggregation import (
    AdaptiveClipping,
    Bucketing,
    NearestNeighborMixing,
    PreAggregation,
    SpectralFiltering,
    spectral_shares,
)
from robustagg.solver.cloud import squared_distances
from robustagg.solver.graphs import random_connected_graph

__all__ = [
    "CAF",
    "Bulyan",
    "CenteredClipping",
    "CoordinateMedian",
    "GeometricMedian",
    "Krum",
    "Mean",
    "MultiKrum",
    "TrimmedMean",
]

_STEPS: dict[str, Any] = {"clip": AdaptiveClipping, "filter": SpectralFiltering, "mix": NearestNeighborMixing}
_GRAPHS = {"ring": nx.cycle_graph, "complete": nx.complete_graph, "random": random_connected_graph}


class Combination(NamedTuple):
    value: Tensor
    influence: Tensor | None = None


@dataclass
class Rule(Settings):
    f: int | None = field(default=None, kw_only=True)

    def __call__(self, updates: Tensor, f: int) -> Any:
        """Every comparison rule but the mean drops NaN and inf first, which its published form does not."""
        f = self.check(len(updates), f)
        finite = updates.sum(1).isfinite()
        if finite.all() or not finite.any():
            return self._combine(updates, f)
        value, influence = self._combine(updates[finite], max(f - int((~finite).sum()), 0))
        if influence is not None:
            influence = influence.new_zeros(len(updates)).masked_scatter_(finite, influence)
        return Combination(value, influence)

    def check(self, n: int, f: int) -> int:
        """The f to use, or ValueError if n clients are too few for it."""
        f = f if self.f is None else self.f
        if n < (fewest := self._fewest_clients(f)):
            raise ValueError(f"{name_of(type(self))} needs at least {fewest} clients for f = {f}, got {n}")
        return f

    def _check_ranges(self) -> None:
        check_integer("f", self.f or 0, 0)

    def _fewest_clients(self, f: int) -> int:
        return 2 * f + 1

    def _combine(self, updates: Tensor, f: int) -> Combination:
        raise NotImplementedError


@dataclass
class GeometricMedian(Rule):
    """`robustagg.aggregate`, after the steps named in `pre`, centrally or on a graph."""

    pre: tuple[Literal["clip", "filter", "mix", "bucket"], ...] = ()
    graph: Literal["ring", "complete", "random"] | None = None
    bucket_size: int | None = None
    """2 by default."""
    _generator: torch.Generator | None = field(default=None, init=False, repr=False, compare=False)

    def __call__(self, updates: Tensor, f: int) -> Any:
        f = self.check(len(updates), f)
        return aggregate(updates, pre=[self._step(name, f) for name in self.pre], graph=_GRAPHS.get(self.graph or ""))

    def _step(self, name: str, f: int) -> PreAggregation:
        if name != "bucket":
            return _STEPS[name](f)
        self._generator = self._generator or torch.Generator().manual_seed(torch.initial_seed())
        return Bucketing(self.bucket_size or 2, self._generator)

    def _check_ranges(self) -> None:
        super()._check_ranges()
        if self.bucket_size is not None:
            check_integer("bucket_size", self.bucket_size, 1)

    def _fewest_clients(self, f: int) -> int:
        return 2 * f * (self.bucket_size or 2) ** self.pre.count("bucket") + 1


@dataclass
class Mean(Rule):
    """FedAvg with equal weights."""

    def __call__(self, updates: Tensor, f: int) -> Combination:
        return Combination(updates.mean(0), updates.new_full((len(updates),), 1 / len(updates)))


@dataclass
class CoordinateMedian(Rule):
    def _combine(self, updates: Tensor, f: int) -> Combination:
        return Combination(_trimmed_mean(updates, (len(updates) - 1) // 2))


@dataclass
class TrimmedMean(Rule):
    """The mean of each coordinate without its f lowest and f highest values."""

    def _combine(self, updates: Tensor, f: int) -> Combination:
        return Combination(_trimmed_mean(updates, f))


@dataclass
class MultiKrum(Rule):
    """The mean of the n − f updates with the least sum of squared distances to their n − f − 2 nearest others."""

    def _fewest_clients(self, f: int) -> int:
        return 2 * f + 3

    def _selected(self, n: int, f: int) -> int:
        return n - f

    def _combine(self, updates: Tensor, f: int) -> Combination:
        chosen = _krum_scores(_krum_distances(updates), f).argsort(stable=True)[: self._selected(len(updates), f)]
        return Combination(
            updates[chosen].mean(0), updates.new_zeros(len(updates)).index_fill_(0, chosen, 1 / len(chosen))
        )


@dataclass
class Krum(MultiKrum):
    """The one update with the best of Multi-Krum's scores."""

    def _selected(self, n: int, f: int) -> int:
        return 1


@dataclass
class Bulyan(Rule):
    """Pick n − 2f updates by repeated Krum, then average each coordinate's n − 4f values nearest to its median."""

    def _fewest_clients(self, f: int) -> int:
        return 4 * f + 3

    def _combine(self, updates: Tensor, f: int) -> Combination:
        distances, left = _krum_distances(updates), list(range(len(updates)))
        chosen = [left.pop(int(_krum_scores(distances[left][:, left], f).argmin())) for _ in range(len(left) - 2 * f)]
        ordered, kept = _sort_columns(updates[chosen]), len(chosen) - 2 * f
        median = (ordered[len(chosen) // 2] + ordered[(len(chosen) - 1) // 2]) / 2
        # The nearest values are a run of the sorted ones. It moves up while the value above is nearer than its lowest.
        lowest = (ordered[kept:] - median < median - ordered[: 2 * f]).sum(0)
        return Combination(ordered.gather(0, lowest + torch.arange(kept, device=lowest.device)[:, None]).mean(0))


@dataclass
class CenteredClipping(Rule):
    """From the last aggregate v, repeat v ← v + the mean of (update − v), each clipped to length `tau`."""

    tau: float = 1.0
    iterations: int = 3
    _last: Tensor | None = field(default=None, init=False, repr=False, compare=False)

    def _check_ranges(self) -> None:
        super()._check_ranges()
        check_number("tau", self.tau, positive=True)
        check_integer("iterations", self.iterations, 1)

    def _combine(self, updates: Tensor, f: int) -> Combination:
        centre = torch.zeros_like(updates[0]) if self._last is None else self._last
        for _ in range(self.iterations):
            offsets = updates - centre
            centre = centre + (self.tau / offsets.norm(dim=1)).clamp(max=1) @ offsets / len(updates)
        self._last = centre
        return Combination(centre)


@dataclass
class CAF(Rule):
    """Covariance-bound agnostic filter: down-weight along the top principal direction until n − 2f weight is left."""

    def _combine(self, updates: Tensor, f: int) -> Combination:
        rows = updates.double()
        # The triangle of a QR factorisation holds the same points in n coordinates.
        shares = spectral_shares(torch.linalg.qr(rows.T, mode="r").R.T, f)
        return Combination((shares @ rows).to(updates.dtype), shares)


def _sort_columns(updates: Tensor) -> Tensor:
    if updates.device.type != "cpu" or updates.dtype == torch.bfloat16:
        return updates.sort(0).values
    # NumPy's vectorised sort is several times faster on many short columns.
    return torch.from_numpy(np.sort(updates.detach().numpy(), axis=0))


def _trimmed_mean(updates: Tensor, trimmed: int) -> Tensor:
    return _sort_columns(updates)[trimmed : len(updates) - trimmed].mean(0)


def _krum_distances(updates: Tensor) -> Tensor:
    rows = updates.double()
    return squared_distances(rows @ rows.T)


def _krum_scores(distances: Tensor, f: int) -> Tensor:
    """Column 0 of each sorted row is the distance to itself."""
    return distances.sort(1).values[:, 1 : max(len(distances) - f - 2, 1) + 1].sum(1)
