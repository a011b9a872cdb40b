"""The geometric median across the ranks of a `torch.distributed` process group.

- `all_reduce_median`: each rank is a client, and holds its own whole tensor.
- `median_hook`: the same for the gradients of `DistributedDataParallel`.
- `aggregate_shards`: each rank holds a part of every client's update.

These protect against corrupted values. They do not protect against a rank that breaks the protocol.
"""

from robustagg.distributed.hook import median_hook
from robustagg.distributed.reduction import all_reduce_median
from robustagg.distributed.shards import aggregate_shards

__all__ = ["aggregate_shards", "all_reduce_median", "median_hook"]
