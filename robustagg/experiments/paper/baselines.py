"""The decentralised methods that the paper compares with. Each yields the nodes' estimates, one row each."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from robustagg.solver.cloud import move_towards, row_norms


def subgradient(points: Tensor, laplacian: Tensor, step: float = 10.0) -> Iterator[Tensor]:
    """DSM. The paper states no decay, but without one the error stalls, so the step here is α/√t."""
    x = points
    for iteration in itertools.count(1):
        offsets = x - points
        directions = (offsets / row_norms(offsets, keepdim=True)).nan_to_num_(0.0)
        x = torch.addmm(x, laplacian, x, alpha=-1).sub_(directions, alpha=step / math.sqrt(iteration))
        yield x


def p_extra(points: Tensor, laplacian: Tensor, step: float, start: Tensor | None = None) -> Iterator[Tensor]:
    x = points if start is None else start
    correction = torch.zeros_like(points)
    while True:
        # The published recursion, summed: h = Wx − ½ Σ (I − W) x over the earlier iterates.
        disagreement = laplacian @ x
        x = move_towards(x - disagreement - correction, points, step)
        correction.add_(disagreement, alpha=0.5)
        yield x


def jacobi_admm(points: Tensor, laplacian: Tensor) -> Iterator[Tensor]:
    """All nodes step at once on the augmented Lagrangian, with penalty 1 and proximal weight 2σ_max(A)."""
    weight = 2 * float(torch.linalg.eigvalsh(laplacian)[-1])
    x, violation, multiplier = points, laplacian @ points, torch.zeros_like(points)
    while True:
        x = move_towards(torch.addmm(x, laplacian, multiplier + violation, alpha=-1 / weight), points, 1 / weight)
        violation = laplacian @ x
        multiplier += violation
        yield x
