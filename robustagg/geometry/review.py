"""Choose how to measure, and judge afterwards whether that was precise enough for the answer it gave."""

import numpy as np
import torch

from robustagg.geometry.measurement import Measurement, central_row
from robustagg.passes import WORST_ROUNDING, Passes, Plan
from robustagg.solver.central import Median
from robustagg.solver.medians import coordinate_median, upper_median
from robustagg.solver.objective import squared_distances

MOST_ATTEMPTS = 8
MOST_CLIENTS_FOR_GRAM = 256
_TOLERATED_ERROR = 2e-6
_ASTRAY = 30
"""A centre this many spreads from the answer is no ordinary client."""


def first_plan(passes: Passes, clients: tuple[int, ...], extra_rows: tuple[int, ...], group: int, once: bool) -> Plan:
    """With `once` the answer will not be reviewed, so the measurement is made precise enough for any defence."""
    precise = once or passes.prefers_float64(len(clients), group)
    streaming = len(clients) > MOST_CLIENTS_FOR_GRAM and not once
    return Plan(clients + extra_rows, torch.float64 if precise else torch.float32, streaming, group=group)


def review_centre(passes: Passes, measurement: Measurement) -> Plan | None:
    """With steps or a graph the centre is checked before solving, which draws random numbers or takes long."""
    plan = measurement.plan
    if plan.attempt == 2:
        return None
    assert measurement.gram is not None
    stretch = measurement.stretch
    pairwise = squared_distances(measurement.gram * stretch * stretch[:, None])
    typical = coordinate_median(pairwise, measurement.weights).where(measurement.weights > 0, torch.inf)
    if not typical[plan.centre] > _ASTRAY**2 * typical.min():
        return None
    centre = int(typical.argmin()) if plan.attempt else central_row(passes, plan, measurement.weights, sampled=False)[0]
    return plan._replace(centre=centre, attempt=plan.attempt + 1)


def review_median(passes: Passes, measurement: Measurement, median: Median, tol: float | None) -> Plan | None:
    """None if the median stands. Otherwise, in turn: a nearer centre, float64, and the streaming route."""
    plan = measurement.plan
    distances, weights = median.distances.numpy(), measurement.weights.numpy()
    from_centre, spread = distances[plan.centre], upper_median(distances, weights)
    nearest = np.where(weights > 0, distances, np.inf).argmin()
    astray = from_centre > _ASTRAY * spread
    closer = distances[nearest] < from_centre / 2
    # A client's own point must become the centre, to be told from its near-duplicates and copied exactly.
    on_another = closer and median.margin is not None
    gave_up = plan.streaming and not median.converged and (closer or plan.dtype == torch.float32)
    if not (astray or on_another or gave_up or _too_coarse(measurement, median, spread, tol)):
        return None
    centre = int(nearest) if closer else plan.centre
    if astray and plan.attempt == 1:
        # Nested decoys could each cost a pass if we kept stepping to the nearest client.
        centre, _ = central_row(passes, plan, measurement.weights, sampled=False)
    revised = plan._replace(centre=centre, attempt=plan.attempt + 1)
    # Rounding can send a tie from one end to the other for ever, so a nearer centre gets only so many tries.
    if plan.dtype == torch.float64 and not astray and (not closer or plan.attempt >= 2):
        # Under reputation the median is only an anchor, and float64 places it well enough.
        return None if plan.with_origin else revised._replace(streaming=True)
    return revised._replace(dtype=plan.dtype if closer and not plan.attempt else torch.float64)


def _too_coarse(measurement: Measurement, median: Median, spread: float, tol: float | None) -> bool:
    """Whether rounding in the measurement could move the answer by more than is tolerated."""
    plan = measurement.plan
    lengths, weights, distances = measurement.lengths.numpy(), measurement.weights.numpy(), median.distances.numpy()
    single = plan.dtype == torch.float32
    if (plan.streaming and not single) or np.count_nonzero(lengths) <= 1:
        return False
    # A squared distance is a difference of products of these lengths, and errs in proportion to them.
    reach = lengths + median.coefficients.numpy() @ lengths
    inverse = 1 / np.where(distances > 0, distances, np.inf)
    eps = torch.finfo(plan.dtype).eps
    residual_error = float(weights @ np.minimum(reach * inverse, 2 / eps**0.5) ** 2) * eps / 2
    if median.margin is not None:
        # On a line, mistaking a tie for a margin moves the answer a long way, so allow for the worst rounding.
        residual_error = WORST_ROUNDING * residual_error - median.margin
    if single and tol is not None and residual_error > tol:
        return True
    return residual_error > _TOLERATED_ERROR * spread * median.curvature * float(weights @ inverse)
