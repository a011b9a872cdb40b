"""The n × d matrix of updates, read a block of columns at a time and never stacked whole."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

Rows = Tensor | Sequence[Tensor | None]
"""One entry of every row: an (n, size) tensor, or n tensors of any strides, with None for zeros."""
BLOCK_ELEMENTS = 1 << 20
_HUGE_PAGE_ELEMENTS = 1 << 20
_CPU = torch.device("cpu")


class Piece(NamedTuple):
    """A run of one entry's elements, and its place in a block."""

    entry: int
    within_entry: slice
    within_block: slice


class Block(NamedTuple):
    pieces: list[Piece]
    start: int
    values: Tensor
    """(rows, width). The next block may overwrite them."""


@dataclass(frozen=True)
class Columns:
    """Entries side by side. `outputs` give their sizes and device, and take what is written."""

    sources: Sequence[Rows]
    outputs: Sequence[Tensor]
    rows: int

    @cached_property
    def width(self) -> int:
        return sum(out.numel() for out in self.outputs)

    def only(self, chosen: Sequence[bool]) -> "Columns":
        """Some of the entries."""
        return Columns(list(compress(self.sources, chosen)), list(compress(self.outputs, chosen)), self.rows)

    def read(self, dtype: torch.dtype, elements: int = BLOCK_ELEMENTS, on_cpu: bool = False) -> Iterator[Block]:
        """Cut large entries and pack small ones, so that every block but the last is full."""
        device = _CPU if on_cpu or not self.outputs else self.outputs[0].device
        device = device if dtype != torch.float64 or has_float64(device) else _CPU
        width = max(min(elements // self.rows, self.width), 1)
        buffer, start = torch.empty(self.rows, width, dtype=dtype, device=device), 0
        for pieces in self._cut(width):
            values = _columns(buffer, slice(0, pieces[-1].within_block.stop))
            self._load(pieces, values)
            yield Block(pieces, start, values)
            start += width

    def sample(self, count: int) -> Tensor:
        """About `count` evenly spaced columns, in float64 on the CPU."""
        stride, pieces, skip, filled = max(self.width // count, 1) | 1, [], 0, 0
        for entry, out in enumerate(self.outputs):
            if taken := len(range(skip, out.numel(), stride)):
                pieces.append(Piece(entry, slice(skip, out.numel(), stride), slice(filled, filled + taken)))
            skip, filled = (skip - out.numel()) % stride, filled + taken
        values = torch.empty(self.rows, filled, dtype=torch.float64, device=_CPU)
        self._load(pieces, values)
        return values

    def write(self, block: Block, values: Tensor) -> None:
        """Write one row of a block to the outputs."""
        for entry, within_entry, within_block in block.pieces:
            out = self.outputs[entry]
            _flat_run(out, within_entry).copy_(_flat_run(values, within_block).to(out.dtype))

    def _cut(self, width: int) -> Iterator[list[Piece]]:
        pieces: list[Piece] = []
        filled = 0
        for entry, out in enumerate(self.outputs):
            done, size = 0, out.numel()
            while done < size:
                taken = min(size - done, width - filled)
                pieces.append(Piece(entry, slice(done, done + taken), slice(filled, filled + taken)))
                done, filled = done + taken, filled + taken
                if filled == width:
                    yield pieces
                    pieces, filled = [], 0
        if pieces:
            yield pieces

    def _load(self, pieces: list[Piece], values: Tensor) -> None:
        for entry, run, place in pieces:
            source, out = self.sources[entry], _columns(values, place)
            if isinstance(source, Tensor):
                out.copy_(_suited(_columns(source, run), out))
                continue
            zeros = out.new_zeros(()).expand(out.shape[1])
            torch.stack([zeros if row is None else _suited(_flat_run(row, run), out) for row in source], out=out)


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    if device.type == "cpu" and (size := math.prod(shape)) >= _HUGE_PAGE_ELEMENTS:
        # NumPy asks for huge pages, which more than halves the cost of first touching a large result.
        return torch.from_numpy(np.empty(size * dtype.itemsize, "u1")).view(dtype).view(tuple(shape)).detach()
    return torch.empty(shape, dtype=dtype, device=device)


@cache
def has_float64(device: torch.device) -> bool:
    """Apple's GPUs have none, so what needs it runs on the CPU."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def _suited(values: Tensor, out: Tensor) -> Tensor:
    """Moved before it is converted, in case its own device lacks that dtype. A counter sent as a float is rounded."""
    if values.device != out.device:
        values = values.cpu().to(out.dtype).to(out.device) if values.dtype == torch.float64 else values.to(out.device)
    if values.dtype == out.dtype or (values.is_floating_point() and out.is_floating_point()):
        return values  # The copy converts it.
    return (values.round() if values.is_floating_point() and not out.is_floating_point() else values).to(out.dtype)


def _columns(matrix: Tensor, run: slice) -> Tensor:
    """Slicing a small tensor takes longer than copying it, so a whole one is left as it is."""
    return matrix if run == slice(0, matrix.shape[1]) else matrix[:, run]


def _flat_run(tensor: Tensor, run: slice) -> Tensor:
    """A slice of the flattened tensor, without a copy of the whole."""
    if tensor.ndim <= 1 or tensor.is_contiguous():
        flat = tensor if tensor.ndim == 1 else tensor.view(-1)
        return flat if run == slice(0, flat.shape[0]) else flat[run]
    if run.step:
        positions = torch.arange(run.start, run.stop, run.step, device=tensor.device)
        return tensor[torch.unravel_index(positions, tensor.shape)]
    inner = tensor[0].numel()
    first, last = run.start // inner, (run.stop - 1) // inner
    shifted = slice(run.start - first * inner, run.stop - first * inner)
    if first == last:
        return _flat_run(tensor[first], shifted)
    head, tail = slice(shifted.start, inner), slice(0, run.stop - last * inner)
    return torch.cat(
        [_flat_run(tensor[first], head), tensor[first + 1 : last].flatten(), _flat_run(tensor[last], tail)]
    )
