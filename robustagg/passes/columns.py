"""The n × d matrix of updates, read a block of columns at a time and never stacked whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.passes.lazy import flat_arrays
from robustagg.passes.tensors import has_float64

Rows = Tensor | Sequence[Tensor | None]
"""One entry of every row: an (n, size) tensor, or n tensors of any shape and strides, where None means zeros."""
BLOCK_ELEMENTS = 1 << 20
"""How many values a block holds by default, over all its rows."""
_SHORT_ROW = 2048
"""Up to this many values, copying a row twice is quicker than stacking it straight into a block."""
_CPU = torch.device("cpu")


class ExtendedStack(Sequence[Tensor | None]):
    """The rows of an (n, size) tensor, and then a few more. Making a view of each of n rows would be slow."""

    def __init__(self, stack: Tensor, extras: Sequence[Tensor | None]) -> None:
        self.stack = stack
        self.extras = extras

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        row = range(len(self))[index]
        return self.stack[row] if row < len(self.stack) else self.extras[row - len(self.stack)]

    def __len__(self) -> int:
        return len(self.stack) + len(self.extras)


class Piece(NamedTuple):
    """The part of one entry that lies in one block.

    Attributes:
        entry: The entry's position among the entries.
        within_entry: Which elements of the flattened entry.
        within_block: Which columns of the block they fill.
    """

    entry: int
    within_entry: slice
    within_block: slice


class Block(NamedTuple):
    """Adjacent columns of the matrix, copied into one tensor.

    Attributes:
        pieces: The parts of entries that the columns come from.
        start: The index of the block's first column in the whole matrix.
        values: (rows, width). The reader may change them, and the next block overwrites them.
    """

    pieces: list[Piece]
    start: int
    values: Tensor


@dataclass(frozen=True)
class Columns:
    """Some entries, laid side by side as the columns of one matrix.

    Attributes:
        sources: For each entry, its values in every row.
        outputs: For each entry, the contiguous tensor that `write` fills. It also gives the entry's size and device.
        rows: The number of rows.
    """

    sources: Sequence[Rows]
    outputs: Sequence[Tensor]
    rows: int

    @cached_property
    def width(self) -> int:
        """The number of columns."""
        return sum(out.numel() for out in self.outputs)

    def only(self, chosen: Sequence[bool]) -> "Columns":
        """Return the columns of the entries for which `chosen` is true."""
        sources = list(compress(self.sources, chosen))
        outputs = list(compress(self.outputs, chosen))
        return Columns(sources, outputs, self.rows)

    def read(self, dtype: torch.dtype, elements: int = BLOCK_ELEMENTS, on_cpu: bool = False) -> Iterator[Block]:
        """Yield the whole matrix in blocks of about `elements` values, converted to `dtype`.

        Large entries are cut and small ones are packed together, so that every block but the last is full. The blocks
        are on the outputs' device, unless `on_cpu` is true or that device lacks the dtype.
        """
        device = _CPU
        if self.outputs and not on_cpu:
            device = self.outputs[0].device
        if dtype == torch.float64 and not has_float64(device):
            device = _CPU

        block_width = max(min(elements // self.rows, self.width), 1)
        buffer = torch.empty(self.rows, block_width, dtype=dtype, device=device)
        start = 0
        for pieces in self._pieces_by_block(block_width):
            filled = pieces[-1].within_block.stop
            values = _slice_columns(buffer, slice(0, filled))
            self._load(pieces, values)
            yield Block(pieces, start, values)
            start += block_width

    def sample(self, count: int) -> Tensor:
        """Return about `count` evenly spaced columns, in float64 on the CPU."""
        # The stride is made odd, so that it does not keep step with shapes that are powers of two.
        stride = max(self.width // count, 1) | 1
        pieces = []
        first = 0  # The first sampled element of the current entry.
        filled = 0
        for entry, out in enumerate(self.outputs):
            size = out.numel()
            taken = len(range(first, size, stride))
            if taken:
                pieces.append(Piece(entry, slice(first, size, stride), slice(filled, filled + taken)))
            first = (first - size) % stride
            filled += taken

        values = torch.empty(self.rows, filled, dtype=torch.float64, device=_CPU)
        self._load(pieces, values)
        return values

    def write(self, block: Block, values: Tensor) -> None:
        """Write a vector, which has a value for each column of `block`, to those columns of the outputs."""
        for entry, within_entry, within_block in block.pieces:
            out = self.outputs[entry]
            target = _slice_flattened(out, within_entry)
            target.copy_(_slice_flattened(values, within_block).to(out.dtype))

    def _pieces_by_block(self, block_width: int) -> Iterator[list[Piece]]:
        pieces: list[Piece] = []
        filled = 0
        for entry, out in enumerate(self.outputs):
            size = out.numel()
            done = 0
            while done < size:
                taken = min(size - done, block_width - filled)
                pieces.append(Piece(entry, slice(done, done + taken), slice(filled, filled + taken)))
                done += taken
                filled += taken
                if filled == block_width:
                    yield pieces
                    pieces = []
                    filled = 0
        if pieces:
            yield pieces

    def _load(self, pieces: list[Piece], values: Tensor) -> None:
        """Copy these pieces of every row into `values`."""
        for entry, within_entry, within_block in pieces:
            _copy_rows(self.sources[entry], within_entry, _slice_columns(values, within_block))


def _copy_rows(source: Rows, elements: slice, target: Tensor) -> None:
    """Copy these elements of each row of an entry into the same row of `target`."""
    if isinstance(source, Tensor):
        target.copy_(_copyable_to(target, _slice_columns(source, elements)))
    elif isinstance(source, ExtendedStack):
        _copy_rows(source.stack, elements, target[: len(source.stack)])
        _copy_rows(source.extras, elements, target[len(source.stack) :])
    elif target.shape[1] <= _SHORT_ROW and (arrays := flat_arrays(source)):
        stacked = np.array([array[elements] for array in arrays])
        target.copy_(_copyable_to(target, torch.from_numpy(stacked)))
    else:
        _stack_into(target, [_row_for(target, row, elements) for row in source])


def _row_for(target: Tensor, row: Tensor | None, elements: slice) -> Tensor:
    if row is None:
        return target.new_zeros(()).expand(target.shape[1])
    return _copyable_to(target, _slice_flattened(row, elements))


def _stack_into(target: Tensor, rows: list[Tensor]) -> None:
    if target.shape[1] > _SHORT_ROW or len({row.dtype for row in rows}) > 1:
        torch.stack(rows, out=target)
        return
    # Torch copies short rows several times faster into a contiguous tensor of their own dtype.
    stacked = torch.stack(rows, out=rows[0].new_empty(target.shape))
    target.copy_(stacked)


def _copyable_to(target: Tensor, values: Tensor) -> Tensor:
    """Return `values` on the target's device, in a dtype that a copy into the target converts correctly."""
    if values.device != target.device:
        if values.dtype == torch.float64:
            values = values.cpu().to(target.dtype)  # The target's device may lack float64.
        # Other values move before they are converted, in case their own device lacks the target's dtype.
        values = values.to(target.device)

    if values.dtype == target.dtype:
        return values
    if values.is_floating_point():
        if target.is_floating_point():
            return values  # The copy converts them.
        values = values.round()  # This is a counter that was sent as a float.
    return values.to(target.dtype)


