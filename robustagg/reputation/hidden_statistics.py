"""Keep statistics under unknown names from misleading the sign-flip test.

A running mean always moves towards the client's data, so it gives the right sign in every round. Even a small one can
outvote the noisy signs of all the weights, and so hide a client that reverses those. Its size does not tell it from a
trained vector. But the test can do without both, since a reversed update is reversed in its other entries too.

Such entries still count in the distances and in the progress test, and are aggregated like any other.
"""

import numpy as np

from robustagg.reputation.sketches import RoundSketches
from robustagg.solver.medians import upper_median


def surest_columns(sketches: RoundSketches, weights: np.ndarray) -> np.ndarray | None:
    """Mark the columns that are least likely to be statistics, or return None if the test needs all columns.

    The marked columns hold most of the values that a typical client has changed. So a model whose names say nothing
    is tested on its matrices, and one that trains only vectors is tested on everything.
    """
    levels = np.flatnonzero(np.bincount(sketches.doubts))
    for doubt in levels[:-1]:
        is_marked = sketches.doubts <= doubt
        is_changed = sketches.values != 0
        shares = (is_changed & is_marked).sum(axis=1) / is_changed.sum(axis=1).clip(min=1)
        if upper_median(shares, weights) > 0.5:
            return is_marked
    return None
