"""Subtract the centre from the updates, a tile at a time, into a reused buffer.

Threads share out a product by spans. Loading is shared out the same way, so that each core reads what it wrote.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from robustagg.passes.columns import Block, Columns

_SPARE = 16
"""Unused columns after each row, which keep the rows from falling on the same cache sets."""


class TileShape(NamedTuple):
    spans: int
    rows: int
    span: int
    zero_rows: int = 0


class Tile(NamedTuple):
    rows: slice
    block: Block
    spans: Tensor
    """(spans, rows, span), with zeros after the block's last column."""
    padded: Tensor
    """In a tall tile: `spans`, with `zero_rows` rows of zeros below."""
    centre: Tensor
    """The centre's own values in the block."""


class StackLoader:
    """For updates that are the rows of one tensor, in the dtype of the products."""

    def __init__(self, stack: Tensor, centre: int) -> None:
        self._stack, self._centre = stack, centre
        self._buffer = stack.new_empty(0)

    def tiles(self, blocks: Iterable[Block], shape: TileShape) -> Iterator[Tile]:
        lanes, buffer = self._lay_out(shape)
        if shape.zero_rows:
            buffer[:, shape.rows :] = 0
        for block in blocks:
            whole, rest = divmod(block.width, shape.span)
            padded = _first(buffer, 0, whole + bool(rest))
            if rest:
                padded[whole, :, rest:] = 0
            parts = list(self._parts(block, buffer, lanes, shape))
            centre = self._stack[self._centre, block.pieces[0].within_entry]
            for rows in _row_groups(self._stack.shape[0], shape.rows):
                count = rows.stop - rows.start
                for values, less, out in parts:
                    torch.sub(values.narrow(2, rows.start, count), less, out=_first(out, 2, count))
                yield Tile(rows, block, _first(padded, 1, count), padded, centre)

    def _lay_out(self, shape: TileShape) -> tuple[int, Tensor]:
        """The number of lanes, each a thread's run of spans, and a (spans, rows, span) buffer that suits them.

        torch loops in the order of the output's strides. For a thread to read one row's spans in a run, which is a
        quarter faster, a span's stride must be less than a row's, and a row's less than a lane's. So the first is
        a power of two and the second is the count of spans, made odd so that no two spans share a place.
        """
        rows, lanes = shape.rows + shape.zero_rows, torch.get_num_threads()
        span_stride, row_stride = 2 << (lanes - 1).bit_length(), shape.spans | 1
        if 2 * span_stride > min(rows, shape.spans) or self._stack.stride(1) != 1:
            # Runs gain nothing with so few rows or spans per thread, or if a row is not contiguous.
            lanes, span_stride, row_stride = 1, rows, 1
        step = shape.span + _SPARE
        size, strides = (shape.spans, rows, shape.span), (span_stride * step, row_stride * step, 1)
        return lanes, _strided(self._buffer, size, strides)

    def _parts(self, block: Block, buffer: Tensor, lanes: int, shape: TileShape) -> Iterator[tuple[Tensor, ...]]:
        """Values, centre and place, as (lanes, spans, rows, columns): the lanes, the spans left over, and the rest."""
        whole, rest = divmod(block.width, shape.span)
        run, left_over = divmod(whole, lanes)
        for first, groups, spans, width in (
            (0, lanes, run, shape.span),
            (whole - left_over, 1, left_over, shape.span),
            (whole, 1, 1, rest),
        ):
            if spans and width:
                columns = self._stack.narrow(1, block.start + first * shape.span, groups * spans * width)
                values = columns.view(-1, groups, spans, width).permute(1, 2, 0, 3)
                out = buffer[first : first + groups * spans, : shape.rows, :width].view(groups, spans, -1, width)
                yield values, values.narrow(2, self._centre, 1), out


class EntryLoader:
    """For any updates. With `scales`, each row is multiplied by its own, in such a way that nothing overflows."""

    def __init__(self, columns: Columns, centre: int, dtype: torch.dtype, scales: Tensor | None) -> None:
        self._columns, self._centre = columns, slice(centre, centre + 1)
        self._scales = None if scales is None else scales[:, 0].tolist()
        self._buffer = torch.empty(0, dtype=dtype, device=columns.device)

    def tiles(self, blocks: Iterable[Block], shape: TileShape) -> Iterator[Tile]:
        width = shape.spans * shape.span
        buffer = _strided(self._buffer, (1 + shape.rows + shape.zero_rows, width), (width + _SPARE, 1))
        buffer[1 + shape.rows :] = 0
        by_span = buffer[1:].view(-1, shape.spans, shape.span).transpose(0, 1)
        for block in blocks:
            padded = _first(by_span, 0, -(-block.width // shape.span))
            buffer[:, block.width : padded.shape[0] * shape.span] = 0
            self._columns.load(block, buffer[:1], self._centre)
            centre, values = buffer[0, : block.width], buffer[1:, : block.width]
            for rows in _row_groups(self._columns.rows, shape.rows):
                count = rows.stop - rows.start
                out = _first(values, 0, count)
                self._columns.load(block, out, rows, less=centre if self._scales is None else None)
                if self._scales is not None:
                    _subtract_scaled(out, centre, self._scales[rows])
                yield Tile(rows, block, _first(padded, 1, count), padded, centre)


def _strided(buffer: Tensor, size: tuple[int, ...], strides: tuple[int, ...]) -> Tensor:
    """A view of the buffer, which grows if it must."""
    needed = 1 + sum((length - 1) * stride for length, stride in zip(size, strides, strict=True))
    if buffer.numel() < needed:
        buffer.resize_(needed)
    return buffer.as_strided(size, strides)


def _row_groups(rows: int, height: int) -> Iterator[slice]:
    return (slice(first, min(first + height, rows)) for first in range(0, rows, height))


def _first(tensor: Tensor, dim: int, count: int) -> Tensor:
    return tensor if tensor.shape[dim] == count else tensor.narrow(dim, 0, count)


def _subtract_scaled(values: Tensor, centre: Tensor, scales: list[float]) -> None:
    """Rows that will shrink do so first."""
    for row, scale in zip(values, scales, strict=True):
        if scale < 1:
            row.mul_(scale).sub_(centre, alpha=scale)
        else:
            row.sub_(centre).mul_(scale)
