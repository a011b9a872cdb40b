"""The n × d matrix of updates, read a block of columns at a time and never stacked whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from robustagg.updates.shards import Shards

Source = Tensor | list[Tensor]
"""One entry of every client: an (n, size) tensor, or n flat vectors."""

BLOCK_ELEMENTS = 3 << 19
"""A float32 block of this size stays in the last-level cache, and still gives every thread a share."""
_WIDE = 1 << 15


class Piece(NamedTuple):
    """A run of one entry's elements, and its place in a block."""

    entry: int
    within_entry: slice
    within_block: slice


class Block(NamedTuple):
    pieces: list[Piece]
    start: int
    width: int


@dataclass(frozen=True)
class Columns:
    """Entries side by side, with a row for each client."""

    sources: list[Source]
    sizes: list[int]
    rows: int
    device: torch.device
    shards: Shards

    @property
    def width(self) -> int:
        return sum(self.sizes)

    def select(self, rows: Sequence[int] | slice) -> "Columns":
        if isinstance(rows, slice):
            return replace(self, sources=[s[rows] for s in self.sources], rows=len(range(self.rows)[rows]))
        return replace(self, sources=[[source[row] for row in rows] for source in self.sources], rows=len(rows))

    def with_row(self, row: Sequence[Tensor]) -> "Columns":
        sources: list[Source] = [[*source, extra] for source, extra in zip(self.sources, row, strict=True)]
        return replace(self, sources=sources, rows=self.rows + 1)

    def blocks(self, width: int) -> Iterator[Block]:
        """Cut large entries and pack small ones, so that every block but the last is full."""
        pieces: list[Piece] = []
        start = filled = 0
        for entry, size in enumerate(self.sizes):
            done = 0
            while done < size:
                taken = min(size - done, width - filled)
                pieces.append(Piece(entry, slice(done, done + taken), slice(filled, filled + taken)))
                done, filled = done + taken, filled + taken
                if filled == width:
                    yield Block(pieces, start, filled)
                    pieces, start, filled = [], start + filled, 0
        if pieces:
            yield Block(pieces, start, filled)

    def load(self, block: Block, out: Tensor, rows: slice = slice(None), less: Tensor | None = None) -> None:
        """Copy these rows of a block into `out`, converting it to that dtype, and subtract the row `less`."""
        for entry, within_entry, within_block in block.pieces:
            source, target = self.sources[entry][rows], out[:, within_block]
            if less is not None and target.shape[1] >= _WIDE:
                # Row by row, each thread keeps the same columns from here to the product.
                subtracted = less[within_block]
                for row, place in zip(source, target, strict=True):
                    torch.sub(row[within_entry], subtracted, out=place)
                continue
            if isinstance(source, Tensor):
                target.copy_(source[:, within_entry])
            else:
                torch.stack([row[within_entry] for row in source], out=target)
            if less is not None:
                target.sub_(less[within_block])

    def read(self, dtype: torch.dtype, elements: int = BLOCK_ELEMENTS) -> Iterator[tuple[Block, Tensor]]:
        """Every block with its values, in a buffer that the next one overwrites."""
        width = max(min(elements // self.rows, self.width), 1)
        buffer = torch.empty(self.rows, width, dtype=dtype, device=self.device)
        for block in self.blocks(width):
            self.load(block, buffer[:, : block.width])
            yield block, buffer[:, : block.width]

    def sample(self, count: int) -> Tensor:
        """About `count` evenly spaced columns, in float64."""
        stride = max(self.width // count, 1) | 1
        parts = []
        skip = 0
        for source, size in zip(self.sources, self.sizes, strict=True):
            if skip < size:
                taken = slice(skip, size, stride)
                part = source[:, taken] if isinstance(source, Tensor) else torch.stack([row[taken] for row in source])
                parts.append(part.to(self.device, torch.float64))
            skip = (skip - size) % stride
        if len(parts) == 1:
            return parts[0]
        return torch.cat([*parts, torch.empty(self.rows, 0, dtype=torch.float64, device=self.device)], dim=1)

    def non_finite_rows(self, dtype: torch.dtype) -> list[int]:
        faulty = torch.zeros(self.rows, dtype=dtype, device=self.device)
        for _, values in self.read(dtype):
            faulty += values.mul_(0).sum(1)
        return self.shards.sum(faulty).isnan().nonzero()[:, 0].tolist()


def store(block: Block, values: Tensor, outputs: Sequence[Tensor]) -> None:
    """Write one row of a block into flat outputs, one for each entry."""
    for entry, within_entry, within_block in block.pieces:
        outputs[entry][within_entry] = values[within_block]


def flat_view(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Something that slices like the flattened tensor, without a copy of the whole."""
    ordinary = tensor.dtype == dtype and dtype.is_signed and tensor.device == device
    if ordinary and (tensor.ndim == 1 or tensor.is_contiguous()):
        return tensor if tensor.ndim == 1 else tensor.view(-1)
    return cast(Tensor, _ConvertedSlices(tensor, dtype.is_floating_point, device))


@dataclass(frozen=True)
class _ConvertedSlices:
    """Stands in for the flat form of a tensor whose strides, dtype or device differ from the layout's."""

    tensor: Tensor
    floating: bool
    device: torch.device

    def __getitem__(self, run: slice) -> Tensor:
        values = _flat_run(self.tensor, run).to(self.device)
        if self.floating:
            return values if values.is_floating_point() else values.double()
        return (values.round() if values.is_floating_point() else values).long()


def _flat_run(tensor: Tensor, run: slice) -> Tensor:
    if tensor.ndim <= 1 or tensor.is_contiguous():
        return tensor.reshape(-1)[run]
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
