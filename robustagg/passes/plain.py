"""The passes in plain torch, for any device, dtype and strides, and for updates too small to wait for a compiler.

Each works on the rows' differences from the centre. Models differ by far less than their norm, so products of the raw
updates would be mostly rounding error.
"""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from robustagg.passes.columns import Block, Columns
from robustagg.passes.plan import Plan
from robustagg.passes.ranges import times_power_of_two

_SPAN = 1024
_LONGEST_SUM = 256
"""Columns per partial product and rows per partial sum, which bound the rounding of constant rows and equal clients."""


class PlainPasses:
    """Results and full-length vectors are in float64, on the CPU."""

    def __init__(self, columns: Columns, plan: Plan) -> None:
        self.columns, self.plan = columns, plan
        self._only: list[tuple[Block, Tensor]] = []

    @np.errstate(invalid="ignore", over="ignore")
    def gram(self) -> Tensor:
        total = np.zeros((self.columns.rows,) * 2)
        for block, _ in self._blocks():
            for spans in _in_spans(block.values):
                total += _product(spans, spans.mT).cpu().numpy().sum(0, dtype=float)
        return torch.from_numpy(total)

    def dots(self, vector: Tensor | None) -> Tensor:
        """Each row's product with a full-length vector, or else with itself."""
        total = _zeros(self.columns.rows)
        for block, _ in self._blocks():
            other = block.values if vector is None else _part_for(block, vector)
            total += _exact((block.values * other).sum(1))
        return total

    def peaks(self) -> Tensor:
        """The largest magnitude in each row, or NaN."""
        peaks = _zeros(self.columns.rows)
        for block, _ in self._blocks():
            peaks = peaks.maximum(_exact(block.values.amax(1).maximum(-block.values.amin(1))))
        return peaks

    def squared_heights(self, basis: Tensor, coordinates: Tensor) -> Tensor:
        """Each row's squared distance from its projection, summed directly so that a tiny height keeps its digits."""
        total = _zeros(self.columns.rows)
        for block, _ in self._blocks():
            projections = coordinates.to(block.values.device) @ _part_for(block, basis)
            total += _exact(projections.sub_(block.values).square_().sum(1))
        return total

    def weighted_sum(self, coefficients: Tensor) -> Tensor:
        total = _zeros(self.columns.width)
        for block, _ in self._blocks():
            for partial in _partial_sums(coefficients, block.values):
                total[block.start : block.start + len(partial)] += _exact(partial)
        return total

    def combine(self, coefficients: Tensor) -> None:
        """Write centre + Σ coefficient × row. Where all clients agree, the centre's bits come through."""
        for block, centre in self._blocks():
            # Subtracting the negated sum leaves a −0.0 as it is, where adding would not.
            negated = functools.reduce(torch.add, _partial_sums(-coefficients, block.values))
            self.columns.write(block, centre - negated)

    def write_offset(self, offset: Tensor, unit: int) -> None:
        """Write centre + 2**unit × offset, at any scale."""
        own = [source[self.plan.centre : self.plan.centre + 1] for source in self.columns.sources]
        for block in Columns(own, self.columns.outputs, 1).read(torch.float64, on_cpu=True):
            centre, negated = block.values[0], 0 - _part_for(block, offset)
            values = centre - times_power_of_two(negated, unit)
            if unit:
                values = torch.where(values.isinf(), (centre / 2 - times_power_of_two(negated, unit - 1)) * 2, values)
                for piece in block.pieces:
                    largest = torch.finfo(self.columns.outputs[piece.entry].dtype).max
                    values[piece.within_block].clamp_(-largest, largest)
            self.columns.write(block, values)

    def _blocks(self) -> Iterator[tuple[Block, Tensor]]:
        """Each block of differences, with the centre's own values. A single block is read once for all passes."""
        if self._only:
            yield from self._only
            return
        factors, width = self.plan.factors(), self.columns.width
        for block in self.columns.read(self.plan.dtype):
            centre = block.values[self.plan.centre].clone()
            if factors is None:
                block.values.sub_(centre)
            else:
                a, b, c = torch.from_numpy(factors).to(self.plan.dtype).to(centre.device).split(1, dim=1)
                block.values.mul_(a).addcmul_(b, centre, value=-1).mul_(c)
            if len(centre) == width:
                self._only = [(block, centre)]
            yield block, centre


def _in_spans(values: Tensor) -> Iterator[Tensor]:
    """As (spans, rows, columns), and then what is left over."""
    whole = values.shape[1] // _SPAN * _SPAN
    if whole:
        yield values[:, :whole].unflatten(1, (-1, _SPAN)).transpose(0, 1)
    if whole < values.shape[1]:
        yield values[None, :, whole:]


def _partial_sums(coefficients: Tensor, values: Tensor) -> Iterator[Tensor]:
    coefficients = coefficients.to(values.dtype).to(values.device)
    groups = [(coefficients, values)]
    if values.shape[0] > _LONGEST_SUM:
        groups = list(zip(coefficients.split(_LONGEST_SUM), values.split(_LONGEST_SUM), strict=True))
    return (torch.mv(rows.T, shares, out=rows.new_empty(rows.shape[1])) for shares, rows in groups)


def _product(left: Tensor, right: Tensor) -> Tensor:
    # Naming `out` keeps autocast away from it.
    return torch.bmm(left, right, out=left.new_empty(*left.shape[:2], right.shape[2]))


def _part_for(block: Block, vectors: Tensor) -> Tensor:
    return (
        vectors[..., block.start : block.start + block.values.shape[1]].to(block.values.dtype).to(block.values.device)
    )


def _exact(values: Tensor) -> Tensor:
    return values.cpu().double()


def _zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64, device="cpu")
