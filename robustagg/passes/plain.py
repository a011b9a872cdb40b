"""The passes in plain torch, for any device, dtype and strides, and for updates too small to wait for a compiler.

Every pass works on the rows' differences from the centre. Models differ by far less than their norm, so products of
the raw updates would be mostly rounding error.
"""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from robustagg.passes.columns import Block, Columns
from robustagg.passes.plan import Plan
from robustagg.passes.tensors import times_power_of_two

_COLUMNS_PER_PRODUCT = 1024
"""Inner products are summed in parts of this many columns, which bounds the rounding error on constant rows."""
_ROWS_PER_SUM = 256
"""Weighted sums are taken in parts of this many rows, which bounds the rounding error when many clients are equal."""


class PlainPasses:
    """The passes over some columns under one plan.

    A *row* here is centred and scaled as the plan says. The arithmetic is in the plan's dtype. The arguments and the
    results are in float64 on the CPU, and a *full-length* vector has a value for each of the columns.
    """

    def __init__(self, columns: Columns, plan: Plan) -> None:
        self.columns = columns
        self.plan = plan
        self._only_block: tuple[Block, Tensor] | None = None

    def under(self, plan: Plan) -> "PlainPasses":
        """Return the passes over the same rows and columns under another plan."""
        return PlainPasses(self.columns, plan)

    @np.errstate(invalid="ignore", over="ignore")
    def gram(self) -> Tensor:
        """Return the (rows, rows) Gram matrix: the inner product of every two rows."""
        total = np.zeros((self.columns.rows, self.columns.rows))
        for block, _ in self._blocks():
            for batch in _batches_of_columns(block.values):
                total += _batched_gram(batch).cpu().numpy().sum(0, dtype=float)
        return torch.from_numpy(total)

    def dots(self, vector: Tensor | None) -> Tensor:
        """Return each row's inner product with a full-length vector or, if that is None, with itself."""
        total = _zeros(self.columns.rows)
        for block, _ in self._blocks():
            other = block.values if vector is None else _slice_for_block(vector, block)
            total += _to_cpu_float64((block.values * other).sum(1))
        return total

    def peaks(self) -> Tensor:
        """Return the largest magnitude in each row, which is NaN if the row holds NaN."""
        peaks = _zeros(self.columns.rows)
        for block, _ in self._blocks():
            greatest = block.values.amax(1)
            least = block.values.amin(1)
            peaks = peaks.maximum(_to_cpu_float64(greatest.maximum(-least)))
        return peaks

    def squared_heights(self, basis: Tensor, coordinates: Tensor) -> Tensor:
        """Return each row's squared distance from its projection, `coordinates @ basis`.

        `basis` is (k, columns) and `coordinates` is (rows, k). The distance is summed directly, and not found by
        Pythagoras' theorem, so that a tiny one keeps its digits.
        """
        total = _zeros(self.columns.rows)
        for block, _ in self._blocks():
            projections = coordinates.to(block.values.device) @ _slice_for_block(basis, block)
            total += _to_cpu_float64(projections.sub_(block.values).square_().sum(1))
        return total

    def weighted_sum(self, coefficients: Tensor) -> Tensor:
        """Return the full-length vector Σ coefficient × row."""
        total = _zeros(self.columns.width)
        for block, _ in self._blocks():
            for partial_sum in _partial_sums(coefficients, block.values):
                total[block.start : block.start + len(partial_sum)] += _to_cpu_float64(partial_sum)
        return total

    def combine(self, coefficients: Tensor) -> None:
        """Write centre + Σ coefficient × row to the outputs. Where all clients agree, the centre's bits are kept."""
        for block, centre in self._blocks():
            # Subtracting the negated sum leaves a −0.0 as it is, whereas adding the sum would not.
            negated_sum = functools.reduce(torch.add, _partial_sums(-coefficients, block.values))
            self.columns.write(block, centre - negated_sum)

    def write_offset(self, offset: Tensor, log2_unit: int) -> None:
        """Write centre + 2**log2_unit × offset to the outputs, at any scale. `offset` is a full-length vector."""
        centre_row = slice(self.plan.centre, self.plan.centre + 1)
        centre_sources = [source[centre_row] for source in self.columns.sources]
        centre_columns = Columns(centre_sources, self.columns.outputs, rows=1)

        for block in centre_columns.read(torch.float64, on_cpu=True):
            centre = block.values[0]
            # This keeps a −0.0, as in `combine`. Unlike −x, 0 − x is +0.0 for both zeros.
            negated_offset = 0 - _slice_for_block(offset, block)
            values = centre - times_power_of_two(negated_offset, log2_unit)
            if log2_unit:
                # The scaled offset can overflow although the sum does not. At half the scale it fits.
                overflowed = values.isinf()
                halves = centre / 2 - times_power_of_two(negated_offset, log2_unit - 1)
                values = torch.where(overflowed, halves * 2, values)
                self._clamp_to_output_range(block, values)
            self.columns.write(block, values)

    def _clamp_to_output_range(self, block: Block, values: Tensor) -> None:
        for piece in block.pieces:
            largest = torch.finfo(self.columns.outputs[piece.entry].dtype).max
            values[piece.within_block].clamp_(-largest, largest)

    def _blocks(self) -> Iterator[tuple[Block, Tensor]]:
        """Yield each block of centred and scaled rows, with the centre's own values in those columns.

        If all the columns fit in one block, it is read once and kept for later passes, which must not change it.
        """
        if self._only_block is not None:
            yield self._only_block
            return

        factors = self.plan.factors()
        for block in self.columns.read(self.plan.dtype):
            centre = block.values[self.plan.centre].clone()
            if factors is None:
                block.values.sub_(centre)
            else:
                on_device = torch.from_numpy(factors).to(self.plan.dtype).to(centre.device)
                update_factors, centre_factors, difference_factors = on_device.split(1, dim=1)
                block.values.mul_(update_factors)
                block.values.addcmul_(centre_factors, centre, value=-1)
                block.values.mul_(difference_factors)
            if len(centre) == self.columns.width:
                self._only_block = (block, centre)
            yield block, centre


