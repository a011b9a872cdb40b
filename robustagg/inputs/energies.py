"""Estimate, for each entry, how far the clients disagree in it and how far they move it.

An entry's *spread* is the clients' median distance from their coordinate-wise median in that entry. Its *energy* is the
square of that, so that the energies of several entries add up. Its *step* is the length of that coordinate-wise median,
from where the clients started. All are medians, which a minority cannot move beyond the honest clients' own range. They
are estimated from a sample of each entry, and not by a pass over the model.
"""

import math
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.passes import Pick, read_picks
from robustagg.solver.medians import coordinate_median, upper_median

LEAST_SPREAD = 1 / 3
"""As a share of the updates' median length in the entry. See `measure_entries`."""

_VECTOR_COLUMNS = 2048
"""Most vectors are read whole, since the variance of a single raw feature can be all that matters."""
_MATRIX_COLUMNS = 128
_FEWEST_COLUMNS = 16
_CLIENTS_AT_FULL_SAMPLE = 32


class EntryEnergies(NamedTuple):
    """What was measured of some entries. Each array has one number for each of `keys`.

    Attributes:
        keys: The entries.
        sizes: How many values they have.
        energies: In the square of `unit`.
        squared_steps: Likewise. They are 0 where it is not known where the clients started.
        are_trained: False where most clients agree exactly, as in a frozen layer.
        unit: A length that keeps the squares within range.
    """

    keys: Sequence[Key]
    sizes: np.ndarray
    energies: np.ndarray
    squared_steps: np.ndarray
    are_trained: np.ndarray
    unit: float


@np.errstate(all="ignore")
def measure_entries(batch: UpdateBatch, keys: Sequence[Key], from_zero: bool) -> EntryEnergies:
    """Measure entries that are not empty. With `from_zero`, the updates start from zero where the origin is missing.

    Where it is known how far the clients moved, a spread or a step counts as at least a part of that. Otherwise a large
    minority could make any entry's spread vanish by copying an honest client there, and its step by standing still.
    """
    picks = [_pick(batch, key, position) for position, key in enumerate(keys)]
    sources = [[batch.sources[key][index] for index in batch.usable_indices] for key in keys]
    origins = [batch.origin.get(key) for key in keys]
    updates = read_picks(picks, sources, origins, len(batch.usable_indices), np.float64)
    unit = upper_median(abs(updates).max(axis=1), batch.usable_weights.numpy()) or 1.0
    updates /= unit
    starts = np.cumsum([0] + [len(pick.columns) for pick in picks[:-1]])

    def over_clients(rows: np.ndarray) -> np.ndarray:
        return coordinate_median(torch.from_numpy(rows), batch.usable_weights).numpy()

    median = over_clients(updates)
    squared_spreads = over_clients(np.add.reduceat((updates - median) ** 2, starts, axis=1))
    has_start = [from_zero or origin is not None for origin in origins]
    squared_lengths = over_clients(np.add.reduceat(updates**2, starts, axis=1)) * has_start
    squared_steps = np.add.reduceat(median**2, starts) * has_start
    least = LEAST_SPREAD**2 * squared_lengths
    return EntryEnergies(
        keys=keys,
        sizes=np.array([batch.spec_of(key).size for key in keys]),
        energies=np.maximum(squared_spreads, least),
        squared_steps=np.maximum(squared_steps, least),
        are_trained=squared_spreads > 0,
        unit=unit,
    )


@np.errstate(all="ignore")
def share_of_length(batch: UpdateBatch, keys: Collection[Key]) -> float:
    """Estimate the length of a typical update in these parameters, as a share of its length in all parameters."""
    parameters = [key for key in batch.parameter_shapes() if batch.spec_of(key).size]
    measured = measure_entries(batch, parameters, from_zero=True)
    squares = measured.energies + measured.squared_steps
    is_chosen = [key in keys for key in parameters]
    share = np.sqrt(squares[is_chosen].sum() / squares.sum())
    return float(np.nan_to_num(share, nan=1))


def merge_energies(parts: Sequence[EntryEnergies]) -> EntryEnergies:
    """Join what several processes measured. Entries with the same key are taken for the parts of one entry."""
    all_keys = [key for part in parts for key in part.keys]
    position_of = {key: position for position, key in enumerate(dict.fromkeys(all_keys))}
    positions = [position_of[key] for key in all_keys]

    def total(values: list[np.ndarray]) -> np.ndarray:
        return np.bincount(positions, np.concatenate(values))

    unit = max(part.unit for part in parts)
    return EntryEnergies(
        keys=list(position_of),
        sizes=total([part.sizes for part in parts]),
        energies=total([part.energies * (part.unit / unit) ** 2 for part in parts]),
        squared_steps=total([part.squared_steps * (part.unit / unit) ** 2 for part in parts]),
        are_trained=total([part.are_trained for part in parts]) > 0,
        unit=unit,
    )


def _pick(batch: UpdateBatch, key: Key, position: int) -> Pick:
    """Return a sample of an entry's values, weighted to stand for all that this process holds of it."""
    spec = batch.spec_of(key)
    num_clients = len(batch.usable_indices)
    count = _VECTOR_COLUMNS if spec.is_vector else _MATRIX_COLUMNS
    if num_clients > _CLIENTS_AT_FULL_SAMPLE:
        count = max(count * _CLIENTS_AT_FULL_SAMPLE // num_clients, _FEWEST_COLUMNS)
    columns = sampled_positions(spec.size, min(count, spec.size))
    return Pick(position, columns, weight=math.sqrt(spec.size / len(columns)))


@lru_cache(maxsize=256)
def sampled_positions(size: int, count: int) -> np.ndarray:
    """Return `count` random positions below `size`, in ascending order. They are the same in every call."""
    return np.sort(np.random.default_rng(0).choice(size, count, replace=False))
