"""Find the dominant entries: a few small ones that dwarf the rest of the model in every distance.

They are nearly always statistics under names that `statistics.py` does not know, such as a running variance of raw
features. Beside them, a client can do as it likes to the weights and still look ordinary.

An entry's *spread* is the clients' median distance from their coordinate-wise median in that entry. Its *energy* is the
square of that, so that the energies of several entries add up. Both are medians, which a minority cannot move beyond
the honest clients' own range. They are estimated from a sample of each entry, and not by a pass over the model.

An entry's *step* is the length of that coordinate-wise median, from where the clients started. A reputation goes by
directions too, so it is also blinded by entries that dwarf the rest in their step, however well the clients agree
there. A client that reverses everything else then still points the same way as the others.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.inputs.statistics import has_parameter_name
from robustagg.passes import Pick, read_picks
from robustagg.solver.medians import coordinate_median, upper_median


class _Bar(NamedTuple):
    """What it takes for entries to be dominant.

    Attributes:
        lead: How many times the spread of the rest of the model they must have.
        share: The largest share of the trained parameters that they may be.
    """

    lead: float
    share: float


# Training alone often leaves most of the disagreement in the last layer, and above all in its bias. So the more an
# entry is shaped like those, the higher is its bar.
_VECTOR = _Bar(lead=2, share=0.5)
_MATRIX_OR_SCALAR = _Bar(lead=10, share=0.1)
_BIAS = _Bar(lead=100, share=0.1)

_STANDS_OUT = 30
"""A dominant entry has at least this many times a typical parameter's energy in each of its values."""
_LEAST_SPREAD = 1 / 3
"""As a share of the updates' median length in the entry. See `_measure`."""
_HARMLESS = 0.1
"""Entries that together have no more than this share of the rest's energy hide nothing."""
_FEWEST_CLIENTS = 3
_FEWEST_ENTRIES = 3
_FEWEST_PARAMETERS = 32

_VECTOR_COLUMNS = 2048
"""Most vectors are read whole, since the variance of a single raw feature can be all that matters."""
_MATRIX_COLUMNS = 128
_FEWEST_COLUMNS = 16
_CLIENTS_AT_FULL_SAMPLE = 32
_MANY_ENTRIES = 128
_PROBED_ENTRIES = 15


class _Measured(NamedTuple):
    """Some entries' energies.

    Attributes:
        energies: (entries,). In the square of `unit`.
        squared_steps: (entries,). Likewise. They are 0 where it is not known where the clients started.
        are_trained: (entries,). False where most clients agree exactly, as in a frozen layer.
        unit: A length that keeps the squares within range.
    """

    energies: np.ndarray
    squared_steps: np.ndarray
    are_trained: np.ndarray
    unit: float


def find_dominant(batch: UpdateBatch, keys: Sequence[Key], distances: np.ndarray, has_reputation: bool) -> list[Key]:
    """Return the dominant entries among the parameters that shared a median, in the model's order.

    Args:
        batch: The updates, in which those with NaN or inf are rejected.
        keys: The parameters.
        distances: (batch.num_clients,). Each client's distance from the aggregate.
        has_reputation: Whether steps count too. The updates then start from zero in the entries that the origin lacks.
    """
    if len(keys) < _FEWEST_ENTRIES or all(map(has_parameter_name, keys)):
        return []
    if np.count_nonzero(batch.usable_weights.numpy()) < _FEWEST_CLIENTS:
        return []
    if len(keys) > _MANY_ENTRIES and _is_spread_evenly(batch, keys, distances):
        return []
    if _are_unknown_entries_small(batch, keys, distances, has_reputation):
        return []

    keys = [key for key in keys if _size_here(batch, key)]
    sizes = np.array([math.prod(_shape(batch, key)) for key in keys])
    if len(keys) < _FEWEST_ENTRIES or sizes.sum() <= _FEWEST_PARAMETERS:
        return []
    measured = _measure(batch, keys, from_zero=has_reputation)
    bars = _bars(batch, keys)
    positions = _choose(measured.energies, measured.are_trained, sizes, bars)
    if has_reputation and not positions:
        positions = _choose(measured.squared_steps, measured.are_trained, sizes, bars)
    return [keys[position] for position in sorted(positions)]


def _choose(energies: np.ndarray, are_trained: np.ndarray, sizes: np.ndarray, bars: Sequence[_Bar | None]) -> list[int]:
    """Return the positions of the entries that stand out, if together they clear a bar."""
    trained_sizes = sizes * are_trained
    if np.count_nonzero(energies) < _FEWEST_ENTRIES or not trained_sizes.any():
        return []
    densities = energies / sizes
    stands_out = densities > _STANDS_OUT * upper_median(densities, trained_sizes)

    for bar in (_VECTOR, _MATRIX_OR_SCALAR, _BIAS):
        is_chosen = stands_out & [own is not None and own.lead <= bar.lead for own in bars]
        rest = energies[~is_chosen].sum()
        positions = _without_harmless(np.flatnonzero(is_chosen), energies, rest)
        trained_in_rest = trained_sizes[~is_chosen].sum()
        size = sizes[positions].sum()
        are_few = size <= bar.share * (size + trained_in_rest) and trained_in_rest >= _FEWEST_PARAMETERS
        if are_few and energies[positions].sum() > bar.lead**2 * rest:
            return positions.tolist()
    return []


