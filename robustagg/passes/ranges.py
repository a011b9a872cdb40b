"""The range of a tensor's values, and scaling that stays within a dtype's."""

import math

import numpy as np
import torch
from torch import Tensor


def value_range(tensor: Tensor) -> tuple[float, float]:
    """The least and the greatest value, which are NaN if any is."""
    # torch has no minimum for the wider unsigned types.
    least, most = (tensor.detach() if tensor.dtype.is_signed else tensor.cpu().double()).aminmax()
    return least.item(), most.item()


def is_finite(tensor: Tensor) -> bool:
    """The two ends show NaN and inf, where a mask would take a quarter of a model's memory."""
    return not tensor.numel() or all(map(math.isfinite, value_range(tensor)))


def times_power_of_two(values: Tensor, exponent: int) -> Tensor:
    """Exact scaling, in two steps because 2**exponent itself may be out of range."""
    return values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2) if exponent else values


def difference(values: Tensor, start: Tensor | None) -> Tensor:
    """values − start as a new tensor like `values`, with 0 wherever that overflows."""
    if start is not None:
        start = start.detach() if start.dtype == values.dtype else start.detach().cpu().to(values.dtype)
    if not values.is_cpu or values.dtype == torch.bfloat16:
        return (values if start is None else values - start.to(values.device)).nan_to_num(0, 0, 0)
    # NumPy wakes no threads, each of which a busy machine would keep waiting.
    with np.errstate(over="ignore", invalid="ignore"):
        result = np.asarray(values.numpy() - (0 if start is None else start.cpu().numpy()))
        return torch.from_numpy(result if np.isfinite(result.sum()) else np.nan_to_num(result, False, 0, 0, 0))
