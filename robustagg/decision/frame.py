"""Measure the updates from one of them, and turn the measurement into a small float64 point set."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from robustagg.solver.cloud import weighted_median
from robustagg.updates.centre import guess_centre
from robustagg.updates.differences import Differences, times_power_of_two
from robustagg.updates.roster import NOT_FINITE, Roster
from robustagg.updates.tiles import LARGEST_EXPONENT

_SAFE_SQUARES = {torch.float32: (1e-24, 1e30), torch.float64: (1e-60, 1e60)}
_HORIZON = 330
"""Beyond 2**330 typical distances only a point's direction matters, and within 2**-330 it is the centre."""


class Plan(NamedTuple):
    """How to measure."""

    centre: int | None
    """The row to measure from, or None to guess one."""
    dtype: torch.dtype
    streaming: bool
    """Measure only lengths, and leave the directions to the subspace route."""
    with_origin: bool
    attempt: int = 0


@dataclass(frozen=True)
class Frame:
    """Updates as vectors from the centre, in a unit of 2**unit."""

    differences: Differences
    weights: Tensor
    """One per row, with 0 for the origin's."""
    gram: Tensor | None
    row_norms: Tensor
    lengths: Tensor
    unit: int = 0
    true_lengths: Tensor | None = None
    """Where a length was pulled in to the horizon, what it really is; otherwise 0."""

    @property
    def stretch(self) -> Tensor:
        """What turns a row of `differences` into the frame's vector."""
        return (self.lengths / self.row_norms).nan_to_num_(0.0)

    def points(self) -> Tensor:
        """At most n coordinates for each row, with the same distances between them."""
        assert self.gram is not None
        # Factoring cosines, and not raw products, keeps a far row's rounding error out of the others.
        cosines = (self.gram / self.row_norms / self.row_norms[:, None]).nan_to_num_(0.0)
        columns = self.differences.columns
        rank = max(columns.width, 1) if columns.shards.whole else columns.rows
        if rank >= columns.rows:
            directions, failed = torch.linalg.cholesky_ex(cosines.clone().fill_diagonal_(1))
            if not failed:
                return directions * self.lengths[:, None]
        values, vectors = torch.linalg.eigh(cosines)
        return (vectors * values.clamp(min=0).sqrt())[:, -rank:] * self.lengths[:, None]

    def true_distance(self, distance: float) -> float:
        return float(times_power_of_two(self.lengths.new_tensor(distance), self.unit))

    def true_distances(self, distances: Tensor) -> Tensor:
        distances = times_power_of_two(distances, self.unit)
        return distances if self.true_lengths is None else torch.maximum(distances, self.true_lengths)


def measure(roster: Roster, plan: Plan) -> Frame:
    """Reject the clients with NaN or inf, scale the rows that are out of range, and measure.

    That takes one pass if a sample of columns shows the faults. A pass that shows more is made again, but each row
    is examined only once.
    """
    low, high = _SAFE_SQUARES[plan.dtype]
    if plan.centre is None:
        centre, sampled = guess_centre(roster.parameters, roster.weights)
        unsafe = [row for row, distance in enumerate(sampled.tolist()) if distance > math.sqrt(high)]
    else:
        centre, unsafe = plan.centre, []
    columns = roster.parameters_with_origin() if plan.with_origin else roster.parameters
    weights = torch.nn.functional.pad(roster.weights, (0, 1)) if plan.with_origin else roster.weights
    differences = Differences(columns, centre, plan.dtype)
    peaks: dict[int, float] = {}
    gram = squares = exponents = None
    while squares is None or unsafe:
        found = dict(zip(unsafe, differences.peaks(unsafe).tolist(), strict=True)) if unsafe else {}
        if _reject_non_finite(roster, differences, [row for row, peak in found.items() if peak == math.inf]):
            return measure(roster, plan._replace(centre=None))
        peaks |= found
        if any(found.values()):
            exponents = _exponents(peaks, columns.rows, plan.dtype)
            differences, squares = Differences(columns, centre, plan.dtype, exponents), None
        if squares is None:
            gram, squares = _products(differences, plan)
        unsafe = [row for row, square in enumerate(squares.tolist()) if not (low < square < high or row in peaks)]
        if unsafe == [centre] and squares[centre] == 0:
            break
    norms = squares.sqrt()
    if exponents is None:
        return Frame(differences, weights, gram, norms, norms)
    return _in_typical_units(differences, weights, gram, norms, exponents)


def _reject_non_finite(roster: Roster, differences: Differences, suspects: list[int]) -> bool:
    """Say whether any suspect was rejected. The others' differences from the centre merely overflowed."""
    if not suspects:
        return False
    faulty = [suspects[row] for row in differences.columns.select(suspects).non_finite_rows(differences.dtype)]
    if len(roster.clients) in faulty:
        raise ValueError("origin must be finite, but it holds NaN or inf")
    roster.reject(dict.fromkeys(faulty, NOT_FINITE))
    return bool(faulty)


def _exponents(peaks: Mapping[int, float], rows: int, dtype: torch.dtype) -> Tensor:
    """The powers of two that bring these rows' peaks near 1."""
    magnitudes = torch.tensor([peaks.get(row) or 1.0 for row in range(rows)], dtype=torch.float64, device="cpu")
    return magnitudes.log2_().floor_().clamp_(-LARGEST_EXPONENT[dtype], LARGEST_EXPONENT[dtype])


def _products(differences: Differences, plan: Plan) -> tuple[Tensor | None, Tensor]:
    if plan.streaming:
        return None, differences.squared_norms()
    gram = differences.gram()
    return gram, gram.diagonal()


def _in_typical_units(
    differences: Differences, weights: Tensor, gram: Tensor | None, norms: Tensor, exponents: Tensor
) -> Frame:
    magnitudes = norms.log2() + exponents
    unit = round(max(weighted_median(magnitudes, weights), float(magnitudes[norms > 0].min())))
    beyond = magnitudes - unit > _HORIZON
    lengths = torch.where(beyond, 2.0**_HORIZON, norms * torch.exp2(exponents - unit))
    vanishing = magnitudes - unit < -_HORIZON
    true_lengths = torch.where(beyond | vanishing, norms * torch.exp2(exponents), 0)
    return Frame(differences, weights, gram, norms, lengths.masked_fill_(vanishing, 0), unit, true_lengths)
