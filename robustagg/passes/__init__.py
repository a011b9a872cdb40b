"""The passes over a round's updates: the only code that touches every parameter.

Think of the updates as an n × d matrix that is never stacked in memory. A *row* is one client's update, or an extra
vector such as the origin. A *column* is one parameter. An *entry* is one tensor of the model, such as a layer's
weights, and so a run of adjacent columns. A *pass* reads the whole matrix once.

Start with `interface.py`, whose class `Passes` lists the operations.

- `plan.py` says which rows a pass reads, around which centre and in which precision.
- `plain.py` does the operations in torch, on the blocks of columns that `columns.py` reads.
- `compiled.py` hands the heavy ones to `kernels.py`, whose inner loops are in `instructions.py` and `vectors.py`.
- `choice.py` reads a random sample of columns, and `gradients.py` writes the clients' gradients in a backward pass.
- `lazy.py` lets the kernels read an update by address, without a tensor for each entry.
- `tensors.py` and `forks.py` hold helpers for single tensors and for forked processes.
"""

from robustagg.passes.choice import Choice, Pick, Sample, pick_columns, read_picks
from robustagg.passes.forks import safe_after_fork
from robustagg.passes.gradients import client_gradients, median_gradients
from robustagg.passes.interface import SAMPLED_COLUMNS, Passes, Pool, Source, distances_from_middle
from robustagg.passes.lazy import LazyRows, LazyTensors
from robustagg.passes.plan import LARGEST_EXPONENT, ORIGIN, REFERENCE, RESULT, STEP, WORST_ROUNDING, Plan
from robustagg.passes.tensors import allocate, is_finite, times_power_of_two, value_range

__all__ = [
    "LARGEST_EXPONENT",
    "ORIGIN",
    "REFERENCE",
    "RESULT",
    "SAMPLED_COLUMNS",
    "STEP",
    "WORST_ROUNDING",
    "Choice",
    "LazyRows",
    "LazyTensors",
    "Passes",
    "Pick",
    "Plan",
    "Pool",
    "Sample",
    "Source",
    "allocate",
    "client_gradients",
    "distances_from_middle",
    "is_finite",
    "median_gradients",
    "pick_columns",
    "read_picks",
    "safe_after_fork",
    "times_power_of_two",
    "value_range",
]
