"""Entries that take the coordinate-wise median, because a bound on the total error cannot keep a variance positive."""

from collections.abc import Collection, Mapping

from robustagg.errors import quote
from robustagg.inputs.containers import Key
from robustagg.inputs.layout import Slot

_NAMES = {"running_mean", "running_var", "moving_mean", "moving_variance"}


def statistic_keys(slots: Mapping[Key, Slot | None], chosen: Collection[str | int] | None) -> frozenset[Key]:
    """Integer and bool entries, and either the chosen ones or those that look like BatchNorm's."""
    keys = list(slots)
    found = frozenset(key for key, slot in slots.items() if slot and not slot.dtype.is_floating_point)
    if chosen is not None:
        return found.union(*(_find(choice, keys) for choice in chosen))
    if all(str(key) == str(position) for position, key in enumerate(keys)):
        return found | {keys[position] for position in _before_counters(list(slots.values()))}
    return found | {key for key in keys if _last_name(key) in _NAMES}


def _last_name(key: Key) -> str:
    """`running_var` from torch's `bn1.running_var`, and `moving_mean` from Keras's `bn/moving_mean:0`."""
    return str(key).replace("/", ".").rpartition(".")[2].partition(":")[0]


def _find(choice: str | int, keys: list[Key]) -> list[Key]:
    if isinstance(choice, str):
        matches = [choice] if choice in keys else [key for key in keys if _last_name(key) == choice]
    else:
        matches = [keys[choice]] if -len(keys) <= choice < len(keys) else []
    if not matches:
        raise ValueError(
            f"coordinatewise must hold keys or positions of the {len(keys)} entries {quote(keys, 200)}, got {choice!r}"
        )
    return list(matches)


def _before_counters(slots: list[Slot | None]) -> list[int]:
    """In a state dict without its names, BatchNorm's mean and variance are the two vectors before a 0-d integer."""
    positions = []
    for position, (mean, variance, counter) in enumerate(zip(slots, slots[1:], slots[2:], strict=False)):
        is_counter = counter and counter.shape == () and not counter.dtype.is_floating_point
        if is_counter and mean and variance and len(mean.shape) == 1 and mean.shape == variance.shape:
            positions += [position, position + 1]
    return positions
