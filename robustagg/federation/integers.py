"""Models that travel as integers. They are averaged as floats, and rounded back."""

from collections.abc import Collection, Mapping

import numpy as np
import torch
from torch import Tensor

from robustagg.inputs.containers import Key
from robustagg.inputs.layout import TensorSpecs


def integer_parameters(specs: TensorSpecs) -> set[Key]:
    """Arrays of integers that are most of the model's numbers are the model. Others count or index something."""
    sizes = {key: spec.size for key, spec in specs.items() if spec}
    whole = {
        key
        for key, spec in specs.items()
        if spec and spec.size > 1 and not spec.dtype.is_floating_point and spec.dtype != torch.bool
    }
    return whole if 2 * sum(sizes[key] for key in whole) > sum(sizes.values()) else set()


def widened(outputs: Mapping[Key, Tensor], statistics: Collection[Key]) -> dict[Key, Tensor]:
    """Floats to work in, for the parameters that are integers."""
    return {
        key: torch.empty_like(out, dtype=torch.float32 if out.itemsize <= 2 else torch.float64)
        for key, out in outputs.items()
        if key not in statistics and not out.is_floating_point()
    }


def round_fairly(values: np.ndarray, dtype: np.dtype, seed: int) -> np.ndarray:
    """Up or down at random, so that steps of less than half a unit add up too. Whole numbers stay as they are."""
    limits, below = np.iinfo(dtype), np.floor(values)
    rounded = below + (np.random.default_rng(abs(seed)).random(values.shape, np.float32) < values - below)
    # The widest types' upper limits are no floats, and the nearest lies beyond them.
    highest = limits.max if limits.bits < 64 else np.nextafter(limits.max, 0)
    return np.asarray(rounded.clip(limits.min, highest)).astype(dtype)
