"""The constraint matrix A, in whichever form the user has it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustagg.errors import quote

_POWER_STEPS = 100
_LARGEST_FOR_SVD = 500


@dataclass(frozen=True)
class LinearOperator:
    """A matrix-free A."""

    forward: Callable[[Tensor], Tensor]
    """x to Ax."""
    adjoint: Callable[[Tensor], Tensor]
    """λ to Aᵀλ."""
    norm: float | None = None
    """A's largest singular value, or a bound above it. Power iteration estimates it if it is not given."""


def as_operator(matrix: Any, b: Tensor) -> LinearOperator:
    if isinstance(matrix, LinearOperator):
        return matrix
    if getattr(matrix, "shape", None) is None:
        matrix = as_real_tensor("A", matrix)
    if len(matrix.shape) != 2 or b.shape[:1] != (matrix.shape[0],):
        raise ValueError(f"A must have a row for each entry of b, got shapes {(*matrix.shape,)} and {(*b.shape,)}")
    if hasattr(matrix, "rmatvec") or hasattr(matrix, "tocsr"):
        transposed = matrix.T
        return LinearOperator(
            lambda x: torch.as_tensor(matrix @ x.cpu().numpy()).to(b),
            lambda multiplier: torch.as_tensor(transposed @ multiplier.cpu().numpy()).to(b),
        )
    matrix = as_real_tensor("A", matrix).to(b)
    if matrix.layout != torch.strided:
        matrix = matrix.to_sparse_coo().coalesce()
        return LinearOperator(matrix.matmul, matrix.T.coalesce().matmul)
    exact = min(matrix.shape) <= _LARGEST_FOR_SVD
    return LinearOperator(matrix.matmul, matrix.T.matmul, float(torch.linalg.matrix_norm(matrix, 2)) if exact else None)


def as_real_tensor(name: str, value: Any) -> Tensor:
    """Floats keep their width; anything else becomes float64."""
    try:
        tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, got {quote(value)}") from None
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got dtype {tensor.dtype}")
    if tensor.layout == torch.strided and not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but it holds NaN or inf")
    return tensor if tensor.is_floating_point() else tensor.double()


def squared_norm(operator: LinearOperator, like: Tensor) -> float:
    """The largest eigenvalue of AᵀA, for x shaped like `like`."""
    if operator.norm is not None:
        return operator.norm**2
    x = torch.randn(like.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(like)
    for _ in range(_POWER_STEPS):
        x = operator.adjoint(operator.forward(x / (float(x.norm()) or 1.0)))
    # Power iteration approaches from below, and too long a step diverges.
    return 1.05 * float(x.norm())
