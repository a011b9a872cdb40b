"""Choose how to measure, and judge afterwards whether that was precise enough for the answer it gave."""

from functools import partial

import torch

from robustagg.decision.frame import Frame, Plan, measure
from robustagg.options import Options
from robustagg.solver.central import Median
from robustagg.solver.cloud import squared_distances, weighted_median
from robustagg.updates.centre import find_centre
from robustagg.updates.differences import WORST_ROUNDING
from robustagg.updates.roster import Roster
from robustagg.updates.statistics import coordinate_median

MOST_ATTEMPTS = 8
MOST_CLIENTS_WITH_MATRIX = 2048
_MOST_CLIENTS_FOR_GRAM = 256
_SMALL = 1 << 16
"""Up to this many numbers in all, float64 costs nothing."""
_TOLERATED_ERROR = 2e-6
_ASTRAY = 30
"""A centre this many spreads from the answer is no ordinary client."""


def first_plan(roster: Roster, options: Options) -> Plan:
    columns = roster.parameters
    if options.needs_matrix and roster.total > MOST_CLIENTS_WITH_MATRIX:
        raise ValueError(
            f"pre and graph need an n × n matrix, so they take at most {MOST_CLIENTS_WITH_MATRIX} updates, "
            f"got {roster.total}. Sample fewer clients, or leave those options out."
        )
    small = columns.rows * columns.width <= _SMALL
    precise = small or roster.has_float64 or options.needs_matrix or not _float32_is_exact(columns.device)
    precise = any(columns.shards.gather(lambda: precise))
    streaming = columns.rows > _MOST_CLIENTS_FOR_GRAM and not options.needs_matrix
    return Plan(None, torch.float64 if precise else torch.float32, streaming, options.needs_matrix)


def measure_as_planned(roster: Roster, plan: Plan) -> Frame:
    """With `pre` or a graph the centre is checked before solving, which draws random numbers or takes long."""
    frame = measure(roster, plan)
    for scan in (True, False) if plan.with_origin else ():
        better = roster.parameters.shards.lead(partial(_far_more_central_row, frame))
        if better is None:
            break
        frame = measure(
            roster, plan._replace(centre=find_centre(roster.parameters, roster.weights) if scan else better)
        )
    return frame


def next_plan(roster: Roster, plan: Plan, frame: Frame, median: Median, tol: float | None) -> Plan | None:
    """None if the median stands. Otherwise, in turn: a nearer centre, float64, and the streaming route."""
    if plan.with_origin:
        return None
    revised, astray = roster.parameters.shards.lead(lambda: _revise(plan, frame, median, tol))
    if revised and astray and plan.attempt == 1:
        # Nested decoys could each cost a pass if we kept stepping to the nearest client.
        return revised._replace(centre=find_centre(roster.parameters, roster.weights))
    return revised


def _far_more_central_row(frame: Frame) -> int | None:
    assert frame.gram is not None
    stretch = frame.stretch
    pairwise = squared_distances(frame.gram * stretch * stretch[:, None])
    typical = coordinate_median(pairwise, frame.weights).where(frame.weights > 0, torch.inf)
    return int(typical.argmin()) if typical[frame.differences.centre] > _ASTRAY**2 * typical.min() else None


def _revise(plan: Plan, frame: Frame, median: Median, tol: float | None) -> tuple[Plan | None, bool]:
    centre = frame.differences.centre
    from_centre = float(median.distances[centre])
    spread = weighted_median(median.distances, frame.weights)
    least, nearest = median.distances.where(frame.weights > 0, torch.inf).min(0)
    astray = from_centre > _ASTRAY * spread
    closer = float(least) < from_centre / 2
    # A client's own point must become the centre, to be told from its near-duplicates and copied exactly.
    on_another = closer and median.margin is not None
    gave_up = plan.streaming and not median.converged and (closer or plan.dtype == torch.float32)
    if not (astray or on_another or gave_up or _too_coarse(plan, frame, median, spread, tol)):
        return None, False
    revised = plan._replace(centre=int(nearest) if closer else centre, attempt=plan.attempt + 1)
    # Rounding can send a tie from one end to the other for ever, so a nearer centre gets only so many tries.
    if plan.dtype == torch.float64 and not astray and (not closer or plan.attempt >= 2):
        return revised._replace(streaming=True), astray
    return revised._replace(dtype=plan.dtype if closer and not plan.attempt else torch.float64), astray


def _too_coarse(plan: Plan, frame: Frame, median: Median, spread: float, tol: float | None) -> bool:
    """Whether rounding in the measurement could move the answer by more than is tolerated."""
    single = plan.dtype == torch.float32
    if (plan.streaming and not single) or int(frame.lengths.count_nonzero()) <= 1:
        return False
    # A squared distance is a difference of products of these lengths, and errs in proportion to them.
    reach = frame.lengths + median.coefficients @ frame.lengths
    inverse = median.distances.reciprocal().nan_to_num_(0.0, 0.0)
    errors = (reach * inverse).square_().mul_(torch.finfo(plan.dtype).eps / 2).clamp_(max=2)
    residual_error = float(frame.weights @ errors)
    if median.margin is not None:
        # On a line, mistaking a tie for a margin moves the answer a long way, so allow for the worst rounding.
        residual_error = WORST_ROUNDING * residual_error - median.margin
    if single and tol is not None and residual_error > tol:
        return True
    return residual_error > _TOLERATED_ERROR * spread * median.curvature * float(frame.weights @ inverse)


def _float32_is_exact(device: torch.device) -> bool:
    """False if torch may multiply float32 in TF32 or bfloat16. Turning that off would affect other threads."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    precision = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    return (precision or torch.get_float32_matmul_precision()) in ("none", "ieee", "highest")
