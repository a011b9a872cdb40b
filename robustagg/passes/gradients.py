"""The gradients that a median hands back to the clients, one entry at a time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from robustagg.passes.columns import BLOCK_ELEMENTS, Rows, allocate


def client_gradients(
    source: Rows, median: Tensor, common: Tensor, shares: Tensor, bends: Tensor
) -> list[Tensor | None]:
    """shares[i] × common − bends[i] × (update i − median). A stack gives one tensor, and a list one for each client."""
    dtype = torch.promote_types(median.dtype, torch.float32)
    median, common = (each.reshape(1, -1).to(dtype) for each in (median, common))
    a, b = (each.to(dtype).to(median.device)[:, None] for each in (shares, bends))

    def of_rows(rows: Tensor, first: int) -> Tensor:
        out = allocate(rows.shape, dtype, median.device)
        height = max(BLOCK_ELEMENTS // max(rows.shape[1], 1), 1)
        for top in range(0, len(rows), height):
            for left in range(0, rows.shape[1], BLOCK_ELEMENTS):
                some, run = slice(top, top + height), slice(left, left + BLOCK_ELEMENTS)
                place = torch.sub(median[:, run], rows[some, run].to(median), out=out[some, run])
                clients = slice(first + top, first + top + len(place))
                place.mul_(b[clients]).addcmul_(a[clients], common[:, run])
        # A rejected client may hold NaN, which no factor of 0 clears.
        out.index_fill_(0, ((a == 0) & (b == 0))[first : first + len(rows), 0].nonzero()[:, 0], 0)
        return out.to(rows)

    if isinstance(source, Tensor):
        return [of_rows(source, 0)]
    return [
        None if row is None else of_rows(row.reshape(1, -1), client).view(row.shape)
        for client, row in enumerate(source)
    ]


def median_gradients(source: Rows, median: Tensor, gradient: Tensor, voters: Sequence[int]) -> list[Tensor | None]:
    """For a coordinate-wise median: half to the nearest value at or below it, and half to the nearest at or above."""
    flat = median.reshape(-1)
    rows = [torch.zeros_like(flat) if row is None else row.reshape(-1).to(flat) for row in source]
    values, shares = torch.stack([rows[voter] for voter in voters]), flat.new_zeros(len(rows), len(flat))
    for gaps in (flat - values, values - flat):
        gaps = gaps.nan_to_num(0).where(gaps.nan_to_num(0) >= 0, torch.inf)
        nearest = gaps == gaps.amin(0)
        shares[list(voters)] += nearest / nearest.sum(0) / 2
    gradients = shares * gradient.reshape(-1)
    if isinstance(source, Tensor):
        return [gradients.to(source)]
    return [None if row is None else each.view(row.shape).to(row) for row, each in zip(source, gradients, strict=True)]
