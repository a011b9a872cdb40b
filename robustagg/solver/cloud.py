"""The median's objective on a small float64 point set: its gradient, curvature and proximal map."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

FLAT = 0.1
"""Below this relative curvature, a small residual no longer implies a small error."""
_VANISHING = 1e-140
"""A shorter distance counts as none: its square would lose digits, and its reciprocal could overflow."""
_ONE = torch.ones((), dtype=torch.float64, device="cpu")


def row_norms(rows: Tensor, keepdim: bool = False) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1, keepdim=keepdim)


def squared_distances(gram: Tensor) -> Tensor:
    """Between every two points, from their inner products."""
    squares = gram.diagonal()
    return (squares + squares[:, None] - 2 * gram).clamp_(min=0)


def weighted_median(values: Tensor, weights: Tensor) -> float:
    # On a handful of numbers NumPy's calls cost a fifth of torch's.
    return upper_median(values.numpy(), weights.numpy())


def upper_median(values: np.ndarray, weights: np.ndarray) -> float:
    """The upper one, so that it is positive unless more than half of the weight is at zero."""
    return upper_quantile(values, weights, 0.5)


def upper_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    """The least value that has more than this share of the weight at or below it."""
    order = values.argsort()
    below = weights[order].cumsum()
    return float(values[order[below.searchsorted(below[-1] * (share + 1e-12))]])


def coordinate_median(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted median of each column, on the CPU. A tie gives the midpoint of floats, and the lower of integers."""
    numbers, shares = values.numpy(), weights.numpy()
    if shares.min() == shares.max():
        ordered = np.sort(numbers, axis=0)
        lower, upper = ordered[(len(shares) - 1) // 2], ordered[len(shares) // 2]
    else:
        order, columns = numbers.argsort(axis=0), np.arange(numbers.shape[1])
        below, half = shares[order].cumsum(0), shares.sum() / 2
        places = (below < half * (1 - 1e-12)).sum(0), (below <= half * (1 + 1e-12)).sum(0)
        lower, upper = (numbers[order[place, columns], columns] for place in places)
    if not values.is_floating_point():
        return torch.from_numpy(lower)
    with np.errstate(invalid="ignore"):
        return torch.from_numpy(np.where(lower == upper, lower, lower / 2 + upper / 2))


def move_towards(start: Tensor, points: Tensor, reach: Tensor | float) -> Tensor:
    """The proximal map of Σ reach_i ‖x_i − point_i‖: each row moves by its reach, or stops on its point."""
    gap = points - start
    # Measured from `start`, because a step back from a point at 1e20 would round to nothing.
    return torch.addcmul(start, gap, torch.div(reach, row_norms(gap, keepdim=True)).fmin(_ONE))


class Pull(NamedTuple):
    """How the points act on one estimate of their median."""

    estimate: Tensor
    offsets: Tensor
    distances: Tensor
    stiffness: Tensor
    """Weight over distance, and 0 for the points that the estimate sits on."""
    force: Tensor
    """The negative gradient from all other points."""
    held: float
    """The weight that the estimate sits on, which can cancel that much force."""
    strength: float

    @property
    def residual(self) -> float:
        """The norm of the smallest subgradient."""
        return max(self.strength - self.held, 0.0)


@dataclass(frozen=True)
class Cloud:
    """Weighted points. The weights sum to 1.

    With `raised`, the last coordinate is a height above the subspace in which the median is sought.
    """

    points: Tensor
    weights: Tensor
    raised: bool = False

    def flatten(self, vectors: Tensor) -> Tensor:
        """Project onto the subspace, in place."""
        if self.raised:
            vectors[..., -1] = 0
        return vectors

    def pull(self, estimate: Tensor, radius: float = 0.0) -> Pull:
        """Points within `radius` of the estimate count as lying on it."""
        offsets = self.points - estimate
        distances = row_norms(offsets)
        stiffness = self.weights / distances
        held = 0.0
        if float(distances.min()) <= max(radius, _VANISHING):
            distances[distances <= _VANISHING] = 0
            touching = distances <= radius
            held = float(self.weights[touching].sum())
            stiffness[touching] = 0
        force = self.flatten(stiffness @ offsets)
        return Pull(estimate, offsets, distances, stiffness, force, held, float(row_norms(force)))

    def spread(self, pull: Pull) -> float:
        return weighted_median(pull.distances, self.weights)

    def coefficients(self, pull: Pull) -> Tensor:
        """The convex combination of the points that equals the estimate, if that is the median."""
        shares = self.weights * (pull.stiffness == 0) if pull.held else pull.stiffness
        return shares / shares.sum()

    def curvature(self, pull: Pull) -> float:
        """The Hessian's least eigenvalue over the total stiffness: near 1 in a round bowl, 0 on a line.

        Above FLAT it may be a lower bound.
        """
        if pull.held and not pull.stiffness.any():
            return 1.0
        bound = 1 - float(torch.linalg.matrix_norm(self._scatter(pull)))
        if bound >= FLAT:
            return bound
        _, across = split_along(pull.offsets, self.flattest_direction(pull))
        sines = (across / pull.distances).nan_to_num_(0.0)
        return float(pull.stiffness @ sines.square() / pull.stiffness.sum())

    def flattest_direction(self, pull: Pull) -> Tensor:
        return torch.linalg.eigh(self._scatter(pull)).eigenvectors[:, -1]

    def _scatter(self, pull: Pull) -> Tensor:
        """M in Hessian = total stiffness × (I − M). Its trace is at most 1, so only one direction can be flat."""
        scale = (pull.stiffness / pull.stiffness.sum()).sqrt_().div_(pull.distances).nan_to_num_(0.0)
        directions = self.flatten(pull.offsets * scale[:, None])
        return directions.T @ directions


def split_along(offsets: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
    """Each offset's coordinate along a unit vector, and its distance from that axis."""
    along = offsets @ direction
    return along, row_norms(torch.addr(offsets, along, direction, alpha=-1))
