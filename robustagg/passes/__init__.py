"""The only code that touches every parameter."""

from robustagg.passes.differences import times_power_of_two
from robustagg.passes.flat import is_finite, value_range
from robustagg.passes.interface import Passes, Pool, Source
from robustagg.passes.plan import LARGEST_EXPONENT, ORIGIN, WORST_ROUNDING, Plan

__all__ = [
    "LARGEST_EXPONENT",
    "ORIGIN",
    "WORST_ROUNDING",
    "Passes",
    "Plan",
    "Pool",
    "Source",
    "is_finite",
    "times_power_of_two",
    "value_range",
]
