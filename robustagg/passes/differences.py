"""The passes over the updates. Each works on the clients' differences from one of them, the centre.

Models differ by far less than their norm, so products of the raw updates would be mostly rounding error.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from robustagg.passes.columns import Block, Columns, store
from robustagg.passes.loaders import Tile
from robustagg.passes.tiles import KERNEL_ROWS, LONGEST_SUM, Tiles

_COPIED_AT_ONCE = 1 << 17


class Differences:
    """Row i is (update i − centre) / 2**exponents[i], in `dtype`. Results come back in float64."""

    def __init__(self, columns: Columns, centre: int, dtype: torch.dtype, exponents: Tensor | None = None) -> None:
        self.columns, self.centre, self.dtype = columns, centre, dtype
        self._tiles = Tiles(columns, centre, dtype, exponents)

    def gram(self) -> Tensor:
        rows = self.columns.rows
        # Strips of columns from the diagonal down, since symmetry gives the rest.
        width = KERNEL_ROWS * (1 + rows // 96)
        total = self._zeros(rows + KERNEL_ROWS, rows + KERNEL_ROWS)
        for tile in self._tiles.tall():
            for first in range(0, rows, width):
                below = tile.padded[:, first:]
                strip = _product(below, below[:, :width].mT).sum(0)
                total[first : first + strip.shape[0], first : first + strip.shape[1]].add_(strip)
        lower = total[:rows, :rows].tril()
        return lower.add_(lower.tril(-1).T)

    def squared_norms(self) -> Tensor:
        total = self._zeros(self.columns.rows)
        for tile in self._tiles.wide():
            total[tile.rows].add_(torch.linalg.vector_norm(tile.spans, dim=2).square_().sum(0))
        return total

    def peaks(self, rows: Sequence[int]) -> Tensor:
        """The largest unscaled magnitude in each of these rows; inf stands for NaN too."""
        peaks = self._zeros(len(rows) + 1)
        tiles = Tiles(self.columns.select([*rows, self.centre]), len(rows), self.dtype, None)
        for tile in tiles.wide():
            peaks[tile.rows] = torch.maximum(peaks[tile.rows], tile.spans.abs_().amax((0, 2)))
        return peaks.nan_to_num_(torch.inf, torch.inf)[:-1]

    def project(self, direction: Tensor) -> Tensor:
        """Each row's inner product with a full-length vector."""
        total = self._zeros(self.columns.rows)
        padded = self._padded(direction[None].to(self.dtype))
        for tile in self._tiles.wide():
            total[tile.rows].add_(_product(_matching_spans(padded, tile), tile.spans.mT).sum((0, 1)))
        return total

    def squared_heights(self, basis: Tensor, coordinates: Tensor) -> Tensor:
        """Each row's squared distance from its projection, summed directly so that a tiny height keeps its digits."""
        total = self._zeros(self.columns.rows)
        padded, coordinates = self._padded(basis), coordinates.to(basis.device)
        for tile in self._tiles.wide():
            projections = coordinates[tile.rows] @ _matching_spans(padded, tile)
            total[tile.rows].add_(projections.sub_(tile.spans).square_().sum((0, 2)))
        return total

    def weighted_sum(self, coefficients: Tensor) -> Tensor:
        """Σ coefficient × row, as a full-length vector."""
        total = self._zeros(self.columns.width)
        for tile, partial in self._partial_sums(coefficients, LONGEST_SUM):
            total.narrow(0, tile.block.start, tile.block.width).add_(partial)
        return total

    def combine(self, coefficients: Tensor, unit: int, outputs: Sequence[Tensor]) -> None:
        """Write centre + 2**unit × Σ coefficient × row. Where all clients agree, the centre's bits come through."""
        if not coefficients.any():
            self.write_offset(None, unit, outputs)
            return
        # Subtracting the negated sum leaves a −0.0 as it is, where adding would not.
        for tile, negated in self._partial_sums(-coefficients, self.columns.rows):
            _write(tile.block, tile.centre, negated, unit, outputs)

    def write_offset(self, offset: Tensor | None, unit: int, outputs: Sequence[Tensor]) -> None:
        """Write centre + 2**unit × offset, for a weighted sum that is at hand already."""
        for block, centre in self.columns.select([self.centre]).read(self.dtype, _COPIED_AT_ONCE):
            if offset is None:
                store(block, centre[0], outputs)
            else:
                # Unlike negation, this leaves every zero positive, so that a −0.0 in the centre comes through.
                _write(block, centre[0], 0 - offset.narrow(0, block.start, block.width), unit, outputs)

    def _partial_sums(self, coefficients: Tensor, rows: int) -> Iterator[tuple[Tile, Tensor]]:
        """Σ coefficient × row within a block, with its last tile. A sum ends once it has this many rows or more."""
        coefficients = coefficients.to(self.columns.device, self.dtype)
        first = 0
        for tile in self._tiles.wide():
            shares = coefficients[tile.rows].expand(len(tile.spans), 1, -1)
            if tile.rows.start == first:
                total = _product(shares, tile.spans)
            else:
                total.baddbmm_(shares, tile.spans)
            if tile.rows.stop >= min(first + rows, self.columns.rows):
                yield tile, total.view(-1)[: tile.block.width]
                first = tile.rows.stop % self.columns.rows

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.columns.device)

    def _padded(self, vectors: Tensor) -> Tensor:
        return torch.nn.functional.pad(vectors, (0, self._tiles.span))


def times_power_of_two(values: Tensor, exponent: int) -> Tensor:
    """Exact scaling, in two steps because 2**exponent itself may be out of range."""
    return values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2) if exponent else values


def _product(left: Tensor, right: Tensor) -> Tensor:
    # Naming `out` keeps autocast away from it.
    return torch.bmm(left, right, out=left.new_empty(0))


def _matching_spans(vectors: Tensor, tile: Tile) -> Tensor:
    count, _, span = tile.spans.shape
    return vectors.narrow(1, tile.block.start, count * span).unflatten(1, (count, span)).transpose(0, 1)


def _write(block: Block, centre: Tensor, negated_offset: Tensor, unit: int, outputs: Sequence[Tensor]) -> None:
    if unit == 0:
        for entry, within_entry, within in block.pieces:
            torch.sub(centre[within], negated_offset[within], out=outputs[entry][within_entry])
        return
    centre, negated_offset = centre.double(), negated_offset.double()
    direct = centre - times_power_of_two(negated_offset, unit)
    halved = centre / 2 - times_power_of_two(negated_offset, unit - 1)
    values = torch.where(direct.isinf(), halved * 2, direct)
    for piece in block.pieces:
        largest = torch.finfo(outputs[piece.entry].dtype).max
        values[piece.within_block].clamp_(-largest, largest)
    store(block, values, outputs)
