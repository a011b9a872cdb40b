"""Name the accepted clients that lie far from the others.

A client's *ratio* is its distance from the median over the typical distance, which is the weighted median of them all.
"""

import math

import numpy as np

from robustagg.solver.medians import upper_median

NEARLY_ALL = 0.99
"""A client that keeps less than this share of its weight is owed a reason."""
_FEWEST_CLIENTS = 3
_FAR_RATIO = 4
"""A client with no larger a ratio is never a suspect."""
_WIDE_GAP = 2.5
"""A gap in the sorted ratios is wide if the next is more than this many times the last."""
_RATIO_BEYOND_DOUBT = 25
"""A client with this ratio is a suspect, gap or no gap."""


def far_clients(distances: np.ndarray, weights: np.ndarray, beyond_doubt: bool = False) -> dict[int, str]:
    """Find the clients that are suspiciously far from the median.

    Honest distances can have a long tail, since clients with more data take more steps, but one without wide gaps. So
    a client is a suspect if it is far and beyond a wide gap, or if it is so far as to leave no doubt.

    Args:
        distances: (n,). The clients' distances from the median.
        weights: (n,). Their weights. A client without weight is never named.
        beyond_doubt: Whether to name only the clients that are so far as to leave no doubt.

    Returns:
        A reason for each suspect, by its position in `distances`.
    """
    weighted_rows = np.flatnonzero(weights)
    weighted_distances = distances[weighted_rows]
    typical = upper_median(distances, weights)
    any_is_far = weighted_distances.max() > _FAR_RATIO * typical
    if len(weighted_rows) < _FEWEST_CLIENTS or not any_is_far:
        return {}

    if typical == 0:
        if beyond_doubt:
            return {}
        differing_rows = weighted_rows[weighted_distances > 0]
        return {int(row): "differs from a majority that all sent the same update" for row in differing_rows}

    with np.errstate(over="ignore"):
        ratios = weighted_distances / typical
    threshold: float = _RATIO_BEYOND_DOUBT
    if not beyond_doubt:
        threshold = min(_first_ratio_after_gap(ratios), threshold)
    return {int(row): too_far(ratio) for row, ratio in zip(weighted_rows, ratios, strict=True) if ratio >= threshold}


def too_far(ratio: float) -> str:
    """Return the reason, to follow a client's name, for suspecting a client with this ratio."""
    times = f"{ratio:.2g}"
    if 10 <= ratio < 1e6:
        times = f"{ratio:,.0f}"
    return f"is {times} times as far from the median as a typical client"


def _first_ratio_after_gap(ratios: np.ndarray) -> float:
    """Return the least ratio that is far and has a wide gap just below it, or inf if there is none."""
    ordered = np.sort(ratios)
    lower = ordered[:-1]
    upper = ordered[1:]
    is_after_gap = (upper > _FAR_RATIO) & (upper / _WIDE_GAP > lower)
    return upper[is_after_gap].min(initial=math.inf)
