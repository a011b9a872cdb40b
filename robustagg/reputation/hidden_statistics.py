"""Keep statistics under unknown names from misleading the two tests.

A running mean always moves towards the client's data, whatever the client does to its weights. So even a small one can
outvote the signs of all the weights, and drown their progress. An honest site with unusual data suffers too: the
others draw the mean away from its data, and it seems to fall behind.

Its size does not tell such an entry from a trained vector. So the tests go by the entries that are surest to be
parameters. The others still count in the distances, and are aggregated like any parameter. They may be trained after
all, and a steady push in them must not be free. So they also count against a client that runs ahead with them.
"""

import numpy as np

from robustagg.reputation.progress import ProgressResult
from robustagg.reputation.sketches import RoundSketches
from robustagg.reputation.weights import progress_factors
from robustagg.solver.medians import upper_median


def surest_columns(sketches: RoundSketches, weights: np.ndarray) -> np.ndarray | None:
    """Mark the columns that are least likely to be statistics, or return None if the tests need all columns.

    The marked columns hold most of the values that a typical client has changed. So a model whose names say nothing
    is tested on its matrices and biases, and one that trains only vectors is tested on everything.
    """
    levels = np.flatnonzero(np.bincount(sketches.doubts))
    for doubt in levels[:-1]:
        is_marked = sketches.doubts <= doubt
        is_changed = sketches.values != 0
        shares = (is_changed & is_marked).sum(axis=1) / is_changed.sum(axis=1).clip(min=1)
        if upper_median(shares, weights) > 0.5:
            return is_marked
    return None


def deciding_gap(progress: ProgressResult, radius: np.ndarray) -> np.ndarray:
    """Return each client's progress gap, or its gap in the whole model if that is a lead that costs it more weight."""
    if progress.whole_gap is None:
        return progress.gap
    core, extra = progress_factors(progress.gap, progress.room, radius)
    whole_core, whole_extra = progress_factors(progress.whole_gap, progress.room, radius)
    costs_more = whole_core + whole_extra < core + extra
    return np.where((progress.whole_gap > 0) & costs_more, progress.whole_gap, progress.gap)
