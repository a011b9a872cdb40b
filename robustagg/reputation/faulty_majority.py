"""Notice a round in which the faulty clients seem to be the majority, as happens when clients are sampled.

The median of such a round is theirs, and so is every scale. The round goes on without the clients that look wrong. All
the other updates are short, so the step is short too.
"""

import numpy as np

from robustagg.reputation.features import RoundFeatures
from robustagg.reputation.statistics import Records, Statistics
from robustagg.reputation.weights import BOUND
from robustagg.solver.medians import upper_median

_TOO_LONG = 4
"""In units of a typical update: that of the recent rounds, and that of the rest of this round."""
_DISTRUSTED = 0.2
_HALF = 0.5 * (1 - 1e-12)
_LEAST_REST = 0.2 * (1 - 1e-12)
"""The least share of the weight that a round goes on with. A smaller rest is more likely faulty than honest."""

# A first round has no past to go by, so it takes much stronger evidence.
_FAR_SHORTER = 20
_FEWEST_SHORT = 3


def clients_to_leave_out(features: RoundFeatures, past: Records, statistics: Statistics) -> dict[int, str]:
    """Return the clients that the round goes on without, by position and with the reason. Most rounds have none.

    A real change, such as a higher learning rate, gets through at once if nearly every client's update grows. It gets
    through in its second round if the same clients show it again, and otherwise once it has become the usual length.
    """
    if not statistics.recent_lengths:
        return _in_first_round(features)

    is_long = features.true_lengths > _TOO_LONG * _expected_length(features, past, statistics)
    is_distrusted = past.trust < _DISTRUSTED
    weights = features.weights
    if weights @ ~(is_long | is_distrusted) < _LEAST_REST:
        return {}
    if weights @ is_distrusted < _HALF and not _half_stand_apart(features, is_long):
        return {}

    reasons = _reasons(is_distrusted, "was distrusted before")
    return reasons | _reasons(is_long, f"sent an update over {_TOO_LONG} times as long as is usual")


def _expected_length(features: RoundFeatures, past: Records, statistics: Statistics) -> float:
    """Return the usual length of an update, or else the last round's if most clients keep to longer updates."""
    usual = statistics.usual_length
    took_part_last_round = past.last_round == statistics.rounds
    is_long = features.true_lengths > _TOO_LONG * usual
    if features.weights @ (took_part_last_round & is_long) > 0.5:
        return max(usual, statistics.recent_lengths[-1])
    return usual


def _half_stand_apart(features: RoundFeatures, is_long: np.ndarray) -> bool:
    """Return whether the long updates with half of the weight are also far longer than the typical other one.

    When a new network starts to learn, all updates grow. Those that happen to pass the limit are no group of their own.
    """
    if features.weights @ is_long < _HALF:
        return False
    lengths = features.true_lengths
    typical_other = upper_median(lengths[~is_long], features.weights[~is_long])
    stands_apart = is_long & (lengths > _TOO_LONG * typical_other)
    return features.weights @ stands_apart >= _HALF


def _in_first_round(features: RoundFeatures) -> dict[int, str]:
    """Take updates that are far shorter than most for the honest ones, if there are enough and they are plausible."""
    lengths = features.lengths
    is_short = (lengths > 0) & (lengths < upper_median(lengths, features.weights) / _FAR_SHORTER)
    if is_short.sum() < _FEWEST_SHORT:
        return {}
    is_short &= _is_plausible(features)
    if is_short.sum() < _FEWEST_SHORT or features.weights @ is_short < _LEAST_REST:
        return {}
    return _reasons(~is_short, "sent a far longer update than several others")


def _is_plausible(features: RoundFeatures) -> np.ndarray:
    """Mark the updates that lie within the bound of the median, or anywhere else if most clients sent one update."""
    if features.spread == 0:
        return features.distances > 0
    return features.distances <= BOUND * features.spread


def _reasons(is_left_out: np.ndarray, cause: str) -> dict[int, str]:
    reason = f"{cause}, in a round where most clients looked wrong, and was left out"
    return dict.fromkeys(np.flatnonzero(is_left_out).tolist(), reason)
