"""The passes over the updates. Each works on the clients' differences from one of them, the centre.

Models differ by far less than their norm, so products of the raw updates would be mostly rounding error.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from robustagg.updates.columns import BLOCK_ELEMENTS, Block, Columns, store

WORST_ROUNDING = 64
"""The most that a product errs by, in units of the dtype's epsilon. It usually errs by less than 1."""
_SPAN = 256
"""Columns per partial product. Short sums bound the rounding of constant rows, and batch well for few clients."""
_WIDEST = 1 << 17
_ROWS_PER_TILE = 32
"""Tiles of a few rows keep a pass over thousands of clients linear in their number."""


class Differences:
    """Row i is (update i − centre) / 2**exponents[i], in `dtype`. Results come back in float64."""

    def __init__(self, columns: Columns, centre: int, dtype: torch.dtype, exponents: Tensor | None = None) -> None:
        self.columns, self.centre, self.dtype, self.exponents = columns, centre, dtype, exponents
        self._centre_row = columns.select(slice(centre, centre + 1))
        self._buffer: Tensor | None = None
        self._loaded: tuple[int, int] | None = None

    def gram(self) -> Tensor:
        rows = self.columns.rows
        # With enough rows it pays to leave out the quarter that symmetry gives.
        split = rows // 32 * 16
        total = self._zeros(rows, rows)
        for _, _, tile, _ in self._tiles(rows):
            spans = _spans(tile) if self.dtype == torch.float32 or rows <= 64 else tile[None]
            if split:
                total[:split] += _batched_product(spans[:, :split], spans.mT).sum(0)
                spans = spans[:, split:]
            total[split:, split:] += _batched_product(spans, spans.mT).sum(0)
        if split:
            total[split:, :split] = total[:split, split:].T
        return self.columns.shards.sum(total)

    def squared_norms(self) -> Tensor:
        total = self._zeros(self.columns.rows)
        for rows, _, tile, _ in self._tiles():
            total[rows] += torch.linalg.vector_norm(tile.unflatten(1, (-1, _SPAN)), dim=2).square_().sum(1)
        return self.columns.shards.sum(total)

    def peaks(self, rows: Sequence[int]) -> Tensor:
        """The largest unscaled magnitude in each of these rows; inf stands for NaN too."""
        chosen = Differences(self.columns.select([*rows, self.centre]), len(rows), self.dtype)
        peaks = self._zeros(len(rows) + 1)
        for group, _, tile, _ in chosen._tiles():
            peaks[group] = torch.maximum(peaks[group], tile.abs_().amax(1))
        return self.columns.shards.max(peaks.nan_to_num_(torch.inf, torch.inf))[:-1]

    def project(self, direction: Tensor) -> Tensor:
        """Each row's inner product with a full-length vector."""
        total = self._zeros(self.columns.rows)
        padded = torch.nn.functional.pad(direction.to(self.dtype), (0, _SPAN))
        for rows, block, tile, _ in self._tiles():
            part = padded[block.start : block.start + tile.shape[1]].view(-1, 1, _SPAN)
            total[rows] += _batched_product(part, _spans(tile).mT).sum((0, 1))
        return self.columns.shards.sum(total)

    def squared_heights(self, basis: Tensor, coordinates: Tensor) -> Tensor:
        """Each row's squared distance from its projection, summed directly so that a tiny height keeps its digits."""
        total = self._zeros(self.columns.rows)
        coordinates = coordinates.to(basis.device)
        for rows, block, tile, _ in self._tiles():
            part = basis[:, block.start : block.start + block.width]
            total[rows] += (
                torch.addmm(tile[:, : block.width].double(), coordinates[rows], part, alpha=-1).square_().sum(1)
            )
        return self.columns.shards.sum(total)

    def weighted_sum(self, coefficients: Tensor) -> Tensor:
        """Σ coefficient × row, as a full-length vector."""
        total = self._zeros(self.columns.width)
        coefficients = coefficients.to(self.columns.device, self.dtype)
        for rows, block, tile, _ in self._tiles():
            total[block.start : block.start + block.width] += _mix(coefficients[rows], tile)[: block.width]
        return total

    def combine(self, coefficients: Tensor, unit: int, outputs: Sequence[Tensor]) -> None:
        """Write centre + 2**unit × Σ coefficient × row. Where all clients agree, the centre's bits come through."""
        if not coefficients.any():
            self.write_offset(None, unit, outputs)
            return
        # Subtracting the negated sum leaves a −0.0 as it is, where adding would not.
        negated = coefficients.neg().to(self.columns.device, self.dtype)
        for _, block, tile, centre in self._tiles(self.columns.rows):
            _write(block, centre, _mix(negated, tile)[: block.width], unit, outputs)

    def write_offset(self, offset: Tensor | None, unit: int, outputs: Sequence[Tensor]) -> None:
        """Write centre + 2**unit × offset, for a weighted sum that is at hand already."""
        for block, centre in self._centre_row.read(self.dtype, _WIDEST):
            if offset is None:
                store(block, centre[0], outputs)
            else:
                _write(block, centre[0], -offset[block.start : block.start + block.width], unit, outputs)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.columns.device)

    def _tiles(self, height: int = _ROWS_PER_TILE) -> Iterator[tuple[slice, Block, Tensor, Tensor]]:
        """Rows, block, their differences padded with zeros to whole spans, and the centre's part of the block."""
        columns = self.columns
        height = min(height, columns.rows)
        widest = min(max(BLOCK_ELEMENTS // height, 4 * _SPAN), _WIDEST)
        width = _whole_spans(columns.width / -(-columns.width // widest)) if columns.width else _SPAN
        if height < columns.rows:
            height = min(max(height, BLOCK_ELEMENTS // width), columns.rows)
        if self._buffer is None or self._buffer.shape != (height + 1, width + 16):
            # The spare columns keep rows from falling on the same cache sets. The spare row is the centre.
            self._buffer = torch.empty(height + 1, width + 16, dtype=self.dtype, device=columns.device)
            self._loaded = None
        groups = [slice(first, min(first + height, columns.rows)) for first in range(0, columns.rows, height)]
        selections = [columns.select(rows) for rows in groups] if len(groups) > 1 else [columns]
        for block in columns.blocks(width):
            centre = self._buffer[height:, : block.width]
            for rows, selection in zip(groups, selections, strict=True):
                tile = self._buffer[: selection.rows, : _whole_spans(block.width)]
                # Updates that fit in one tile are read once for all passes.
                if self._loaded != (rows.start, block.start):
                    if rows.start == 0:
                        self._centre_row.load(block, centre)
                    self._load(selection, rows, block, tile, centre)
                    self._loaded = (rows.start, block.start)
                yield rows, block, tile, centre[0]

    def _load(self, selection: Columns, rows: slice, block: Block, tile: Tensor, centre: Tensor) -> None:
        values = tile[:, : block.width]
        if block.width < tile.shape[1]:
            tile[:, block.width :] = 0
        if self.exponents is None:
            selection.load(block, values, less=centre)
            return
        # Huge rows shrink before the subtraction, which could overflow; tiny ones grow after it.
        scales = torch.exp2(-self.exponents[rows, None]).to(tile.device, self.dtype)
        shrink = scales.clamp(max=1)
        selection.load(block, values)
        values.mul_(shrink).addcmul_(shrink, centre, value=-1)
        if scales.max() > 1:
            values.mul_(scales.clamp(min=1))


def times_power_of_two(values: Tensor, exponent: int) -> Tensor:
    """Exact scaling, in two steps because 2**exponent itself may be out of range."""
    return values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2) if exponent else values


def _whole_spans(width: float) -> int:
    return int(-(-width // _SPAN)) * _SPAN


def _spans(tile: Tensor) -> Tensor:
    return tile.unflatten(1, (-1, _SPAN)).transpose(0, 1)


def _batched_product(left: Tensor, right: Tensor) -> Tensor:
    # Naming `out` keeps autocast away from it.
    return torch.bmm(left, right, out=left.new_empty(0))


def _mix(coefficients: Tensor, tile: Tensor) -> Tensor:
    spans = _spans(tile)
    return _batched_product(coefficients.expand(len(spans), 1, -1), spans).view(-1)


def _write(block: Block, centre: Tensor, negated_offset: Tensor, unit: int, outputs: Sequence[Tensor]) -> None:
    if unit == 0:
        store(block, centre - negated_offset, outputs)
        return
    centre, negated_offset = centre.double(), negated_offset.double()
    direct = centre - times_power_of_two(negated_offset, unit)
    halved = centre / 2 - times_power_of_two(negated_offset, unit - 1)
    values = torch.where(direct.isinf(), halved * 2, direct)
    for piece in block.pieces:
        largest = torch.finfo(outputs[piece.entry].dtype).max
        values[piece.within_block].clamp_(-largest, largest)
    store(block, values, outputs)
