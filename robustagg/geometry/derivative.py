"""The derivative of the geometric median z with respect to the updates and their weights.

At z, the weighted unit vectors towards the updates sum to zero, and that condition is differentiated implicitly. Let
u_i be the unit vector from z to update i, and p_i its weight over its distance, scaled to sum to 1. A gradient g with
respect to z then gives update i the gradient

    p_i (v − u_i ⟨u_i, v⟩),    where (I − Σ p_i u_i u_iᵀ) v = g.

The vector v is g plus a combination of the u_i, so the system is solved in the few coordinates of a `Measurement`.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.geometry.measurement import Measurement, NonFiniteUpdates, measure, zeros_to_inf
from robustagg.geometry.review import first_plan
from robustagg.geometry.subspace import MOST_DIRECTIONS
from robustagg.passes import ORIGIN, STEP, Passes

_ROUNDING_EPSILONS = 30
"""A curvature, or a share of the gradient, of less than this many machine epsilons is rounding error."""
_EQUALLY_NEAR = 1e-5
"""Distances that differ by no more than this share count as equal."""


class Derivative(NamedTuple):
    """The terms of the gradients. Update i's gradient is shares[i] × v − bends[i] × (update i − z).

    Attributes:
        shares: (clients,). p_i.
        bends: (clients,). p_i ⟨u_i, v⟩ over the update's distance from z.
        weights: (clients,). The gradient with respect to each weight, for weights that sum to 1.
    """

    shares: np.ndarray
    bends: np.ndarray
    weights: np.ndarray


def differentiate(passes: Passes, clients: tuple[int, ...], weights: Tensor, group: int) -> Derivative:
    """Differentiate the median of one group of entries, and write v to the outputs of `passes`.

    Args:
        passes: The passes over the updates, in which the row ORIGIN is z and the row STEP is g.
        clients: The indices of the clients that the median was taken over.
        weights: (clients,). Their weights, which sum to 1.
        group: Which group of entries.
    """
    count = len(clients)
    plan = first_plan(passes, clients, (ORIGIN, STEP), group, once=False)._replace(centre=count)
    try:
        measurement = measure(passes, plan, weights, guess_centre=False)
    except NonFiniteUpdates:
        # The gradient holds NaN or inf, as after an overflow, and passes that on.
        return Derivative(*np.full((3, count), np.nan))

    # The centre is z, so the clients' lengths are their distances from it.
    distances = measurement.lengths.numpy()[:count]
    inverse_distances = 1 / zeros_to_inf(distances)
    weiszfeld_weights = weights.numpy() * inverse_distances
    weiszfeld_total = weiszfeld_weights.sum() or 1
    shares = weiszfeld_weights / weiszfeld_total

    projections = None
    is_on_a_client = weights.numpy()[distances == 0].any()
    if not is_on_a_client:
        projections = _solve_for_projections(passes, measurement, shares, inverse_distances)
    if projections is None:
        # z is a client's own point, or the midpoint of a tie, and moves with the nearest clients alone.
        shares = _shares_of_nearest(weights.numpy(), distances)
        projections = np.zeros(count)

    bends = shares * projections * inverse_distances
    _probe_v(passes, measurement, bends, afresh=True)
    passes.write_probe(measurement.plan, measurement.log2_unit)

    bends_by_row = torch.from_numpy(np.append(bends, [0, 0]))
    return Derivative(
        shares=shares,
        bends=measurement.true_influence(bends_by_row).numpy()[:count],
        # Each projection, and the reciprocal of the total, is a length in the measurement's unit.
        weights=np.ldexp(projections / weiszfeld_total, 2 * measurement.log2_unit),
    )


def _shares_of_nearest(weights: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return shares that sum to 1, and go by weight to the nearest of the clients that have any."""
    candidates = np.where(weights > 0, distances, np.inf)
    is_nearest = candidates <= candidates.min() * (1 + _EQUALLY_NEAR)
    shares = weights * is_nearest
    return shares / shares.sum()


def _probe_v(passes: Passes, measurement: Measurement, bends: np.ndarray, afresh: bool) -> float:
    """Make v = g + Σ bends[i] × (update i − z) the last probe, and return what `Passes.probe` returns."""
    coefficients = np.append(bends, [0, 1])  # The last two rows are z and g.
    row_coefficients = torch.from_numpy(coefficients * measurement.point_scales.numpy())
    return passes.probe(measurement.plan, row_coefficients, afresh)


def _solve_for_projections(
    passes: Passes, measurement: Measurement, shares: np.ndarray, inverse_distances: np.ndarray
) -> np.ndarray | None:
    """Return each ⟨u_i, v⟩, or None if the updates lie on a line, along which the system is singular."""
    plan = measurement.plan
    rounding = _ROUNDING_EPSILONS * torch.finfo(plan.dtype).eps
    if not plan.streaming:
        return _solve_in_coordinates(measurement.points().numpy(), shares, inverse_distances, rounding)

    # As in `subspace.py`, solve within a subspace, and add the direction in which the resulting v leaves it.
    point_scales = measurement.point_scales.numpy()
    gradient_norm = float(measurement.lengths[-1])
    coordinates = measurement.lengths.new_empty(len(point_scales), 0)
    projections: np.ndarray = np.zeros(len(shares))
    for directions in range(MOST_DIRECTIONS):
        bends = shares * projections * inverse_distances
        outside = _probe_v(passes, measurement, bends, afresh=directions == 0)
        if outside <= rounding * gradient_norm:
            break

        coordinates, _ = passes.extend(plan, coordinates)
        solution = _solve_in_coordinates(
            coordinates.numpy() * point_scales[:, None], shares, inverse_distances, rounding
        )
        if solution is None:
            return None
        projections = solution
    return projections


def _solve_in_coordinates(
    points: np.ndarray, shares: np.ndarray, inverse_distances: np.ndarray, least_curvature: float
) -> np.ndarray | None:
    """Return each ⟨u_i, v⟩, or None if the system is singular. The rows of `points` are the clients, z and g."""
    unit_vectors = points[:-2] * inverse_distances[:, None]
    gradient = points[-1]
    system = np.eye(points.shape[1]) - (unit_vectors.T * shares) @ unit_vectors
    curvatures, axes = np.linalg.eigh(system)
    if curvatures[0] < least_curvature:
        return None
    v_along_axes = gradient @ axes / curvatures
    return unit_vectors @ axes @ v_along_axes