def _slice_columns(matrix: Tensor, columns: slice) -> Tensor:
    """Return matrix[:, columns]. Slicing a small tensor takes longer than copying it, so a whole one is not sliced."""
    if columns == slice(0, matrix.shape[1]):
        return matrix
    return matrix[:, columns]


def _slice_flattened(tensor: Tensor, elements: slice) -> Tensor:
    """Return tensor.flatten()[elements], without copying the whole tensor. It is a view if the tensor is contiguous."""
    if tensor.ndim <= 1 or tensor.is_contiguous():
        flat = tensor if tensor.ndim == 1 else tensor.view(-1)
        if elements == slice(0, flat.shape[0]):
            return flat
        return flat[elements]

    if elements.step:
        positions = torch.arange(elements.start, elements.stop, elements.step, device=tensor.device)
        return tensor[torch.unravel_index(positions, tensor.shape)]

    # Along the first dimension, the slice covers the end of one row, some whole rows, and the beginning of another.
    row_size = tensor[0].numel()
    first_row = elements.start // row_size
    last_row = (elements.stop - 1) // row_size
    start_in_first = elements.start - first_row * row_size
    stop_in_last = elements.stop - last_row * row_size
    if first_row == last_row:
        return _slice_flattened(tensor[first_row], slice(start_in_first, stop_in_last))

    head = _slice_flattened(tensor[first_row], slice(start_in_first, row_size))
    middle = tensor[first_row + 1 : last_row].flatten()
    tail = _slice_flattened(tensor[last_row], slice(0, stop_in_last))
    return torch.cat([head, middle, tail])
