"""How the median z answers a change in the updates, by differentiating the condition that their pulls balance.

With u_i the direction from z to update i, and p_i its weight over its distance, scaled to sum to 1, a gradient g at z
gives update i the gradient p_i (v − u_i ⟨u_i, v⟩), where (I − Σ p_i u_i u_iᵀ) v = g. That is solved in the
small coordinates.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.geometry.measurement import Measurement, measure
from robustagg.geometry.review import first_plan
from robustagg.passes import ORIGIN, STEP, Passes

_MOST_DIRECTIONS = 60


class Derivative(NamedTuple):
    """Update i's gradient is shares[i] × v − bends[i] × (update i − z)."""

    shares: np.ndarray
    bends: np.ndarray
    weights: np.ndarray
    """The gradient of each weight, for weights that sum to 1."""


def differentiate(passes: Passes, clients: tuple[int, ...], weights: Tensor, group: int) -> Derivative:
    """In `passes`, ORIGIN is z and STEP is g. v is written to their outputs."""
    count = len(clients)
    plan = first_plan(passes, clients, (), group, once=False)._replace(rows=(*clients, ORIGIN, STEP), centre=count)
    measurement = measure(passes, plan, weights, guess_centre=False)
    if not isinstance(measurement, Measurement):
        # The gradient holds NaN or inf, as after an overflow, and passes that on.
        return Derivative(*np.full((3, count), np.nan))
    lengths, stretch = measurement.lengths.numpy()[:count], measurement.stretch.numpy()
    inverse = 1 / np.where(lengths > 0, lengths, np.inf)
    stiffness = weights.numpy() * inverse
    pinned = bool(weights.numpy() @ (lengths == 0))
    shares, along = (
        stiffness / (stiffness.sum() or 1),
        None if pinned else _solve(passes, measurement, stiffness, inverse),
    )
    if along is None:
        # z is a client's own point, or the midpoint of a tie, and moves with the nearest clients alone.
        nearest = np.where(weights.numpy() > 0, lengths, np.inf)
        shares, along = weights.numpy() * (nearest <= nearest.min() * (1 + 1e-5)), np.zeros(count)
        shares /= shares.sum()
    bends = shares * along * inverse
    passes.probe(measurement.plan, torch.from_numpy(np.append(bends, [0, 1]) * stretch), True)
    passes.write_probe(measurement.plan, measurement.unit)
    true_bends = measurement.true_influence(torch.from_numpy(np.append(bends, [0, 0]))).numpy()[:count]
    return Derivative(shares, true_bends, np.ldexp(along / (stiffness.sum() or 1), 2 * measurement.unit))


def _solve(passes: Passes, measurement: Measurement, stiffness: np.ndarray, inverse: np.ndarray) -> np.ndarray | None:
    """Each ⟨u_i, v⟩, or None if the updates lie on a line, along which the system is singular."""
    plan, stretch, shares = measurement.plan, measurement.stretch.numpy(), stiffness / stiffness.sum()
    rounding = torch.finfo(plan.dtype).eps

    def within(points: np.ndarray) -> np.ndarray | None:
        directions = points[:-2] * inverse[:, None]
        curvatures, axes = np.linalg.eigh(np.eye(points.shape[1]) - (directions.T * shares) @ directions)
        return None if curvatures[0] < 30 * rounding else directions @ axes @ (points[-1] @ axes / curvatures)

    if not plan.streaming:
        return within(measurement.points().numpy())
    # With many clients, as in the forward pass: add the part of the current v that the directions so far leave out.
    coordinates, along = measurement.lengths.new_empty(len(stretch), 0), np.zeros(len(shares))
    while along is not None and (found := coordinates.shape[1]) < _MOST_DIRECTIONS:
        escape = passes.probe(plan, torch.from_numpy(np.append(shares * along * inverse, [0, 1]) * stretch), not found)
        if escape <= 30 * rounding * float(measurement.lengths[-1]):
            break
        coordinates, _ = passes.extend(plan, coordinates)
        along = within(coordinates.numpy() * stretch[:, None])  # type: ignore[assignment]
    return along
