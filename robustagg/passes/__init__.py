"""The only code that touches every parameter."""

from robustagg.passes.columns import has_float64
from robustagg.passes.forks import safe_after_fork
from robustagg.passes.interface import Passes, Pool, Source
from robustagg.passes.plan import LARGEST_EXPONENT, ORIGIN, STEP, WORST_ROUNDING, Plan
from robustagg.passes.ranges import difference, is_finite, times_power_of_two, value_range

__all__ = [
    "LARGEST_EXPONENT",
    "ORIGIN",
    "STEP",
    "WORST_ROUNDING",
    "Passes",
    "Plan",
    "Pool",
    "Source",
    "difference",
    "has_float64",
    "is_finite",
    "safe_after_fork",
    "times_power_of_two",
    "value_range",
]
