"""Keep entries that look like variances positive, whatever they are called."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.solver.medians import coordinate_median

_TELLING = 16
"""Weights of both signs are hardly ever this many in a row without a negative one."""


def repair_variances(batch: UpdateBatch, outputs: Mapping[Key, Tensor]) -> list[Key]:
    """Undo the pull of a minority's negative values on entries that most nodes keep from being negative.

    Values that fell below half of both the old one and the coordinate-wise median become that median. Gives the keys.
    """
    repaired, weights = [], batch.shares
    for key, out in outputs.items():
        if out.dtype == torch.bfloat16 or not may_be_variance(old := _as_array(batch.origin.get(key)), out.numel()):
            continue
        values = out.numpy()
        fallen = values < (0 if old is None else old / 2)
        if not fallen.any():
            continue
        rows = [row for client in batch.clients if (row := _as_array(batch.sources[key][client])) is not None]
        signless = torch.tensor([not has_negative(row) for row in rows], device="cpu")
        if 2 * weights[signless].sum() > weights.sum() and (not signless.all() or has_negative(values)):
            medians = coordinate_median(torch.from_numpy(np.stack([row[fallen] for row in rows], dtype=float)), weights)
            low = values[fallen] < medians.numpy() / 2
            values[fallen] = np.where(low, medians.numpy(), values[fallen])
            repaired += [key] * bool(low.any())
    return repaired


def keep_positive(stepped: np.ndarray, median: np.ndarray, old: np.ndarray | None) -> np.ndarray:
    """Take back a server's step where it leads a likely variance to zero or below. Otherwise gives `stepped` itself."""
    if stepped.dtype.kind != "f" or not may_be_variance(old, median.size) or has_negative(median):
        return stepped
    crossed = (stepped <= 0) & (stepped < median)
    return np.where(crossed, median, stepped).astype(stepped.dtype) if crossed.any() else stepped


def may_be_variance(old: np.ndarray | None, size: int) -> bool:
    """By the model that was sent. A few zeros are more likely a fresh bias."""
    return size >= _TELLING if old is None else not has_negative(old) and (size >= _TELLING or bool(old.any()))


def has_negative(values: np.ndarray) -> bool:
    return bool(values.size) and (values.flat[:_TELLING].min() < 0 or values.min() < 0)


def _as_array(tensor: Tensor | None) -> np.ndarray | None:
    return None if tensor is None else (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
