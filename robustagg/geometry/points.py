"""What a measurement found, as a small float64 point set."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from robustagg.passes import Plan, times_power_of_two


@dataclass(frozen=True)
class Geometry:
    """Updates as vectors from the centre, in a unit of 2**unit."""

    plan: Plan
    weights: Tensor
    """One per row, with 0 for the origin's."""
    gram: Tensor | None
    row_norms: Tensor
    lengths: Tensor
    dimensions: float
    unit: int = 0
    true_lengths: Tensor | None = None
    """Where a length was pulled in to the horizon, what it really is; otherwise 0."""

    @property
    def stretch(self) -> Tensor:
        """What turns a row of the plan into this vector."""
        norms = self.row_norms.numpy()
        return torch.from_numpy(self.lengths.numpy() / np.where(norms > 0, norms, np.inf))

    def points(self) -> Tensor:
        """At most n coordinates for each row, with the same distances between them."""
        assert self.gram is not None
        norms, lengths = self.row_norms.numpy(), self.lengths.numpy()[:, None]
        divisors = np.where(norms > 0, norms, np.inf)
        # Factoring cosines, and not raw products, keeps a far row's rounding error out of the others.
        cosines = self.gram.numpy() / divisors / divisors[:, None]
        rank = int(min(max(self.dimensions, 1), len(cosines)))
        if rank == len(cosines):
            with suppress(np.linalg.LinAlgError):
                return torch.from_numpy(np.linalg.cholesky(np.where(np.eye(rank, dtype=bool), 1, cosines)) * lengths)
        values, vectors = np.linalg.eigh(cosines)
        return torch.from_numpy((vectors * np.sqrt(values.clip(min=0)))[:, -rank:] * lengths)

    def true_distance(self, distance: float) -> float:
        return float(times_power_of_two(self.lengths.new_tensor(distance), self.unit))

    def true_distances(self, distances: Tensor) -> Tensor:
        distances = times_power_of_two(distances, self.unit)
        return distances if self.true_lengths is None else torch.maximum(distances, self.true_lengths)

    def true_influence(self, coefficients: Tensor) -> Tensor:
        """Coefficients of the updates themselves, from those of points that were pulled in to the horizon."""
        if self.true_lengths is None:
            return coefficients
        shrink = (self.lengths.log2() + self.unit - self.true_lengths.log2()).exp2()
        return coefficients * shrink.where((self.true_lengths > 0) & (self.lengths > 0), 1)
