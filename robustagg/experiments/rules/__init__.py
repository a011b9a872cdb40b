"""Aggregation rules for experiments: ours, and those to compare it with.

A rule is called with an (n, d) tensor and f, the number of faulty clients that it should expect. Its own `f`, if
set, takes precedence.
"""

from robustagg.experiments.rules.clipping import CenteredClipping
from robustagg.experiments.rules.coordinates import CoordinateMedian, Mean, TrimmedMean
from robustagg.experiments.rules.geometric import GeometricMedian
from robustagg.experiments.rules.krum import Bulyan, Krum, MultiKrum
from robustagg.experiments.rules.spectral import CAF

__all__ = [
    "CAF",
    "Bulyan",
    "CenteredClipping",
    "CoordinateMedian",
    "GeometricMedian",
    "Krum",
    "Mean",
    "MultiKrum",
    "TrimmedMean",
]
