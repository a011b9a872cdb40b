"""The decentralised methods for the geometric median that the paper compares its own with.

Each method takes the nodes' `points`, of shape (n, d), and the network's `laplacian`, of shape (n, n). That is the
paper's A = I − W, where W is the mixing matrix. After each iteration, without end, the method yields the nodes'
estimates of the median, of shape (n, d).
"""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from robustagg.solver.objective import move_towards, row_norms


def subgradient(points: Tensor, laplacian: Tensor, step: float = 10.0) -> Iterator[Tensor]:
    """Yield the iterates of the decentralised subgradient method (DSM).

    Iteration t has a step size of `step` / √t. The paper states no decay, but without one the error stalls.
    """
    x = points
    for iteration in itertools.count(1):
        offsets = x - points
        subgradients = offsets / row_norms(offsets, keepdim=True)
        subgradients.nan_to_num_(0.0)  # A node that sits on its own point gave 0 / 0.
        mixed = torch.addmm(x, laplacian, x, alpha=-1)  # Wx = x − Ax.
        x = mixed.sub_(subgradients, alpha=step / math.sqrt(iteration))
        yield x


def p_extra(points: Tensor, laplacian: Tensor, step: float, start: Tensor | None = None) -> Iterator[Tensor]:
    """Yield the iterates of P-EXTRA with a fixed step size, from `start` or, by default, from the nodes' own points.

    This is the published recursion, summed over the iterations. Each iterate is then the proximal map of
    Wx − ½ Σ (I − W) x′, where x is the latest iterate and the sum runs over the iterates x′ before it.
    """
    x = points
    if start is not None:
        x = start
    correction = torch.zeros_like(points)
    while True:
        disagreement = laplacian @ x
        x = move_towards(x - disagreement - correction, points, step)
        correction.add_(disagreement, alpha=0.5)
        yield x


def jacobi_admm(points: Tensor, laplacian: Tensor) -> Iterator[Tensor]:
    """Yield the iterates of Jacobi-proximal ADMM, in which all nodes step at once on the augmented Lagrangian.

    The penalty is 1, and the proximal weight is 2σ_max(A).
    """
    largest_eigenvalue = float(torch.linalg.eigvalsh(laplacian)[-1])
    proximal_weight = 2 * largest_eigenvalue
    step = 1 / proximal_weight

    x = points
    violation = laplacian @ x
    multiplier = torch.zeros_like(points)
    while True:
        after_gradient_step = torch.addmm(x, laplacian, multiplier + violation, alpha=-step)
        x = move_towards(after_gradient_step, points, step)
        violation = laplacian @ x
        multiplier += violation
        yield x
