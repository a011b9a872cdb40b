"""Conversion of the constraint matrix A, in whichever form the user has it, to a pair of functions on tensors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustagg.errors import quote

_LARGEST_FOR_SVD = 500
"""A dense matrix has its norm computed exactly if its shorter side is no longer than this."""
_POWER_ITERATIONS = 100
_POWER_ITERATION_MARGIN = 1.05
"""Power iteration approaches the norm from below, and too low a norm gives steps so long that the solver diverges."""


@dataclass(frozen=True)
class LinearOperator:
    """A constraint matrix A for `solve` that is given only by its products with vectors.

    Args:
        forward: Maps a tensor x to Ax.
        adjoint: Maps a tensor λ, shaped like b, to Aᵀλ.
        norm: A's largest singular value, or an upper bound on it. By default it is estimated by power iteration.

    Example:
        The constraint that the three entries of x have a given sum:

        >>> A = LinearOperator(forward=lambda x: x.sum(0, keepdim=True), adjoint=lambda y: y.expand(3), norm=3**0.5)
    """

    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    norm: float | None = None


def as_operator(matrix: Any, b: Tensor) -> LinearOperator:
    """Return any form of A that `solve` accepts as a `LinearOperator`. Matrices take the dtype and device of `b`."""
    if isinstance(matrix, LinearOperator):
        return matrix
    if getattr(matrix, "shape", None) is None:
        matrix = as_real_tensor("A", matrix)
    if len(matrix.shape) != 2 or b.shape[:1] != (matrix.shape[0],):
        shapes = f"{tuple(matrix.shape)} and {tuple(b.shape)}"
        raise ValueError(f"A must have a row for each entry of b, got shapes {shapes}")

    is_from_scipy = hasattr(matrix, "rmatvec") or hasattr(matrix, "tocsr")
    if is_from_scipy:
        return _scipy_operator(matrix, b)
    return _torch_operator(as_real_tensor("A", matrix).to(b))


def _scipy_operator(matrix: Any, b: Tensor) -> LinearOperator:
    transposed = matrix.T
    return LinearOperator(
        forward=lambda x: torch.as_tensor(matrix @ x.cpu().numpy()).to(b),
        adjoint=lambda multiplier: torch.as_tensor(transposed @ multiplier.cpu().numpy()).to(b),
    )


def _torch_operator(matrix: Tensor) -> LinearOperator:
    if matrix.layout != torch.strided:
        sparse = matrix.to_sparse_coo().coalesce()
        return LinearOperator(sparse.matmul, sparse.T.coalesce().matmul)

    norm = None
    if min(matrix.shape) <= _LARGEST_FOR_SVD:
        norm = float(torch.linalg.matrix_norm(matrix, 2))
    return LinearOperator(matrix.matmul, matrix.T.matmul, norm)


def as_real_tensor(name: str, value: Any) -> Tensor:
    """Return the argument called `name` as a floating-point tensor. Floats keep their dtype; others become float64.

    Raises:
        TypeError: If it is not an array of real numbers.
        ValueError: If it is dense and holds NaN or inf.
    """
    try:
        tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, got {quote(value)}") from None
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got dtype {tensor.dtype}")
    if tensor.layout == torch.strided and not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but it holds NaN or inf")
    if tensor.is_floating_point():
        return tensor
    return tensor.double()


def squared_norm(operator: LinearOperator, like: Tensor) -> float:
    """Return the largest eigenvalue of AᵀA, or an estimate meant to lie just above it. x is shaped like `like`."""
    if operator.norm is not None:
        return operator.norm**2

    generator = torch.Generator().manual_seed(0)
    x = torch.randn(like.shape, generator=generator, device="cpu").to(like)
    for _ in range(_POWER_ITERATIONS):
        length = float(x.norm()) or 1.0  # If A is zero, so is x.
        x = operator.adjoint(operator.forward(x / length))
    return _POWER_ITERATION_MARGIN * float(x.norm())