def _without_harmless(positions: np.ndarray, energies: np.ndarray, rest: float) -> np.ndarray:
    lightest_first = positions[energies[positions].argsort()]
    return lightest_first[energies[lightest_first].cumsum() > _HARMLESS * rest]


def _is_spread_evenly(batch: UpdateBatch, keys: Sequence[Key], distances: np.ndarray) -> bool:
    """Return whether a few of the entries show that ordinary ones account for the clients' distances.

    That spares reading each entry of a model that has thousands.
    """
    chosen = [keys[position] for position in _sampled_positions(len(keys), _PROBED_ENTRIES)]
    if not all(_size_here(batch, key) for key in chosen):
        return False
    measured = _measure(batch, chosen, from_zero=False)
    # Half of the entries have at least the median energy.
    least_spread = math.sqrt(np.median(measured.energies) * len(keys) / 2) * measured.unit
    return _VECTOR.lead * least_spread > _whole_spread(batch, distances)


def _are_unknown_entries_small(batch: UpdateBatch, keys: Sequence[Key], distances: np.ndarray, from_zero: bool) -> bool:
    """Return whether only a few entries lack a parameter's name, and those are far too small to clear a bar.

    That spares reading the others, as in a transformer with one table of positions.
    """
    unknown = [key for key in keys if not has_parameter_name(key) and _size_here(batch, key)]
    is_only_group = len(keys) == len(batch.sources.keys() - batch.statistics)  # The distances are over all groups.
    if not (is_only_group and 0 < 2 * len(unknown) < len(keys)):
        return False
    measured = _measure(batch, unknown, from_zero)
    length = math.sqrt(measured.energies.sum() + measured.squared_steps.sum()) * measured.unit
    return length < _LEAST_SPREAD * _whole_spread(batch, distances)


def _whole_spread(batch: UpdateBatch, distances: np.ndarray) -> float:
    return upper_median(distances[list(batch.usable_indices)], batch.usable_weights.numpy())


@np.errstate(all="ignore")
def _measure(batch: UpdateBatch, keys: Sequence[Key], from_zero: bool) -> _Measured:
    """Estimate the energies of entries that are not empty.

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
    least = _LEAST_SPREAD**2 * squared_lengths
    return _Measured(np.maximum(squared_spreads, least), np.maximum(squared_steps, least), squared_spreads > 0, unit)


def _pick(batch: UpdateBatch, key: Key, position: int) -> Pick:
    """Return a sample of an entry's values, weighted to stand for the whole entry."""
    shape = _shape(batch, key)
    size = _size_here(batch, key)
    num_clients = len(batch.usable_indices)
    count = _VECTOR_COLUMNS if _is_vector(shape) else _MATRIX_COLUMNS
    if num_clients > _CLIENTS_AT_FULL_SAMPLE:
        count = max(count * _CLIENTS_AT_FULL_SAMPLE // num_clients, _FEWEST_COLUMNS)
    columns = _sampled_positions(size, min(count, size))
    return Pick(position, columns, weight=math.sqrt(math.prod(shape) / len(columns)))


@lru_cache(maxsize=256)
def _sampled_positions(size: int, count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(size, count, replace=False))


def _bars(batch: UpdateBatch, keys: Sequence[Key]) -> list[_Bar | None]:
    """Return the bar of each entry, or None for one that is known to be a parameter."""
    shapes = [_shape(batch, key) for key in keys]
    biases = _bias_positions(shapes)
    bars: list[_Bar | None] = []
    for position, key in enumerate(keys):
        spec = batch.layout.specs[key]
        if has_parameter_name(key) or not (spec and spec.dtype.is_floating_point):
            bars.append(None)
        elif position in biases:
            bars.append(_BIAS)
        elif _is_vector(shapes[position]) and math.prod(shapes[position]) > 1:
            bars.append(_VECTOR)
        else:
            bars.append(_MATRIX_OR_SCALAR)
    return bars


def _bias_positions(shapes: Sequence[tuple[int, ...]]) -> set[int]:
    """Return the positions of the vectors that are as long as one end of their layer's matrix."""

    def fits(matrix: int, vector: int) -> bool:
        return math.prod(shapes[vector]) in (shapes[matrix][0], shapes[matrix][-1])

    matrices = [position for position, shape in enumerate(shapes) if len(shape) > 1]
    vectors = [position for position, shape in enumerate(shapes) if len(shape) <= 1]
    # scikit-learn lists all the matrices first, and sorted keys may put them last.
    if len(matrices) == len(vectors) and all(map(fits, matrices, vectors)):
        return set(vectors)
    return {vector for vector in vectors if vector > 0 and len(shapes[vector - 1]) > 1 and fits(vector - 1, vector)}


def _is_vector(shape: tuple[int, ...]) -> bool:
    """Return whether at most one axis is longer than 1."""
    return math.prod(shape) == max(shape, default=1)


def _shape(batch: UpdateBatch, key: Key) -> tuple[int, ...]:
    """Return the shape of the whole entry, even if this process holds only a part of a DTensor."""
    spec = batch.layout.specs[key]
    assert spec is not None
    if spec.placement:
        return spec.placement.shape
    return spec.shape


def _size_here(batch: UpdateBatch, key: Key) -> int:
    spec = batch.layout.specs[key]
    assert spec is not None
    return spec.size
