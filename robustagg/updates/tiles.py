"""The clients' differences from one of them, loaded into a reused buffer a cache-sized tile at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from robustagg.updates.columns import BLOCK_ELEMENTS, Block, Columns

LARGEST_EXPONENT = {torch.float32: 120, torch.float64: 1000}
_SPAN = 1024
"""Columns per partial product. Short sums bound the rounding of constant rows, and batch well for few clients."""
_MOST_SPANS = 128
_SPANS_FOR_THREADS = 44
"""torch gives a single row to one thread unless it is about this long."""
_SPARE = 16
"""Unused columns after each row, which keep the rows from falling on the same cache sets."""


class Tile(NamedTuple):
    rows: slice
    block: Block
    spans: Tensor
    """(spans, rows, span), with zeros after the block's last column."""
    centre: Tensor
    """The centre's own values in the block."""


class Tiles:
    """Row i is (update i − centre) / 2**exponents[i], in `dtype`.

    Threads share out a product by spans. Loading is shared out the same way, so that each core reads what it wrote.
    """

    def __init__(self, columns: Columns, centre: int, dtype: torch.dtype, exponents: Tensor | None) -> None:
        self.columns = columns
        self._scales = None if exponents is None else torch.exp2(-exponents[:, None]).to(columns.device, dtype)
        # Near the dtype's largest value the subtraction itself can overflow, so such rows are scaled before it.
        self._huge = exponents is not None and float(exponents.max()) >= LARGEST_EXPONENT[dtype]
        self.centre_row = columns.select(slice(centre, centre + 1))
        self.span = min(_SPAN, _round_up(max(columns.width, 1), 16))
        source = columns.sources[0] if len(columns.sources) == 1 else None
        self._stack = source if isinstance(source, Tensor) and source.dtype == dtype and not self._huge else None
        self._centre = centre
        self._buffer = torch.empty(0, dtype=dtype, device=columns.device)
        self._latest: Tile | None = None

    def __call__(self, height: int) -> Iterator[Tile]:
        """Tiles of at least `height` rows. Each is valid until the next one is loaded."""
        columns, span = self.columns, self.span
        height = min(height, columns.rows)
        fewest = _SPANS_FOR_THREADS if self._stack is None and height <= 128 else 2
        widest = span * min(max(BLOCK_ELEMENTS // (height * span), fewest), _MOST_SPANS)
        blocks = max(-(-columns.width // widest), 1)
        width = _round_up(max(-(-columns.width // blocks), 1), span)
        height = min(max(height, BLOCK_ELEMENTS // width), columns.rows)
        needed = (height + 1) * (width // span) * (span + _SPARE)
        if len(self._buffer) < needed:
            self._buffer = self._buffer.new_empty(needed)
        for block in columns.blocks(width):
            for first in range(0, columns.rows, height):
                rows = slice(first, min(first + height, columns.rows))
                # Updates that fit in one tile are read once for all passes.
                if not self._latest or self._latest[:2] != (rows, block):
                    self._latest = (self._from_entries if self._stack is None else self._from_stack)(rows, block)
                    if self._scales is not None and not self._huge:
                        self._latest.spans.mul_(self._scales[rows])
                yield self._latest

    def _from_stack(self, rows: slice, block: Block) -> Tile:
        assert self._stack is not None
        within = block.pieces[0].within_entry
        values, centre = self._stack[rows, within], self._stack[self._centre, within]
        whole, rest = divmod(block.width, self.span)
        shape = (whole + bool(rest), len(values), self.span)
        spans = self._buffer.as_strided(shape, (len(values) * (self.span + _SPARE), self.span + _SPARE, 1))
        end = whole * self.span
        by_span = values[:, :end].unflatten(1, (whole, self.span)).transpose(0, 1)
        torch.sub(by_span, centre[:end].unflatten(0, (whole, 1, self.span)), out=spans[:whole])
        if rest:
            torch.sub(values[:, end:], centre[end:], out=spans[whole, :, :rest])
            spans[whole, :, rest:] = 0
        return Tile(rows, block, spans, centre)

    def _from_entries(self, rows: slice, block: Block) -> Tile:
        selection = self.columns.select(rows)
        padded = _round_up(block.width, self.span)
        buffer = self._buffer.as_strided((selection.rows + 1, padded), (padded + _SPARE, 1))
        values, centre = buffer[:-1, : block.width], buffer[-1:, : block.width]
        buffer[:, block.width :] = 0
        self.centre_row.load(block, centre)
        if self._huge and self._scales is not None:
            selection.load(block, values)
            _subtract_scaled(values, centre[0], self._scales[rows, 0].tolist())
        else:
            selection.load(block, values, less=centre[0])
        return Tile(rows, block, buffer[:-1].unflatten(1, (-1, self.span)).transpose(0, 1), centre[0])


def _subtract_scaled(values: Tensor, centre: Tensor, scales: list[float]) -> None:
    """Rows that will shrink do so first."""
    for row, scale in zip(values, scales, strict=True):
        if scale < 1:
            row.mul_(scale).sub_(centre, alpha=scale)
        else:
            row.sub_(centre).mul_(scale)


def _round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple
