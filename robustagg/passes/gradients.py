"""The gradients that a median hands back to the clients' updates in a backward pass, one entry at a time.

Both functions take one entry of every client as `source`, and return a list with a gradient for each tensor in it. So
a stack of rows gives one gradient, and a list gives one for each client, or None where the client's tensor is None.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from robustagg.passes.columns import BLOCK_ELEMENTS, Rows
from robustagg.passes.tensors import allocate


def client_gradients(
    source: Rows, median: Tensor, common: Tensor, shares: Tensor, bends: Tensor
) -> list[Tensor | None]:
    """Return the clients' gradients under the geometric median: shares[i] × common − bends[i] × (update i − median).

    `geometry/derivative.py` derives the formula and computes its terms.

    Args:
        source: This entry of every client's update.
        median: This entry of the median.
        common: This entry of the vector that all the gradients have in common.
        shares: (clients,). How much of `common` each client gets.
        bends: (clients,). How much of its own offset from the median is taken away.
    """
    dtype = torch.promote_types(median.dtype, torch.float32)
    median = median.reshape(1, -1).to(dtype)
    common = common.reshape(1, -1).to(dtype)
    shares = shares.to(dtype).to(median.device)[:, None]
    bends = bends.to(dtype).to(median.device)[:, None]
    if isinstance(source, Tensor):
        return [_gradients_of_rows(source, median, common, shares, bends, first_client=0)]

    gradients: list[Tensor | None] = []
    for client, update in enumerate(source):
        if update is None:
            gradients.append(None)
            continue
        gradient = _gradients_of_rows(update.reshape(1, -1), median, common, shares, bends, first_client=client)
        gradients.append(gradient.view(update.shape))
    return gradients


def _gradients_of_rows(
    rows: Tensor, median: Tensor, common: Tensor, shares: Tensor, bends: Tensor, first_client: int
) -> Tensor:
    """Return the gradients of the (clients, size) updates `rows`, which belong to the clients from `first_client` on.

    `median` and `common` are (1, size). `shares` and `bends` are (all clients, 1). The work goes block by block, so
    that no temporary is as large as the updates.
    """
    count, size = rows.shape
    gradients = allocate(rows.shape, median.dtype, median.device)
    block_height = max(BLOCK_ELEMENTS // max(size, 1), 1)
    for top in range(0, count, block_height):
        bottom = min(top + block_height, count)
        clients = slice(first_client + top, first_client + bottom)
        for left in range(0, size, BLOCK_ELEMENTS):
            columns = slice(left, left + BLOCK_ELEMENTS)
            block = torch.sub(
                median[:, columns], rows[top:bottom, columns].to(median), out=gradients[top:bottom, columns]
            )
            block.mul_(bends[clients])
            block.addcmul_(shares[clients], common[:, columns])

    # A rejected client may hold NaN, which a factor of 0 does not clear.
    has_no_gradient = (shares == 0) & (bends == 0)
    rows_to_clear = has_no_gradient[first_client : first_client + count, 0].nonzero()[:, 0]
    gradients.index_fill_(0, rows_to_clear, 0)
    return gradients.to(rows)


def median_gradients(source: Rows, median: Tensor, gradient: Tensor, voters: Sequence[int]) -> list[Tensor | None]:
    """Return the clients' gradients under the coordinate-wise median.

    In each coordinate, half of the gradient goes to the nearest value at or below the median, and half to the nearest
    value at or above it. Clients with equal values share their half equally.

    Args:
        source: This entry of every client's update.
        median: This entry of the median.
        gradient: The gradient with respect to `median`.
        voters: The indices of the clients that the median was taken over.
    """
    median = median.reshape(-1)
    rows = [torch.zeros_like(median) if update is None else update.reshape(-1).to(median) for update in source]
    values = torch.stack([rows[voter] for voter in voters])

    shares = median.new_zeros(len(rows), len(median))
    for signed_gaps in (median - values, values - median):
        gaps = signed_gaps.nan_to_num(0)  # A value and a median that are both inf have no gap.
        gaps_on_this_side = gaps.where(gaps >= 0, torch.inf)
        is_nearest = gaps_on_this_side == gaps_on_this_side.amin(0)
        shares[list(voters)] += is_nearest / is_nearest.sum(0) / 2

    stacked = shares * gradient.reshape(-1)
    if isinstance(source, Tensor):
        return [stacked.to(source)]

    gradients: list[Tensor | None] = []
    for update, row in zip(source, stacked, strict=True):
        if update is None:
            gradients.append(None)
        else:
            gradients.append(row.view(update.shape).to(update))
    return gradients
