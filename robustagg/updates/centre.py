"""Choose the client that the others are measured from: the one nearest to the coordinate-wise median."""

from collections.abc import Iterable

import torch
from torch import Tensor

from robustagg.updates.columns import Columns
from robustagg.updates.statistics import coordinate_median

_SAMPLED_COLUMNS = 48
_SORTED_ELEMENTS = 1 << 18


def guess_centre(columns: Columns, weights: Tensor) -> int:
    """Judge by a few columns. It is cheap, but a client can look ordinary on any sample, so check the outcome."""
    return _most_central(columns, [columns.sample(_SAMPLED_COLUMNS)], weights)


def find_centre(columns: Columns, weights: Tensor) -> int:
    """Judge by every column, which is slow and which no minority can fool."""
    return _most_central(columns, (values for _, values in columns.read(torch.float64, _SORTED_ELEMENTS)), weights)


def _most_central(columns: Columns, blocks: Iterable[Tensor], weights: Tensor) -> int:
    lightest, heaviest = (float(end) for end in weights.aminmax())
    distances = torch.zeros(columns.rows, dtype=torch.float64, device=columns.device)
    for values in blocks:
        middle = values.nanmedian(0).values if lightest == heaviest else coordinate_median(values, weights)
        # Absolute values, since squares would overflow or vanish at scales that the updates may have.
        distances += torch.linalg.vector_norm(values - middle, ord=1, dim=1)
    distances = columns.shards.sum(distances).nan_to_num_(nan=1e308, posinf=1e307)
    if lightest == 0:
        distances[weights == 0] = torch.inf
    return int(distances.argmin())