def _batches_of_columns(values: Tensor) -> Iterator[Tensor]:
    """Yield a (rows, width) matrix as a view of shape (parts, rows, _COLUMNS_PER_PRODUCT), and then what is left."""
    width = values.shape[1]
    whole = width // _COLUMNS_PER_PRODUCT * _COLUMNS_PER_PRODUCT
    if whole:
        yield values[:, :whole].unflatten(1, (-1, _COLUMNS_PER_PRODUCT)).transpose(0, 1)
    if whole < width:
        yield values[None, :, whole:]


def _batched_gram(batch: Tensor) -> Tensor:
    parts, rows, _ = batch.shape
    # Autocast leaves alone an operation that is given `out`.
    return torch.bmm(batch, batch.mT, out=batch.new_empty(parts, rows, rows))


def _partial_sums(coefficients: Tensor, values: Tensor) -> Iterator[Tensor]:
    """Yield Σ coefficient × row over each run of _ROWS_PER_SUM rows."""
    coefficients = coefficients.to(values.dtype).to(values.device)
    runs = [(coefficients, values)]
    if values.shape[0] > _ROWS_PER_SUM:
        runs = list(zip(coefficients.split(_ROWS_PER_SUM), values.split(_ROWS_PER_SUM), strict=True))
    for shares, rows in runs:
        yield torch.mv(rows.T, shares, out=rows.new_empty(rows.shape[1]))


def _slice_for_block(vectors: Tensor, block: Block) -> Tensor:
    """Return the block's columns of full-length vectors, in the block's dtype and on its device."""
    stop = block.start + block.values.shape[1]
    return vectors[..., block.start : stop].to(block.values.dtype).to(block.values.device)


def _to_cpu_float64(values: Tensor) -> Tensor:
    return values.cpu().double()


def _zeros(length: int) -> Tensor:
    return torch.zeros(length, dtype=torch.float64, device="cpu")
