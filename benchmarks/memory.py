"""Extra peak memory with 20 clients of 100 MB each, the output included."""

from collections.abc import Iterator

import robustagg
from benchmarks.measuring import Verdict, client_models, with_extra_memory
from benchmarks.strategies import FixedReplies
from robustagg.flower import FedGeometricMedian

_PARAMETERS = 25_000_000
_MODEL_BYTES = 4 * _PARAMETERS


def run() -> Iterator[Verdict]:
    """Measure the function and the Flower strategy, in copies of the model."""
    points = client_models(20, _PARAMETERS)
    replies = FixedReplies(points, {"weight": (_PARAMETERS,)}, batch_norm=False)
    # Libraries set up their own buffers on first use.
    robustagg.geometric_median(points[:, :200_000].contiguous())

    calls = {
        "geometric_median": lambda: robustagg.geometric_median([{"weight": row} for row in points]),
        "aggregate_train": replies.start_round(FedGeometricMedian()),
    }
    for name, call in calls.items():
        extra_bytes = with_extra_memory(call)[1]
        yield Verdict(f"{name}, 20 × 100 MB: extra model copies", extra_bytes / _MODEL_BYTES, limit=2, aim=1.1)
