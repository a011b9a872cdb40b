"""Check the arguments that hold one item for each client: `weights` and `ids`."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustagg.errors import UnusableUpdate, quote
from robustagg.inputs.arrays import read_array, to_plain_tensor

_NOT_SEQUENCES = (Mapping, set, str, bytes)
"""These can be iterated over, but what comes out is not one item for each client, in order."""


def read_weights(weights: Any, count: int) -> Tensor:
    """Check the caller's weights.

    Args:
        weights: A tensor or any sequence of real numbers, or None for equal weights.
        count: The number of clients.

    Returns:
        A float64 tensor of shape (count,), on the CPU. It is not normalised.

    Raises:
        TypeError: If they are not a sequence of real numbers.
        ValueError: If there are not `count` of them, if one is negative or not finite, or if all are zero.
    """
    if weights is None:
        return torch.ones(count, dtype=torch.float64, device="cpu")
    if isinstance(weights, Tensor):
        weights = _as_plain_tensor(weights)
    try:
        values = _as_float64(weights)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise TypeError(f"weights must be a sequence of real numbers, got {quote(weights)}") from None
    if values.shape != (count,):
        shape = tuple(values.shape)
        raise ValueError(f"weights must hold one number for each of the {count} updates, got shape {shape}")
    is_invalid = ~values.isfinite() | (values < 0)
    if is_invalid.any():
        index = int(is_invalid.nonzero()[0])
        raise ValueError(f"weights must be finite and not negative, got weights[{index}] = {float(values[index])}")
    if not values.any():
        raise ValueError(f"weights must not all be zero, got {count} zeros")
    return values


def read_ids(ids: Any, count: int) -> list[Hashable] | None:
    """Check the caller's client ids.

    Args:
        ids: A sequence of hashable values, or None.
        count: The number of clients.

    Returns:
        The ids, with tensors and NumPy scalars turned into Python values. None if `ids` is None.

    Raises:
        TypeError: If they are not a sequence of hashable values.
        ValueError: If there are not `count` of them, or one is repeated.
    """
    if ids is None:
        return None
    try:
        client_ids = _as_python_values(ids)
        occurrences = Counter(client_ids)
    except (TypeError, RuntimeError):
        message = f"ids must be a sequence of hashable values, such as numbers or names, got {quote(ids)}"
        raise TypeError(message) from None
    rule = f"ids must hold a different id for each of the {count} updates"
    for client_id, times in occurrences.items():
        if times > 1:
            raise ValueError(f"{rule}, got {quote(client_id)} more than once")
    if len(client_ids) != count:
        raise ValueError(f"{rule}, got {len(client_ids)}")
    return client_ids


def _as_plain_tensor(weights: Tensor) -> Tensor:
    """Return the values of a sparse, masked or otherwise unusual tensor as a dense one."""
    try:
        tensor, spec = read_array(weights)
        if spec.is_complex:
            return weights
        return to_plain_tensor(tensor, spec)
    except UnusableUpdate as fault:
        raise TypeError(f"weights must be a sequence of real numbers, but this tensor {fault}") from None


def _as_float64(weights: Any) -> Tensor:
    if isinstance(weights, Tensor) and not weights.is_complex():
        return weights.detach().to("cpu", torch.float64)
    if isinstance(weights, _NOT_SEQUENCES):
        raise TypeError
    return torch.tensor([_as_float(weight) for weight in weights], dtype=torch.float64, device="cpu")


def _as_float(weight: Any) -> float:
    if isinstance(weight, str | bytes | complex):  # `float` would parse text, and drop an imaginary part of NumPy's.
        raise TypeError
    if isinstance(weight, Tensor):
        weight = weight.detach()
    return float(weight)


def _as_python_values(ids: Any) -> list[Hashable]:
    if isinstance(ids, _NOT_SEQUENCES):
        raise TypeError
    values = []
    for client_id in ids:
        if isinstance(client_id, Tensor | np.generic):
            # A tensor's hash is its address, so it would be a new client in every round.
            client_id = client_id.item()
        values.append(client_id)
    return values
