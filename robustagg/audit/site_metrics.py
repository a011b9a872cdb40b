"""The metrics that the nodes report about themselves, such as their accuracy: which are kept, and under what names.

They are claims. Nothing here steers the model, and no node can make the trail grow by more than a bounded amount.
"""

import re
from collections.abc import Mapping
from typing import Literal

from robustagg.errors import finite_number

Stage = Literal["train", "evaluate"]
Kind = Literal["accuracy", "loss"]

MOST_PER_STAGE = 16
LONGEST_NAME = 64
_LARGEST_VALUE = 1e30
"""A larger value is kept as this, so that no sum of such values overflows."""
_ACCURACY = re.compile(r"accuracy|(?<![a-z])acc(?![a-z])", re.IGNORECASE)


def for_trail(stage: Stage, reported: Mapping[str, object]) -> dict[str, float]:
    """Return a reply's single, finite numbers, under names such as "evaluate/accuracy".

    If there are too many, accuracies and losses are kept first, and then those with the shortest names.
    """
    values = {}
    for name, value in reported.items():
        number = bounded_number(value)
        if number is not None and isinstance(name, str) and len(name) <= LONGEST_NAME:
            values[name] = number
    names = sorted(values, key=lambda name: (kind_of(name) is None, len(name), name))
    return {f"{stage}/{name}": float(f"{values[name]:.6g}") for name in names[:MOST_PER_STAGE]}


def bounded_number(value: object) -> float | None:
    """Return a finite real number as a float of bounded size, and None for anything else."""
    number = finite_number(value)
    if number is None:
        return None
    return max(-_LARGEST_VALUE, min(number, _LARGEST_VALUE))


def kind_of(name: str) -> Kind | None:
    """Tell from a metric's name whether it is an accuracy or a loss. Of any other, the better direction is unknown."""
    if _ACCURACY.search(name):
        return "accuracy"
    if "loss" in name.casefold():
        return "loss"
    return None
