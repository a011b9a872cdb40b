"""The progress test: do a client's updates imply that its loss has fallen about as far as the others' has?

An honest update is about −η∇L, for the client's own loss L and some step size η. So the sum of update · step along the
global model's path is η times the fall in that loss. This is the client's *implied progress*. Honest clients all start
with a high loss and end with a low one, so their progress is alike, however unlike their data are. A client that pushes
against the others falls behind. One that pushes in a direction of its own runs ahead, as no bounded loss could.

ByzantineSGD (Alistarh, Allen-Zhu and Li, 2018) compares similar sums, for clients with equal data.
"""

from functools import partial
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
        records: The records, with the clients' new progress, leads and first lengths.
        scales: The scales, with the typical client's new progress.
        gap: The lead on a common scale: 0 for the typical client, and about −1 for one whose loss has not fallen.
        whole_gap: The same with the entries that could be statistics, or None if the model has none.
        room: How many times the typical progress the client could honestly make. It is at least 1.
    """

    records: Records
    scales: Scales
    gap: np.ndarray
    whole_gap: np.ndarray | None
    room: np.ndarray


class _Totals(NamedTuple):
    """The progress so far in one set of entries.

    Attributes:
        progress: Each client's.
        lead: Each client's, less the typical client's.
        typical: The typical client's.
        peak: The most that `typical` has been.
    """

    progress: np.ndarray
    lead: np.ndarray
    typical: float
    peak: float


@np.errstate(over="ignore")
def run_progress_test(
    comparison: Comparison, whole_comparison: Comparison | None, past: Records, features: RoundFeatures, scales: Scales
) -> ProgressResult:
    """Add the last stretch of the model's path to each client's progress.

    Args:
        comparison: The clients' updates against their last ones, in units of peak length.
        whole_comparison: The same with the entries that could be statistics, or None if the model has none.
        past: The clients' records.
        features: This round's updates.
        scales: The scales, with this round's peak length.
    """
    relative_peak = min(scales.peak_length / (scales.initial_length or 1), _LARGEST_PROGRESS**0.5)
    add_round = partial(_add_round, past.coefficient, features, relative_peak)
    totals, gap = add_round(comparison, _Totals(past.progress, past.lead, scales.progress, scales.peak_progress))
    whole = totals
    whole_gap = None
    if whole_comparison is not None:
        before = _Totals(past.whole_progress, past.whole_lead, scales.whole_progress, scales.whole_peak_progress)
        whole, whole_gap = add_round(whole_comparison, before)

    lengths = np.minimum(features.true_lengths / (scales.initial_length or 1), _LARGEST_PROGRESS)
    records = past._replace(
        progress=totals.progress,
        lead=totals.lead,
        whole_progress=whole.progress,
        whole_lead=whole.lead,
        first_length=np.where(past.first_length > 0, past.first_length, lengths),
    )
    scales = scales._replace(
        progress=totals.typical, peak_progress=totals.peak, whole_progress=whole.typical, whole_peak_progress=whole.peak
    )
    room = _room_to_improve(records.first_length, relative_peak, past.similarity)
    return ProgressResult(records, scales, gap, whole_gap, room)


def _add_round(
    old_coefficients: np.ndarray, features: RoundFeatures, relative_peak: float, comparison: Comparison, before: _Totals
) -> tuple[_Totals, np.ndarray]:
    """Return the totals after this round, and each client's gap."""
    is_known = comparison.is_known
    progress = before.progress + _fall_in_loss(comparison, old_coefficients) * relative_peak**2
    progress = np.clip(progress, -_LARGEST_PROGRESS, _LARGEST_PROGRESS)

    # A client that was away for too long, or is new, keeps its place relative to the others.
    typical = before.typical
    if is_known.any():
        typical = upper_median(progress[is_known], features.weights[is_known])
    progress = np.where(is_known, progress, typical + before.lead)

    typical = upper_median(progress, features.weights)
    totals = _Totals(progress, progress - typical, typical, max(before.peak, typical))

    # Early on, nobody has made more progress than one step's worth. And where honest clients' aims conflict, their
    # progress differs by more than it amounts to.
    scale = max(totals.peak, relative_peak**2, features.dispersion(totals.lead))
    return totals, totals.lead / (scale or 1)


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
