"""The geometric median across the ranks of a `torch.distributed` process group."""

from robustagg.distributed.hook import median_hook
from robustagg.distributed.reduction import all_reduce_median
from robustagg.distributed.shards import aggregate_shards

__all__ = ["aggregate_shards", "all_reduce_median", "median_hook"]
