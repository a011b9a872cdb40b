"""Robust aggregation for Flower and PyTorch: the exact geometric median, and a reputation for each client.

Start with `geometric_median` or `aggregate`. The adapters are `robustagg.flower`, `robustagg.nvflare` and
`robustagg.distributed`, and `robustagg.experiments` compares defences under attack.
"""

from importlib import import_module
from types import ModuleType

from robustagg import _old_pickles  # noqa: F401  Importing it lets pickle find the classes of earlier releases.
from robustagg.aggregation import aggregate, geometric_median
from robustagg.defences.clipping import AdaptiveClipping
from robustagg.defences.filtering import SpectralFiltering
from robustagg.defences.mixing import Bucketing, NearestNeighborMixing
from robustagg.errors import ConvergenceWarning, RejectedUpdateWarning
from robustagg.report import Aggregation
from robustagg.reputation import Reputation

__version__ = "0.4.0"
__all__ = [
    "AdaptiveClipping",
    "Aggregation",
    "Bucketing",
    "ConvergenceWarning",
    "NearestNeighborMixing",
    "RejectedUpdateWarning",
    "Reputation",
    "SpectralFiltering",
    "aggregate",
    "geometric_median",
]


def __getattr__(name: str) -> ModuleType:
    """Load the adapters on first use, so that importing the package does not load Flower."""
    if name in ("distributed", "experiments", "flower", "nvflare"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
