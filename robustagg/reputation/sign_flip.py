"""The sign-flip test: does a client's update change the right way round when the model moves?

An honest update points down its loss. Once the model has moved along some path, less of that slope is left, so the
update's component along the path shrinks. A reversed update's component grows, and that of noise does either. A round
in which it grows is a *wrong sign*.

One sign says little, so they are summed by the sequential probability ratio test (Wald, 1945). How often honest clients
give a wrong sign depends on the task and the optimiser, so that rate is taken from the federation's own clients.
"""

from typing import NamedTuple

import numpy as np

from robustagg.reputation.features import ramp_down
from robustagg.reputation.sketches import Comparison
from robustagg.reputation.statistics import Records

LOG_ODDS_LIMITS = (-4.0, 6.0)
"""A long record counts for no more than this, so a client that changes its ways is believed within a few rounds."""
_FLIPPED_WRONG_RATE = 0.7
_LEAST_HONEST_WRONG_RATE = 0.15
_SIMILARITY_DECAY = 0.85
_NOISY = (0.4, 0.7)
"""The cosine between a client's successive updates, from mostly noise to mostly data."""
_ROUNDING = 1e-4
"""A component that changed by less than this share of itself gives no sign."""


class SignFlipResult(NamedTuple):
    """The new values of the fields with these names in `Records` and `Scales`."""

    flip_log_odds: np.ndarray
    similarity: np.ndarray
    wrong_sign_rate: float


def run_sign_flip_test(
    comparison: Comparison, past: Records, weights: np.ndarray, wrong_sign_rate: float
) -> SignFlipResult:
    """Add this round's signs to the evidence on each client."""
    similarity = _running_similarity(comparison, past.similarity)
    growth = _growth_along_path(comparison, past.coefficient, similarity)
    has_sign = abs(growth) > _ROUNDING * abs(comparison.old_path)
    if not has_sign.any():
        return SignFlipResult(past.flip_log_odds, similarity, wrong_sign_rate)

    is_wrong = growth > 0
    votes = weights * probability_unflipped(past.flip_log_odds)
    rate_now = float(np.average(is_wrong[has_sign], weights=votes[has_sign]))
    wrong_sign_rate = (wrong_sign_rate + rate_now) / 2

    evidence = _log_likelihood_ratios(is_wrong, wrong_sign_rate)
    log_odds = np.clip(past.flip_log_odds + np.where(has_sign, evidence, 0), *LOG_ODDS_LIMITS)

    # On a plateau, wrong signs can take a client back to a newcomer's log-odds of 0, but no further.
    suspicion = np.maximum(log_odds - np.maximum(past.flip_log_odds, 0), 0)
    log_odds -= suspicion * _leaves_plateau(comparison, past, similarity)
    return SignFlipResult(log_odds, similarity, wrong_sign_rate)


def probability_unflipped(flip_log_odds: np.ndarray) -> np.ndarray:
    """Return the test's probability that each client does not reverse its updates. It is ½ for a newcomer."""
    return 1 / (1 + np.exp(flip_log_odds))


def steadiness(similarity: np.ndarray) -> np.ndarray:
    """Return 0 for a client whose updates are mostly noise, and 1 for one whose updates keep their direction.

    A client that has not sent two updates yet, and so has a similarity of 0, gets the benefit of the doubt.
    """
    return np.where(similarity == 0, 1, 1 - ramp_down(similarity, _NOISY))


@np.errstate(invalid="ignore", divide="ignore")
def _running_similarity(comparison: Comparison, before: np.ndarray) -> np.ndarray:
    cosine = comparison.new_old / np.sqrt(comparison.new_new) / np.sqrt(comparison.old_old)
    mean = np.where(before == 0, cosine, _SIMILARITY_DECAY * before + (1 - _SIMILARITY_DECAY) * cosine)
    return np.where(np.isfinite(mean), mean, before)


def _growth_along_path(comparison: Comparison, old_coefficients: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    """Return (new update − old update) · path, which is NaN for a client that could not be compared.

    The noise in a client's old update is part of the path, and is gone from its new update. That would pass for a right
    sign. So for a client whose updates are mostly noise, its own part of the path is left out.
    """
    own_part = (1 - steadiness(similarity)) * old_coefficients
    along_own_part = own_part * (comparison.new_old - comparison.old_old)
    return comparison.new_path - comparison.old_path - along_own_part


def _leaves_plateau(comparison: Comparison, past: Records, similarity: np.ndarray) -> np.ndarray:
    """Return 1 for a client that seems to be leaving a plateau of its loss, and 0 for one that does not.

    Its slope gets steeper there, so an honest update grows. Such a client keeps its direction, its implied loss has
    not risen, and the other clients' steps go its way. A reversing client works against those steps.
    """
    along_others = comparison.new_path - past.coefficient * comparison.new_old
    is_helped = (along_others > 0) & (past.progress >= 0)
    return is_helped * steadiness(similarity)


def _log_likelihood_ratios(is_wrong: np.ndarray, wrong_sign_rate: float) -> np.ndarray:
    """Return how much more likely each sign is from a reversing client than from an honest one, as a logarithm."""
    # Where honest clients are wrong as often as reversing ones, both ratios are 1, and the test learns nothing.
    honest_rate = min(max(wrong_sign_rate, _LEAST_HONEST_WRONG_RATE), _FLIPPED_WRONG_RATE)
    if_wrong = _FLIPPED_WRONG_RATE / honest_rate
    if_right = (1 - _FLIPPED_WRONG_RATE) / (1 - honest_rate)
    return np.log(np.where(is_wrong, if_wrong, if_right))
