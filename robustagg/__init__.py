"""The exact geometric median for Flower and PyTorch."""

from robustagg.errors import ConvergenceWarning, RejectedUpdateWarning
from robustagg.functions import aggregate, geometric_median
from robustagg.preaggregation import AdaptiveClipping, Bucketing, NearestNeighborMixing, SpectralFiltering
from robustagg.report import Aggregation

__version__ = "0.1.0"
__all__ = [
    "AdaptiveClipping",
    "Aggregation",
    "Bucketing",
    "ConvergenceWarning",
    "NearestNeighborMixing",
    "RejectedUpdateWarning",
    "SpectralFiltering",
    "aggregate",
    "geometric_median",
]
