"""Helpers for single tensors that may be very large, hold extreme values, or lie on a device with limits."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

_HUGE_PAGE_ELEMENTS = 1 << 20


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return an uninitialised tensor, as `torch.empty` does, but one that is faster to fill if it is large."""
    if device.type == "cpu":
        size = math.prod(shape)
        if size >= _HUGE_PAGE_ELEMENTS:
            # NumPy asks for huge pages, which more than halves the cost of first touching the memory.
            memory = torch.from_numpy(np.empty(size * dtype.itemsize, np.uint8))
            return memory.view(dtype).view(tuple(shape)).detach()
    return torch.empty(shape, dtype=dtype, device=device)


def value_range(tensor: Tensor) -> tuple[float, float]:
    """Return the least and the greatest value of a tensor that is not empty. Both are NaN if any value is."""
    # torch has no minimum for the wider unsigned types.
    comparable = tensor.detach() if tensor.dtype.is_signed else tensor.cpu().double()
    least, greatest = comparable.aminmax()
    return least.item(), greatest.item()


def is_finite(tensor: Tensor) -> bool:
    """Return whether a tensor is free of NaN and inf.

    The least and the greatest value show that. The mask from `torch.isfinite` would take a quarter of a model's memory.
    """
    if not tensor.numel():
        return True
    least, greatest = value_range(tensor)
    return math.isfinite(least) and math.isfinite(greatest)


def times_power_of_two(values: Tensor, exponent: int) -> Tensor:
    """Return values × 2**exponent, exactly. It multiplies twice, because 2**exponent itself may be out of range."""
    if not exponent:
        return values
    half = exponent // 2
    return values * 2.0**half * 2.0 ** (exponent - half)


@cache
def has_float64(device: torch.device) -> bool:
    """Return whether a device supports float64. Apple's GPUs do not, so work that needs it runs on the CPU."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def has_full_float32_matmul(device_type: str) -> bool:
    """Return False if torch's settings let it multiply float32 matrices in TF32 or bfloat16 on this type of device.

    The settings are only read. They are global, so changing them would affect other threads.
    """
    backend = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    # Only later versions of torch have a setting for each backend.
    matmul_settings = getattr(backend, "matmul", None)
    precision = getattr(matmul_settings, "fp32_precision", None)
    if not precision:
        precision = torch.get_float32_matmul_precision()
    return precision in ("none", "ieee", "highest")
