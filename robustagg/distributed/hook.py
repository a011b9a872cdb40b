"""The communication hook for DistributedDataParallel."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from robustagg.distributed.collectives import all_reduce_median
from robustagg.errors import TooFewUpdates


def median_hook(
    state: dist.ProcessGroup | Mapping[str, Any] | None, bucket: dist.GradBucket
) -> torch.futures.Future[Tensor]:
    """Take the geometric median of each bucket of gradients: `model.register_comm_hook(None, median_hook)`.

    If most ranks hold NaN or inf, the bucket becomes NaN on all of them, so that a gradient scaler skips the step.

    Args:
        state: None, the model's process group, or a dictionary of keyword arguments for `all_reduce_median`.
    """
    arguments: Any = state if isinstance(state, Mapping) else {"group": state}
    ranks, gradients = dist.get_world_size(arguments.get("group")), bucket.buffer()
    try:
        rejected = all_reduce_median(gradients, **arguments).rejected
    except TooFewUpdates as shortage:
        rejected = shortage.rejected
        if 2 * len(rejected) <= ranks:
            raise
    # Following the few finite ranks would hide the overflow, and hand the step to whoever corrupted them.
    if 2 * len(rejected) > ranks:
        gradients.fill_(torch.nan)
    future: torch.futures.Future[Tensor] = torch.futures.Future(devices=[] if gradients.is_cpu else [gradients.device])
    future.set_result(gradients)
    return future
