"""A random sample of the columns, from which the inner products of whole updates can be estimated."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.passes.columns import Rows
from robustagg.passes.lazy import flat_arrays

_BUNDLE = 32
"""Entries get columns this many at a time, so that a model of thousands of entries has only some of them read."""
_DTYPES_READ_BY_NUMPY = (torch.float32, torch.float64)


# Released pickles name this class by its module, so it must stay in this file.
class Choice(NamedTuple):
    """What is needed to sample the same columns again in a later round.

    Attributes:
        seed: The seed that the columns were drawn with.
        columns: About how many columns were asked for.
        width: The number of columns in the whole model. Samples from models of different widths cannot be compared.
    """

    seed: int
    columns: int
    width: int


class Sample(NamedTuple):
    """The clients' updates in some random columns.

    Attributes:
        choice: The columns.
        values: (clients, columns). The differences from the origin, each times the weight of its `Pick`.
        doubts: (columns,). How doubtful it is that each column's entry is a trained parameter. 0 means no doubt.
    """

    choice: Choice
    values: np.ndarray
    doubts: np.ndarray


class Pick(NamedTuple):
    """The columns that are sampled from one entry.

    Attributes:
        entry: The entry's position among the entries.
        columns: Ascending indices into the flattened entry.
        weight: √(the entry's size / the number of its columns sampled). With the values multiplied by this, the inner
            products of samples estimate those of whole updates.
    """

    entry: int
    columns: np.ndarray
    weight: float


@lru_cache(maxsize=8)
def pick_columns(seed: int, count: int, sizes: tuple[int, ...]) -> list[Pick]:
    """Draw about `count` columns from entries of these sizes, or take all if there are no more than that.

    An entry from which no column is drawn gets no `Pick`.
    """
    generator = np.random.default_rng(seed)
    counts = np.array(sizes)
    if sum(sizes) > count:
        counts = _share_among_entries(count, sizes, generator)

    picks = []
    for entry, (size, taken) in enumerate(zip(sizes, counts.tolist(), strict=True)):
        if taken:
            columns = np.sort(generator.choice(size, taken, replace=False))
            picks.append(Pick(entry, columns, weight=math.sqrt(size / taken)))
    return picks


def _share_among_entries(count: int, sizes: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    """Return how many columns each entry gets, by systematic sampling of bundles.

    An entry's share goes by the square root of its size, since small entries, such as adapters and heads, often move
    most.
    """
    total_bundles = max(count // _BUNDLE, 1)
    cumulative_roots = np.sqrt(sizes).cumsum()
    cumulative_shares = cumulative_roots / cumulative_roots[-1]
    cumulative_bundles = np.floor(cumulative_shares * total_bundles + generator.random()).astype(int)
    bundles = np.diff(cumulative_bundles, prepend=0)
    return np.minimum(_BUNDLE * bundles, sizes)


@np.errstate(over="ignore", invalid="ignore")
def read_picks(
    picks: Sequence[Pick], sources: Sequence[Rows], origins: Sequence[Tensor | None], rows: int, dtype: type
) -> np.ndarray:
    """Return each row's difference from the origin in the picked columns, as a (rows, picked columns) array.

    `sources` and `origins` have an item for each entry, and an origin of None is zero. Each entry's values are
    multiplied by its weight.
    """
    width = sum(len(pick.columns) for pick in picks)
    sample: np.ndarray = np.empty((rows, width), dtype)
    start = 0
    for entry, columns, weight in picks:
        stop = start + len(columns)
        part = sample[:, start:stop]
        start = stop

        source = sources[entry]
        if isinstance(source, Tensor):
            part[:] = _take(source, columns, axis=1)
        elif arrays := flat_arrays(source):
            part[:] = [array[columns] for array in arrays]
        else:
            for row, tensor in zip(part, source, strict=True):
                row[:] = 0 if tensor is None else _take(tensor, columns)

        origin = origins[entry]
        if origin is not None:
            part -= _take(origin, columns)
        if weight != 1:
            part *= weight
    return sample


def _take(tensor: Tensor, columns: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return these columns of a stack of rows (axis 1), or these elements of a flattened tensor (axis None).

    Only the chosen values are copied, whatever the tensor's strides or device.
    """
    if tensor.requires_grad:
        tensor = tensor.detach()
    if tensor.is_cpu and tensor.dtype in _DTYPES_READ_BY_NUMPY and tensor.is_contiguous():
        # Unlike torch, NumPy wakes no other threads for this.
        return tensor.numpy().take(columns, axis, mode="clip")

    shape = tensor.shape[1:] if axis == 1 else tensor.shape
    by_dimension = np.unravel_index(columns, shape or (1,))  # A scalar counts as a vector of one.
    indices = tuple(torch.from_numpy(each).to(tensor.device) for each in by_dimension)
    values = tensor[:, indices[0]] if axis == 1 else torch.atleast_1d(tensor)[indices]
    return values.cpu().double().numpy()
