"""Cut the clients' differences from one of them into tiles that fit the cache."""

from collections.abc import Iterator

import torch
from torch import Tensor

from robustagg.passes.columns import BLOCK_ELEMENTS, Columns
from robustagg.passes.loaders import EntryLoader, StackLoader, Tile, TileShape
from robustagg.passes.plan import LARGEST_EXPONENT

KERNEL_ROWS = 16
"""Matmul kernels work on this many rows at a time, and can take three times as long for a few less."""
_SPAN = 1024
"""Columns per partial product. Short sums bound the rounding of constant rows, and batch well for few clients."""
LONGEST_SUM = 256
"""The most rows in a wide tile, which bounds the rounding of a sum over equal clients."""
_MOST_SPANS = 192
_SPANS_FOR_THREADS = 44
"""Rows that are loaded one by one stay long enough for two threads, even where an entry ends within the block."""


class Tiles:
    """Row i is (update i − centre) / 2**exponents[i], in `dtype`. A tile is valid until the next one is loaded."""

    def __init__(self, columns: Columns, centre: int, dtype: torch.dtype, exponents: Tensor | None) -> None:
        self.columns = columns
        self.span = min(_SPAN, _round_up(max(columns.width, 1), 16))
        scales = None if exponents is None else torch.exp2(-exponents[:, None]).to(columns.device, dtype)
        # Near the dtype's largest value the subtraction itself can overflow, so such rows are scaled before it.
        huge = exponents is not None and float(exponents.max()) >= LARGEST_EXPONENT[dtype]
        self._scales = None if huge else scales
        source = columns.sources[0] if len(columns.sources) == 1 else None
        self._loader = (
            StackLoader(source, centre)
            if isinstance(source, Tensor) and source.dtype == dtype and not huge
            else EntryLoader(columns, centre, dtype, scales if huge else None)
        )
        self._transposed = isinstance(source, Tensor) and source.stride(0) < source.stride(1)
        self._only: Tile | None = None

    def tall(self) -> Iterator[Tile]:
        """Tiles of all the rows, for products between rows."""
        rows = self.columns.rows
        fewest = _SPANS_FOR_THREADS if isinstance(self._loader, EntryLoader) and rows <= 128 else 2
        # Padding by more than three rows costs more than it saves.
        missing = -rows % KERNEL_ROWS
        spans = self._spans_per_block(max(BLOCK_ELEMENTS // (rows * self.span), fewest))
        return self._load(TileShape(spans, rows, self.span, zero_rows=missing if missing < 4 else 0))

    def wide(self) -> Iterator[Tile]:
        """Tiles of a few rows, block by block. Memory is read fastest in a few long runs."""
        rows = self.columns.rows
        if rows <= LONGEST_SUM and (self._transposed or rows * self.columns.width <= BLOCK_ELEMENTS):
            return self.tall()
        # In a transposed stack the long runs go down the columns.
        spans = self._spans_per_block(2 if self._transposed else _MOST_SPANS)
        # Half a block fits in the buffer that tall tiles leave. With many rows, fewer tiles matter more.
        elements = BLOCK_ELEMENTS // 2 if rows <= LONGEST_SUM else BLOCK_ELEMENTS
        return self._load(TileShape(spans, min(elements // (spans * self.span), rows, LONGEST_SUM), self.span))

    def _spans_per_block(self, most: int) -> int:
        """Blocks are as equal as they can be, and two threads get the same number of spans."""
        spans = -(-max(self.columns.width, 1) // self.span)
        blocks = -(-spans // min(most, _MOST_SPANS))
        return spans if blocks == 1 else _round_up(-(-spans // blocks), 2)

    def _load(self, shape: TileShape) -> Iterator[Tile]:
        # Updates that fit in one tile are read once for all passes.
        if self._only:
            yield self._only
            return
        for tile in self._loader.tiles(self.columns.blocks(shape.spans * shape.span), shape):
            if self._scales is not None:
                tile.spans.mul_(self._scales[tile.rows])
            if (shape.rows, tile.block.width) == (self.columns.rows, self.columns.width):
                self._only = tile
            yield tile


def _round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple
