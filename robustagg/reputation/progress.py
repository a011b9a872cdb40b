"""The progress test: do a client's updates imply that its loss has fallen about as far as the others' has?

An honest update is about −η∇L, for the client's own loss L and some step size η. So the sum of update · step along the
global model's path is η times the fall in that loss. This is the client's *implied progress*. Honest clients all start
with a high loss and end with a low one, so their progress is alike, however unlike their data are. A client that pushes
against the others falls behind. One that pushes in a direction of its own runs ahead, as no bounded loss could.

ByzantineSGD (Alistarh, Allen-Zhu and Li, 2018) compares similar sums, for clients with equal data.
"""

from typing import NamedTuple

import numpy as np

from robustagg.reputation.features import RoundFeatures
from robustagg.reputation.sign_flip import steadiness
from robustagg.reputation.sketches import Comparison
from robustagg.reputation.statistics import Records, Scales
from robustagg.solver.medians import upper_median

_LONGEST_UPDATE = 10
"""In peak lengths. A longer update counts as no longer than this."""
_LARGEST_PROGRESS = 1e150


class ProgressResult(NamedTuple):
    """The outcome of the test.

    Attributes:
        progress: See `Records`.
        lead: See `Records`.
        first_length: See `Records`.
        gap: The lead on a common scale: 0 for the typical client, and about −1 for one whose loss has not fallen.
        room: How many times the typical progress the client could honestly make. It is at least 1.
        scales: The scales, with the typical client's new progress.
    """

    progress: np.ndarray
    lead: np.ndarray
    first_length: np.ndarray
    gap: np.ndarray
    room: np.ndarray
    scales: Scales


@np.errstate(over="ignore")
def run_progress_test(comparison: Comparison, past: Records, features: RoundFeatures, scales: Scales) -> ProgressResult:
    """Add the last stretch of the model's path to each client's progress. `comparison` is in units of peak length."""
    relative_peak = min(scales.peak_length / (scales.initial_length or 1), _LARGEST_PROGRESS**0.5)
    is_known = comparison.is_known
    progress = past.progress + _fall_in_loss(comparison, past.coefficient) * relative_peak**2
    progress = np.clip(progress, -_LARGEST_PROGRESS, _LARGEST_PROGRESS)

    # A client that was away for too long, or is new, keeps its place relative to the others.
    typical = scales.progress
    if is_known.any():
        typical = upper_median(progress[is_known], features.weights[is_known])
    progress = np.where(is_known, progress, typical + past.lead)

    typical = upper_median(progress, features.weights)
    lead = progress - typical
    scales = scales._replace(progress=typical, peak_progress=max(scales.peak_progress, typical))

    # Early on, nobody has made more progress than one step's worth. And where honest clients' aims conflict, their
    # progress differs by more than it amounts to.
    scale = max(scales.peak_progress, relative_peak**2, features.dispersion(lead))
    gap = lead / (scale or 1)

    lengths = np.minimum(features.true_lengths / (scales.initial_length or 1), _LARGEST_PROGRESS)
    first_length = np.where(past.first_length > 0, past.first_length, lengths)
    room = _room_to_improve(first_length, relative_peak, past.similarity)
    return ProgressResult(progress, lead, first_length, gap, room, scales)


def _room_to_improve(first_length: np.ndarray, peak_length: float, similarity: np.ndarray) -> np.ndarray:
    """Return `ProgressResult.room`.

    Some sites start with a far higher loss than the rest: their targets are larger, or a pretrained model has not seen
    their kind of data. Their first update shows it, since a loss grows about as the square of its gradient. While
    such a site has much left to learn, its updates keep their direction. A client whose updates change direction
    gets no room.
    """
    room = np.clip(first_length / (peak_length or 1), 1, _LONGEST_UPDATE) ** 2
    return 1 + (room - 1) * steadiness(similarity)


@np.errstate(all="ignore")
def _fall_in_loss(comparison: Comparison, old_coefficients: np.ndarray) -> np.ndarray:
    """Return update · path by the trapezoid rule, which takes the mean of the old and the new update.

    The client's old update is itself part of the path. Along that part only the new update is used, since the old one's
    noise would be multiplied by itself, and would count as progress in every round.
    """
    # An update is only believed to be unusually long if the other is too. So a single bad round leaves no lasting mark.
    limit = np.minimum(comparison.new_length, comparison.old_length).clip(1, _LONGEST_UPDATE)
    new_clip = limit / np.maximum(comparison.new_length, limit)
    old_clip = limit / np.maximum(comparison.old_length, limit)
    own_part = old_coefficients * (new_clip * comparison.new_old - old_clip * comparison.old_old)
    return (new_clip * comparison.new_path + old_clip * comparison.old_path + own_part) / 2
