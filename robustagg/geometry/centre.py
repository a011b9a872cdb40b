"""Choose the client that the others are measured from: the one nearest to the coordinate-wise median."""

import numpy as np
from torch import Tensor

from robustagg.passes import Passes, Plan


def central_row(passes: Passes, plan: Plan, weights: Tensor, sampled: bool) -> tuple[int, np.ndarray]:
    """The row, and each client's distance from the middle, which is huge for NaN and inf.

    A sample of columns is cheap, but a client can look ordinary on any sample, so check the outcome. Judging by every
    column is slow, and no minority can fool it.
    """
    weights = weights[: len(plan.clients)] if plan.with_origin else weights
    distances = np.fmin(passes.distances_from_middle(plan, weights, sampled).numpy(), 1e308)
    return int(np.where(weights.numpy() > 0, distances, np.inf).argmin()), distances
