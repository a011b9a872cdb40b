"""The geometric median across the ranks of a `torch.distributed` process group."""

from robustagg.distributed.collectives import aggregate_shards, all_reduce_median
from robustagg.distributed.hook import median_hook

__all__ = ["aggregate_shards", "all_reduce_median", "median_hook"]
