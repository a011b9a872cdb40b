"""The only code that touches every parameter."""

from robustagg.passes.columns import allocate
from robustagg.passes.forks import safe_after_fork
from robustagg.passes.gradients import client_gradients, median_gradients
from robustagg.passes.interface import SAMPLED_COLUMNS, Passes, Pool, Source, distances_from_middle
from robustagg.passes.plan import LARGEST_EXPONENT, ORIGIN, STEP, WORST_ROUNDING, Plan
from robustagg.passes.ranges import difference, is_finite, times_power_of_two, value_range

__all__ = [
    "LARGEST_EXPONENT",
    "ORIGIN",
    "SAMPLED_COLUMNS",
    "STEP",
    "WORST_ROUNDING",
    "Passes",
    "Plan",
    "Pool",
    "Source",
    "allocate",
    "client_gradients",
    "difference",
    "distances_from_middle",
    "is_finite",
    "median_gradients",
    "safe_after_fork",
    "times_power_of_two",
    "value_range",
]
