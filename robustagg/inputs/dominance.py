"""Find the dominant entries: a few small ones that dwarf the rest of the model in every distance.

They are nearly always statistics under names that `statistics.py` does not know, such as a running variance of raw
features. Beside them, a client can do as it likes to the weights and still look ordinary.

A reputation goes by directions too, so it is also blinded by entries that dwarf the rest in their step, however well
the clients agree there. A client that reverses everything else then still points the same way as the others.
`energies.py` defines and measures an entry's spread, energy and step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.inputs.energies import LEAST_SPREAD, EntryEnergies, measure_entries, merge_energies, sampled_positions
from robustagg.inputs.statistics import has_parameter_name
from robustagg.solver.medians import upper_median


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
_HARMLESS = 0.1
"""Entries that together have no more than this share of the rest's energy hide nothing."""
_FEWEST_CLIENTS = 3
_FEWEST_ENTRIES = 3
_FEWEST_PARAMETERS = 32
_MANY_ENTRIES = 128
_PROBED_ENTRIES = 15


class Survey(NamedTuple):
    """What one process knows of the parameters that it holds.

    Attributes:
        measured: Their energies.
        bars: The bar that each must clear, or None if it is known to be a parameter.
    """

    measured: EntryEnergies
    bars: dict[Key, _Bar | None]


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
    if len(keys) > _MANY_ENTRIES and _is_spread_evenly(batch, keys, distances):
        return []
    if _are_unknown_entries_small(batch, keys, distances, has_reputation):
        return []
    return dominant_in([survey_entries(batch, keys, has_reputation)], has_reputation)


def survey_entries(batch: UpdateBatch, keys: Sequence[Key], has_reputation: bool) -> Survey | None:
    """Measure the parameters with these keys. Return None if all are empty, or there are too few clients to compare."""
    keys = [key for key in keys if batch.spec_of(key).size]
    if not keys or np.count_nonzero(batch.usable_weights.numpy()) < _FEWEST_CLIENTS:
        return None
    measured = measure_entries(batch, keys, from_zero=has_reputation)
    return Survey(measured, {key: _bar_of(batch, key) for key in keys})


def dominant_in(surveys: Sequence[Survey | None], has_reputation: bool) -> list[Key]:
    """Return the dominant entries among the parameters that shared a median, given each process's survey of them."""
    parts = [survey for survey in surveys if survey]
    if not parts:
        return []
    measured = merge_energies([part.measured for part in parts])
    bar_of = {key: bar for part in parts for key, bar in part.bars.items()}
    bars = [bar_of[key] for key in measured.keys]

    positions = _choose(measured.energies, measured.are_trained, measured.sizes, bars)
    if has_reputation and not positions:
        positions = _choose(measured.squared_steps, measured.are_trained, measured.sizes, bars)
    return [measured.keys[position] for position in sorted(positions)]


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
    chosen = [keys[position] for position in sampled_positions(len(keys), _PROBED_ENTRIES)]
    if not all(batch.spec_of(key).size for key in chosen):
        return False
    measured = measure_entries(batch, chosen, from_zero=False)
    # Half of the entries have at least the median energy.
    least_spread = math.sqrt(np.median(measured.energies) * len(keys) / 2) * measured.unit
    return _VECTOR.lead * least_spread > _whole_spread(batch, distances)


def _are_unknown_entries_small(batch: UpdateBatch, keys: Sequence[Key], distances: np.ndarray, from_zero: bool) -> bool:
    """Return whether only a few entries lack a parameter's name, and those are far too small to clear a bar.

    That spares reading the others, as in a transformer with one table of positions.
    """
    unknown = [key for key in keys if not has_parameter_name(key) and batch.spec_of(key).size]
    is_only_group = len(keys) == len(batch.sources.keys() - batch.statistics)  # The distances are over all groups.
    if not (is_only_group and 0 < 2 * len(unknown) < len(keys)):
        return False
    measured = measure_entries(batch, unknown, from_zero)
    length = math.sqrt(measured.energies.sum() + measured.squared_steps.sum()) * measured.unit
    return length < LEAST_SPREAD * _whole_spread(batch, distances)


def _whole_spread(batch: UpdateBatch, distances: np.ndarray) -> float:
    return upper_median(distances[list(batch.usable_indices)], batch.usable_weights.numpy())


def _bar_of(batch: UpdateBatch, key: Key) -> _Bar | None:
    """Return the bar that an entry must clear, or None if it is known to be a parameter."""
    spec = batch.spec_of(key)
    if has_parameter_name(key) or not spec.dtype.is_floating_point:
        return None
    if key in batch.biases:
        return _BIAS
    if spec.is_vector and math.prod(spec.whole_shape) > 1:
        return _VECTOR
    return _MATRIX_OR_SCALAR
