"""Choose how to measure the updates, and judge afterwards whether that was precise enough for the answer that it gave.

The first plan is a cheap one: usually float32, around a centre that is guessed from a sample of columns. A review
returns None if the measurement stands, and otherwise a better plan. In rising order of cost, the remedies are a centre
nearer to the answer, float64, and the streaming route of `subspace.py`.

The *spread* is the clients' weighted median distance from the answer.
"""

import numpy as np
import torch

from robustagg.geometry.measurement import Measurement, central_row, zeros_to_inf
from robustagg.passes import WORST_ROUNDING, Passes, Plan
from robustagg.solver.central import Median
from robustagg.solver.medians import coordinate_median, upper_median
from robustagg.solver.objective import squared_distances

MOST_ATTEMPTS = 8
"""After this many measurements the last answer is used, and reported as not converged."""
MOST_CLIENTS_FOR_GRAM = 256
"""With more clients than this, the streaming route is taken."""
_TOLERATED_ERROR = 2e-6
"""How far rounding in the measurement may move the answer, as a share of the spread."""
_OUTLIER_SPREADS = 30
"""A centre that is more than this many spreads from the answer is an outlier."""
_MOST_RECENTRINGS = 2


def first_plan(passes: Passes, clients: tuple[int, ...], extra_rows: tuple[int, ...], group: int, once: bool) -> Plan:
    """Return the plan for the first measurement of a group of entries.

    Args:
        passes: The passes over the updates.
        clients: The indices of the clients to measure.
        extra_rows: The rows to measure beside them, such as ORIGIN.
        group: Which group of entries.
        once: Whether the median will be solved only once, with no `review_median`. The plan is then for a Gram matrix
            in float64, which is precise enough for any step before the median.
    """
    rows = clients + extra_rows
    if once:
        return Plan(rows, torch.float64, group=group)
    dtype = torch.float64 if passes.prefers_float64(len(clients), group) else torch.float32
    return Plan(rows, dtype, streaming=len(clients) > MOST_CLIENTS_FOR_GRAM, group=group)


def review_centre(passes: Passes, measurement: Measurement) -> Plan | None:
    """Return a plan with a better centre if this one is an outlier, and otherwise None.

    This review needs no median. It serves rounds that can be solved only once: steps before the median may draw random
    numbers, and a peer graph takes long.
    """
    plan = measurement.plan
    if plan.attempt == _MOST_RECENTRINGS:
        return None

    assert measurement.gram is not None
    point_scales = measurement.point_scales
    pairwise_squares = squared_distances(measurement.gram * point_scales * point_scales[:, None])
    # Each client's median squared distance from the others.
    typical_squares = coordinate_median(pairwise_squares, measurement.weights)
    typical_squares = typical_squares.where(measurement.weights > 0, torch.inf)
    centre_is_outlier = typical_squares[plan.centre] > _OUTLIER_SPREADS**2 * typical_squares.min()
    if not centre_is_outlier:
        return None

    if plan.attempt == 0:
        # Distances that were measured from an outlier are too coarse to choose by.
        centre, _ = central_row(passes, plan, measurement.weights, sampled=False)
    else:
        centre = int(typical_squares.argmin())
    return plan._replace(centre=centre, attempt=plan.attempt + 1)


def review_median(passes: Passes, measurement: Measurement, median: Median, tol: float | None) -> Plan | None:
    """Return None if the median that was solved from this measurement stands, and otherwise a better plan."""
    plan = measurement.plan
    distances = median.distances.numpy()
    weights = measurement.weights.numpy()
    spread = upper_median(distances, weights)
    nearest = int(np.where(weights > 0, distances, np.inf).argmin())
    centre_is_outlier = distances[plan.centre] > _OUTLIER_SPREADS * spread
    has_nearer_centre = distances[nearest] < distances[plan.centre] / 2

    # A client's own point must become the centre, to be told from its near-duplicates and copied exactly.
    is_on_another_client = has_nearer_centre and median.margin is not None
    can_do_better = has_nearer_centre or plan.dtype == torch.float32
    streaming_stopped_early = plan.streaming and not median.converged and can_do_better
    must_measure_again = centre_is_outlier or is_on_another_client or streaming_stopped_early
    if not must_measure_again and not _is_too_coarse(measurement, median, spread, tol):
        return None

    centre = plan.centre
    if centre_is_outlier and plan.attempt == 1:
        # Faulty clients at one scale after another could each cost a pass, if the nearest client were taken again.
        centre, _ = central_row(passes, plan, measurement.weights, sampled=False)
    elif has_nearer_centre:
        centre = nearest
    return _next_plan(plan._replace(centre=centre), centre_is_outlier, has_nearer_centre)


def _next_plan(plan: Plan, centre_was_outlier: bool, has_nearer_centre: bool) -> Plan | None:
    """Choose the precision and the route for the next attempt. `plan` is the last one, with the next centre."""
    next_plan = plan._replace(attempt=plan.attempt + 1)
    if plan.dtype == torch.float32:
        if has_nearer_centre and plan.attempt == 0:
            return next_plan  # The nearer centre alone may be enough.
        return next_plan._replace(dtype=torch.float64)

    # Rounding can send a tie from one end to the other for ever, so a nearer centre gets only so many tries.
    if centre_was_outlier or (has_nearer_centre and plan.attempt < _MOST_RECENTRINGS):
        return next_plan
    if plan.with_origin:
        # This is a round under reputation, which only starts from the median. float64 places that well enough.
        return None
    return next_plan._replace(streaming=True)


def _is_too_coarse(measurement: Measurement, median: Median, spread: float, tol: float | None) -> bool:
    """Return whether rounding in the measurement could move the answer by more than is tolerated."""
    plan = measurement.plan
    if plan.streaming and plan.dtype == torch.float64:
        return False  # Nothing is more precise.
    lengths = measurement.lengths.numpy()
    if np.count_nonzero(lengths) <= 1:
        return False  # There is no angle to get wrong.

    weights = measurement.weights.numpy()
    inverse_distances = 1 / zeros_to_inf(median.distances.numpy())
    epsilon = torch.finfo(plan.dtype).eps
    # A squared distance from the median is a difference of products of these lengths, and errs in proportion to them.
    multiplied_lengths = lengths + median.coefficients.numpy() @ lengths
    # The cap is there because a unit vector cannot err by more than 2.
    magnifications = np.minimum(multiplied_lengths * inverse_distances, 2 / epsilon**0.5)
    residual_error = float(weights @ magnifications**2) * epsilon / 2
    if median.margin is not None:
        # On a line, mistaking a tie for a margin moves the answer a long way, so allow for the worst rounding.
        residual_error = WORST_ROUNDING * residual_error - median.margin

    if plan.dtype == torch.float32 and tol is not None and residual_error > tol:
        return True
    # The answer moves by the residual's error over the Hessian's least eigenvalue, which is the last two factors here.
    return residual_error > _TOLERATED_ERROR * spread * median.curvature * float(weights @ inverse_distances)
