"""The geometric median's objective, f(z) = Σ w_i ‖z − point_i‖, on a small set of weighted float64 points.

This file gives the objective's subgradient, curvature and proximal map.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from robustagg.solver.medians import weighted_median

FLAT_CURVATURE = 0.1
"""Below this relative curvature, a small residual no longer implies a small error."""
_NEGLIGIBLE_DISTANCE = 1e-140
"""A shorter distance counts as zero, because its square would lose digits and its reciprocal could overflow."""
_ONE = torch.ones((), dtype=torch.float64, device="cpu")


def row_norms(rows: Tensor, keepdim: bool = False) -> Tensor:
    """Return the Euclidean norms along the last dimension."""
    return torch.linalg.vector_norm(rows, dim=-1, keepdim=keepdim)


def squared_distances(gram: Tensor) -> Tensor:
    """Return the (n, n) squared distances between n points, given their Gram matrix."""
    squared_norms = gram.diagonal()
    return (squared_norms + squared_norms[:, None] - 2 * gram).clamp_(min=0)


def split_along(offsets: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
    """Return each offset's coordinate along the unit vector `direction`, and its distance from that axis."""
    along = offsets @ direction
    perpendicular = torch.addr(offsets, along, direction, alpha=-1)
    return along, row_norms(perpendicular)


def move_towards(start: Tensor, points: Tensor, step_lengths: Tensor | float) -> Tensor:
    """Move each row of `start` towards its own point by its step length, stopping on the point if that is nearer.

    This is the proximal map of Σ step_length_i ‖x_i − point_i‖. `points` is (n, d), and `step_lengths` is (n, 1) or
    one number for all rows.
    """
    gaps = points - start
    # fmin also turns the NaN of 0 / 0 into 1.
    fractions = torch.div(step_lengths, row_norms(gaps, keepdim=True)).fmin(_ONE)
    # The step is measured from `start`, because a step back from a point at 1e20 would round to nothing.
    return torch.addcmul(start, gaps, fractions)


class Subgradient(NamedTuple):
    """The objective's subgradients at one estimate of the median, with the terms that they are computed from.

    The objective has a kink at each point. The points away from the estimate contribute an ordinary gradient. Those
    that coincide with it contribute any vector no longer than their weight, so they can cancel that much gradient.

    Attributes:
        estimate: (d,). Where the objective is evaluated.
        offsets: (n, d). Each point minus the estimate.
        distances: (n,). The norms of the offsets.
        weiszfeld_weights: (n,). Each point's weight over its distance, as in Weiszfeld's iteration. It is 0 for the
            points that coincide with the estimate.
        negative_gradient: (d,). The sum of weight × unit offset over the points that do not coincide with the estimate.
        gradient_norm: The norm of `negative_gradient`.
        coincident_weight: The total weight of the points that coincide with the estimate.
    """

    estimate: Tensor
    offsets: Tensor
    distances: Tensor
    weiszfeld_weights: Tensor
    negative_gradient: Tensor
    gradient_norm: float
    coincident_weight: float

    @property
    def residual(self) -> float:
        """The norm of the smallest subgradient, which is 0 at the median."""
        return max(self.gradient_norm - self.coincident_weight, 0.0)


@dataclass(frozen=True)
class WeightedPoints:
    """Weighted points whose geometric median is sought.

    Attributes:
        points: (n, d), in float64 on the CPU.
        weights: (n,). They sum to 1.
        raised: If true, the median is sought within the subspace of the first d − 1 coordinates, and the last
            coordinate is each point's height above that subspace.
    """

    points: Tensor
    weights: Tensor
    raised: bool = False

    def project_(self, vectors: Tensor) -> Tensor:
        """Project vectors, in place, onto the subspace in which the median is sought, and return them."""
        if self.raised:
            vectors[..., -1] = 0
        return vectors

    def subgradient(self, estimate: Tensor, radius: float = 0.0) -> Subgradient:
        """Evaluate the subgradient at `estimate`. Points within `radius` of it count as coinciding with it."""
        offsets = self.points - estimate
        distances = row_norms(offsets)
        weiszfeld_weights = self.weights / distances

        coincident_weight = 0.0
        if float(distances.min()) <= max(radius, _NEGLIGIBLE_DISTANCE):
            distances[distances <= _NEGLIGIBLE_DISTANCE] = 0
            coincident = distances <= radius
            coincident_weight = float(self.weights[coincident].sum())
            weiszfeld_weights[coincident] = 0

        negative_gradient = self.project_(weiszfeld_weights @ offsets)
        gradient_norm = float(row_norms(negative_gradient))
        return Subgradient(
            estimate, offsets, distances, weiszfeld_weights, negative_gradient, gradient_norm, coincident_weight
        )

    def spread(self, subgradient: Subgradient) -> float:
        """Return the weighted median of the points' distances from the estimate."""
        return weighted_median(subgradient.distances, self.weights)

    def coefficients(self, subgradient: Subgradient) -> Tensor:
        """Return the (n,) convex combination of the points that equals the estimate, if the estimate is the median."""
        if subgradient.coincident_weight:
            coincident = subgradient.weiszfeld_weights == 0
            shares = self.weights * coincident
        else:
            shares = subgradient.weiszfeld_weights
        return shares / shares.sum()

    def curvature(self, subgradient: Subgradient) -> float:
        """Return the relative curvature: the Hessian's least eigenvalue over the sum of the Weiszfeld weights.

        It is near 1 where the objective is a round bowl, and 0 if the points lie on a line through the estimate.
        A result of FLAT_CURVATURE or more may be only a lower bound.
        """
        weiszfeld_weights = subgradient.weiszfeld_weights
        if subgradient.coincident_weight and not weiszfeld_weights.any():
            return 1.0

        # The Frobenius norm is at least the largest eigenvalue, and needs no eigendecomposition.
        lower_bound = 1 - float(torch.linalg.matrix_norm(self._scatter_matrix(subgradient)))
        if lower_bound >= FLAT_CURVATURE:
            return lower_bound

        # A sum of squared sines keeps the digits of a tiny curvature, which 1 − eigenvalue would lose.
        _, across = split_along(subgradient.offsets, self.flattest_direction(subgradient))
        sines = (across / subgradient.distances).nan_to_num_(0.0)
        return float(weiszfeld_weights @ sines.square() / weiszfeld_weights.sum())

    def flattest_direction(self, subgradient: Subgradient) -> Tensor:
        """Return the unit vector along which the objective curves least."""
        return torch.linalg.eigh(self._scatter_matrix(subgradient)).eigenvectors[:, -1]

    def _scatter_matrix(self, subgradient: Subgradient) -> Tensor:
        """Return M = Σ p_i u_i u_iᵀ, where u_i are the unit offsets and p_i the Weiszfeld weights scaled to sum to 1.

        The Hessian is (I − M) times the sum of the Weiszfeld weights. The trace of M is at most 1, so only one
        direction can be flat.
        """
        shares = subgradient.weiszfeld_weights / subgradient.weiszfeld_weights.sum()
        scales = shares.sqrt_().div_(subgradient.distances).nan_to_num_(0.0)
        directions = self.project_(subgradient.offsets * scales[:, None])
        return directions.T @ directions
