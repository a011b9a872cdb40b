"""Choose the client that the others are measured from: the one nearest to the coordinate-wise median."""

from collections.abc import Iterable

import torch
from torch import Tensor

from robustagg.updates.columns import Columns
from robustagg.updates.statistics import coordinate_median

_SAMPLED_COLUMNS = 48
_SORTED_ELEMENTS = 1 << 18


def guess_centre(columns: Columns, weights: Tensor) -> tuple[int, Tensor]:
    """Judge by a few columns, and give each row's distance on them too, which is huge for NaN and inf.

    It is cheap, but a client can look ordinary on any sample, so check the outcome.
    """
    distances = _distances_from_middle(columns, [columns.sample(_SAMPLED_COLUMNS)], weights)
    return _nearest(distances, weights), distances


def find_centre(columns: Columns, weights: Tensor) -> int:
    """Judge by every column, which is slow and which no minority can fool."""
    blocks = (values for _, values in columns.read(torch.float64, _SORTED_ELEMENTS))
    return _nearest(_distances_from_middle(columns, blocks, weights), weights)


def _distances_from_middle(columns: Columns, blocks: Iterable[Tensor], weights: Tensor) -> Tensor:
    lightest, heaviest = (float(end) for end in weights.aminmax())
    distances = torch.zeros(columns.rows, dtype=torch.float64, device=columns.device)
    for values in blocks:
        middle = values.nanmedian(0).values if lightest == heaviest else coordinate_median(values, weights)
        # Absolute values, since squares would overflow or vanish at scales that the updates may have.
        distances += torch.linalg.vector_norm(values - middle, ord=1, dim=1)
    return columns.shards.sum(distances).nan_to_num_(nan=1e308, posinf=1e307)


def _nearest(distances: Tensor, weights: Tensor) -> int:
    return int(distances.where(weights > 0, torch.inf).argmin())
