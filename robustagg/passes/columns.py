"""The n × d matrix of updates, read a block of columns at a time and never stacked whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

Source = Tensor | list[Tensor]
"""One entry of every client: an (n, size) tensor, or n flat vectors."""

BLOCK_ELEMENTS = 3 << 19
"""A float32 block of this size stays in the last-level cache, and still gives every thread a share."""
_WIDE = 1 << 15
"""torch gives a shorter row to one thread."""


class Piece(NamedTuple):
    """A run of one entry's elements, and its place in a block."""

    entry: int
    within_entry: slice
    within_block: slice

    @property
    def width(self) -> int:
        return self.within_block.stop - self.within_block.start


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

    @property
    def width(self) -> int:
        return sum(self.sizes)

    def select(self, rows: Sequence[int]) -> "Columns":
        return replace(self, sources=[[source[row] for row in rows] for source in self.sources], rows=len(rows))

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
        for narrow, group in groupby(block.pieces, lambda piece: piece.width < _WIDE):
            pieces = list(group)
            if not narrow and less is not None:
                self._subtract_by_row(pieces, out, rows, less)
                continue
            # Each call has a fixed cost, so take the way with fewer.
            (self._copy_by_row if len(pieces) > out.shape[0] else self._copy_by_piece)(pieces, out, rows)
            if less is not None:
                out[:, _place_of(pieces)].sub_(less[_place_of(pieces)])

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

    def nan_where_not_finite(self, dtype: torch.dtype) -> Tensor:
        faulty = torch.zeros(self.rows, dtype=dtype, device=self.device)
        for _, values in self.read(dtype):
            faulty += values.mul_(0).sum(1)
        return faulty

    def _subtract_by_row(self, pieces: list[Piece], out: Tensor, rows: slice, less: Tensor) -> None:
        """Row by row, each thread keeps the same columns from here to the product."""
        for entry, within_entry, within_block in pieces:
            subtracted = less[within_block]
            for vector, place in zip(self.sources[entry][rows], out[:, within_block], strict=True):
                torch.sub(vector[within_entry], subtracted, out=place)

    def _copy_by_row(self, pieces: list[Piece], out: Tensor, rows: slice) -> None:
        parts = [self._vectors(piece, rows) for piece in pieces]
        for row, place in zip(zip(*parts, strict=True), out[:, _place_of(pieces)], strict=True):
            torch.cat(row, out=place)

    def _copy_by_piece(self, pieces: list[Piece], out: Tensor, rows: slice) -> None:
        for piece in pieces:
            source, place = self.sources[piece.entry], out[:, piece.within_block]
            if isinstance(source, Tensor):
                place.copy_(source[rows, piece.within_entry])
            else:
                torch.stack(self._vectors(piece, rows), out=place)

    def _vectors(self, piece: Piece, rows: slice) -> list[Tensor]:
        """Slicing a small entry would take longer than copying it, so a whole one is left as it is."""
        whole = piece.width == self.sizes[piece.entry]
        vectors = self.sources[piece.entry][rows]
        return [vector if whole and isinstance(vector, Tensor) else vector[piece.within_entry] for vector in vectors]


def _place_of(pieces: list[Piece]) -> slice:
    return slice(pieces[0].within_block.start, pieces[-1].within_block.stop)


def store(block: Block, values: Tensor, outputs: Sequence[Tensor]) -> None:
    """Write one row of a block into flat outputs, one for each entry."""
    for entry, within_entry, within_block in block.pieces:
        outputs[entry][within_entry] = values[within_block]
