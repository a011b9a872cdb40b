"""Choose the client that the others are measured from: the one nearest to the coordinate-wise median."""

import torch
from torch import Tensor

from robustagg.passes import Passes, Plan


def central_row(passes: Passes, plan: Plan, weights: Tensor, sampled: bool) -> tuple[int, Tensor]:
    """The row, and each client's distance from the middle, which is huge for NaN and inf.

    A sample of columns is cheap, but a client can look ordinary on any sample, so check the outcome. Judging by every
    column is slow, and no minority can fool it.
    """
    weights = weights[: len(plan.clients)]
    distances = passes.distances_from_middle(plan, weights, sampled).nan_to_num_(nan=1e308, posinf=1e307)
    return int(distances.where(weights > 0, torch.inf).argmin()), distances
