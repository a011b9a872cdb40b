"""What a measurement found, as a small float64 point set."""

from dataclasses import dataclass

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
        return (self.lengths / self.row_norms).nan_to_num_(0.0)

    def points(self) -> Tensor:
        """At most n coordinates for each row, with the same distances between them."""
        assert self.gram is not None
        # Factoring cosines, and not raw products, keeps a far row's rounding error out of the others.
        cosines = (self.gram / self.row_norms / self.row_norms[:, None]).nan_to_num_(0.0)
        rank = int(min(max(self.dimensions, 1), len(cosines)))
        if rank == len(cosines):
            directions, failed = torch.linalg.cholesky_ex(cosines.clone().fill_diagonal_(1))
            if not failed:
                return directions * self.lengths[:, None]
        values, vectors = torch.linalg.eigh(cosines)
        return (vectors * values.clamp(min=0).sqrt())[:, -rank:] * self.lengths[:, None]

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
