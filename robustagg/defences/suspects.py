"""Name the accepted clients that lie far from the others."""

import numpy as np

from robustagg.solver.medians import upper_median

NEARLY_ALL = 0.99
"""A client with less than this much of its share is owed a reason."""
_FAR = 4
_GAP = 2.5
_BEYOND_DOUBT = 25


def far_clients(distances: np.ndarray, weights: np.ndarray, beyond_doubt: bool = False) -> dict[int, str]:
    """Reasons by row, from the distances to the median.

    Honest distances can have a long tail, since clients with more data take more steps, but one without wide gaps.
    """
    voters = np.flatnonzero(weights)
    lengths, typical = distances[voters], upper_median(distances, weights)
    if len(voters) < 3 or not lengths.max() > _FAR * typical:
        return {}
    if not typical and beyond_doubt:
        return {}
    if not typical:
        return {int(row): "differs from a majority that all sent the same update" for row in voters[lengths > 0]}
    with np.errstate(over="ignore"):
        ratios = lengths / typical
    ordered = np.sort(ratios)
    apart = (ordered[1:] > _FAR) & (ordered[1:] / _GAP > ordered[:-1]) & (not beyond_doubt)
    limit = min(ordered[1:][apart].min(initial=np.inf), _BEYOND_DOUBT)
    return {int(row): too_far(ratio) for row, ratio in zip(voters, ratios, strict=True) if ratio >= limit}


def too_far(ratio: float) -> str:
    times = f"{ratio:,.0f}" if 10 <= ratio < 1e6 else f"{ratio:.2g}"
    return f"is {times} times as far from the median as a typical client"
