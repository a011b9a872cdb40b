"""Notice a round in which the faulty clients seem to be the majority, as happens when clients are sampled."""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from robustagg.solver.cloud import upper_median

LONGEST = 4
"""In units of the recent rounds' median length."""
DISTRUSTED = 0.2
_RUINOUS = 20
_FEWEST_SHORT = 3
_LEAST_REST = 0.2 * (1 - 1e-12)
"""The least share of the weight that a round goes on with. A smaller rest is more likely faulty than honest."""


def usual_length(recent: Sequence[float]) -> float:
    """The median over the recent rounds in which the clients moved. Without any, no length is unusual."""
    return statistics.median_low([length for length in recent if length > 0] or [math.inf])


def set_aside(
    lengths: np.ndarray, weights: np.ndarray, trust: np.ndarray, stayed: np.ndarray, recent: Sequence[float]
) -> dict[int, str]:
    """The rows that an overrun round goes on without, with their reasons. `stayed` marks those of the last round.

    All the others are short, so the step is too. A real change, such as a higher learning rate, gets through at once
    if nearly every client shows it, in its second round if the same clients do, and else once it is the recent median.
    """
    usual, shares = usual_length(recent), weights / weights.sum()
    if usual == math.inf:
        return {}
    if shares @ (stayed & (lengths > LONGEST * usual)) > 0.5:
        usual = max(usual, recent[-1])
    long, distrusted = lengths > LONGEST * usual, trust < DISTRUSTED
    aside = long | distrusted
    if max(shares @ long, shares @ distrusted) < 0.5 * (1 - 1e-12) or shares @ ~aside < _LEAST_REST:
        return {}
    reasons = "was distrusted before", f"sent an update over {LONGEST} times as long as is usual"
    return {int(row): _left_out(reasons[int(long[row])]) for row in np.flatnonzero(aside)}


def set_aside_at_first(lengths: np.ndarray, weights: np.ndarray, plausible: np.ndarray) -> dict[int, str]:
    """With no past to go by, `plausible` updates that are far shorter than most are taken for the honest ones."""
    short = plausible & (lengths > 0) & (lengths < upper_median(lengths, weights) / _RUINOUS)
    if short.sum() < _FEWEST_SHORT or weights @ short < _LEAST_REST * weights.sum():
        return {}
    return {int(row): _left_out("sent a far longer update than several others") for row in np.flatnonzero(~short)}


def _left_out(cause: str) -> str:
    return f"{cause}, in a round where most clients looked wrong, and was left out"
