"""What a route decides."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from robustagg.decision.frame import Frame


class Decision(NamedTuple):
    """The median within a frame. Each tensor but `offset` has one number per row of the frame."""

    influence: Tensor
    distances: Tensor
    residual: float
    steps: int
    converged: bool
    curvature: float
    margin: float | None = None
    """If the median is a client's own point: the weight there less the others' pull."""
    disagreement: float | None = None
    correction: Tensor | None = None
    """Coefficients to add to `influence`, for an estimate that is not quite at rest."""
    offset: Tensor | None = None
    """The median less the centre, if the route has worked it out in full."""


def combine(frame: Frame, decision: Decision, outputs: Sequence[Tensor]) -> None:
    """The last pass: write the median's parameters."""
    if decision.offset is not None:
        frame.differences.write_offset(decision.offset, frame.unit, outputs)
        return
    coefficients = decision.influence if decision.correction is None else decision.influence + decision.correction
    frame.differences.combine(coefficients * frame.stretch, frame.unit, outputs)


def true_influence(frame: Frame, decision: Decision) -> Tensor:
    """Coefficients of the updates themselves, where the frame's refer to points pulled in to its horizon."""
    if frame.true_lengths is None:
        return decision.influence
    shrink = (frame.lengths.log2() + frame.unit - frame.true_lengths.log2()).exp2()
    return decision.influence * shrink.where((frame.true_lengths > 0) & (frame.lengths > 0), 1)
