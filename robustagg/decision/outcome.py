"""What a route decides."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from robustagg.decision.frame import Frame
from robustagg.solver.central import Median


class Decision(NamedTuple):
    """A route's answer within a frame."""

    median: Median
    """With a coefficient and a distance for each row of the frame."""
    correction: Tensor | None = None
    """Coefficients to add to the median's, for an estimate that is not quite at rest."""
    offset: Tensor | None = None
    """The median less the centre, if the route has worked it out in full."""


def combine(frame: Frame, decision: Decision, outputs: Sequence[Tensor]) -> None:
    """The last pass: write the median's parameters."""
    if decision.offset is not None:
        frame.differences.write_offset(decision.offset, frame.unit, outputs)
        return
    coefficients = decision.median.coefficients
    if decision.correction is not None:
        coefficients = coefficients + decision.correction
    frame.differences.combine(coefficients * frame.stretch, frame.unit, outputs)


def true_influence(frame: Frame, median: Median) -> Tensor:
    """Coefficients of the updates themselves, where the frame's refer to points pulled in to its horizon."""
    if frame.true_lengths is None:
        return median.coefficients
    shrink = (frame.lengths.log2() + frame.unit - frame.true_lengths.log2()).exp2()
    return median.coefficients * shrink.where((frame.true_lengths > 0) & (frame.lengths > 0), 1)
