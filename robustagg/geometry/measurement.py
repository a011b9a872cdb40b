"""Measure the updates from one of them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from robustagg.passes import LARGEST_EXPONENT, ORIGIN, Passes, Plan, times_power_of_two
from robustagg.solver.medians import weighted_median

_SAFE_SQUARES = {torch.float32: (1e-24, 1e30), torch.float64: (1e-60, 1e60)}
_HORIZON = 330
"""Beyond 2**330 typical distances only a point's direction matters, and within 2**-330 it is the centre."""


@dataclass(frozen=True)
class Measurement:
    """Updates as vectors from the centre, in a unit of 2**unit."""

    plan: Plan
    weights: Tensor
    """One per row, with 0 for the origin's."""
    gram: Tensor | None
    row_norms: Tensor
    lengths: Tensor
    dimensions: float
    unit: int = 0
    true_lengths: Tensor | None = None
    """Where a length was pulled in to the horizon, what it really is; otherwise 0."""

    @property
    def stretch(self) -> Tensor:
        """What turns a row of the plan into this vector."""
        norms = self.row_norms.numpy()
        return torch.from_numpy(self.lengths.numpy() / np.where(norms > 0, norms, np.inf))

    def points(self) -> Tensor:
        """At most n coordinates for each row, with the same distances between them."""
        assert self.gram is not None
        norms, lengths = self.row_norms.numpy(), self.lengths.numpy()[:, None]
        divisors = np.where(norms > 0, norms, np.inf)
        # Factoring cosines, and not raw products, keeps a far row's rounding error out of the others.
        cosines = self.gram.numpy() / divisors / divisors[:, None]
        rank = int(min(max(self.dimensions, 1), len(cosines)))
        if rank == len(cosines):
            with suppress(np.linalg.LinAlgError):
                return torch.from_numpy(np.linalg.cholesky(np.where(np.eye(rank, dtype=bool), 1, cosines)) * lengths)
        values, vectors = np.linalg.eigh(cosines)
        return torch.from_numpy((vectors * np.sqrt(values.clip(min=0)))[:, -rank:] * lengths)

    def true_distance(self, distance: float) -> float:
        return float(times_power_of_two(self.lengths.new_tensor(distance), self.unit))

    def true_distances(self, distances: Tensor) -> Tensor:
        distances = times_power_of_two(distances, self.unit)
        return distances if self.true_lengths is None else torch.maximum(distances, self.true_lengths)

    def true_influence(self, coefficients: Tensor) -> Tensor:
        """Coefficients of the updates themselves, from those of points that were pulled in to the horizon."""
        if self.true_lengths is None:
            return coefficients
        shrink = (self.lengths.log2() + self.unit - self.true_lengths.log2()).exp2()
        return coefficients * shrink.where((self.true_lengths > 0) & (self.lengths > 0), 1)


def central_row(passes: Passes, plan: Plan, weights: Tensor, sampled: bool) -> tuple[int, np.ndarray]:
    """The row, and each client's distance from the middle, which is huge for NaN and inf.

    A sample of columns is cheap, but a client can look ordinary on any sample, so check the outcome. Judging by every
    column is slow, and no minority can fool it.
    """
    weights = weights[: len(plan.clients)] if plan.with_origin else weights
    distances = np.fmin(passes.distances_from_middle(plan, weights, sampled).numpy(), 1e308)
    return int(np.where(weights.numpy() > 0, distances, np.inf).argmin()), distances


def measure(passes: Passes, plan: Plan, weights: Tensor, guess_centre: bool = True) -> Measurement | list[int]:
    """The measurement, with rows that are out of range scaled; or else some clients that hold NaN or inf.

    That takes one pass if a sample of columns shows the faults. A pass that shows more is made again, but each row
    is examined only once.
    """
    low, high = _SAFE_SQUARES[plan.dtype]
    plan, unsafe = plan._replace(exponents=None), []
    if guess_centre:
        centre, sampled = central_row(passes, plan, weights, sampled=True)
        plan, unsafe = plan._replace(centre=centre), (sampled > math.sqrt(high)).nonzero()[0].tolist()
    peaks: dict[int, float] = {}
    gram = squares = None
    while squares is None or unsafe:
        found = dict(zip(unsafe, passes.peaks(plan, unsafe).tolist(), strict=True)) if unsafe else {}
        if faulty := _non_finite(passes, plan, [plan.rows[row] for row, peak in found.items() if peak == math.inf]):
            return faulty
        peaks |= found
        if any(found.values()):
            plan, squares = plan._replace(exponents=_exponents(peaks, plan)), None
        if squares is None:
            products = passes.products(plan)
            gram, squares = (None, products) if plan.streaming else (products, products.diagonal())
        listed = squares.tolist()
        unsafe = [row for row, square in enumerate(listed) if not (low < square < high or row in peaks)]
        if unsafe == [plan.centre] and listed[plan.centre] == 0:
            break
    norms = squares.sqrt()
    if plan.with_origin:
        weights = torch.nn.functional.pad(weights, (0, len(plan.rows) - len(plan.clients)))
    measurement = Measurement(plan, weights, gram, norms, norms, passes.dimensions(plan.group))
    return measurement if plan.exponents is None else _in_typical_units(measurement, norms.new_tensor(plan.exponents))


def _non_finite(passes: Passes, plan: Plan, unbounded: list[int]) -> list[int]:
    """Of rows whose differences from the centre are not finite, those where they did not merely overflow."""
    faulty = passes.non_finite(unbounded, plan.group) if unbounded else []
    if ORIGIN in faulty:
        raise ValueError("origin must be finite, but it holds NaN or inf")
    return faulty


def _exponents(peaks: Mapping[int, float], plan: Plan) -> tuple[float, ...]:
    """The powers of two that bring these rows' peaks near 1."""
    listed, limit = [peaks.get(row) or 1.0 for row in range(len(plan.rows))], LARGEST_EXPONENT[plan.dtype]
    return tuple(
        torch.tensor(listed, dtype=torch.float64, device="cpu").log2_().floor_().clamp_(-limit, limit).tolist()
    )


def _in_typical_units(measurement: Measurement, exponents: Tensor) -> Measurement:
    norms = measurement.row_norms
    magnitudes = norms.log2() + exponents
    unit = round(max(weighted_median(magnitudes, measurement.weights), float(magnitudes[norms > 0].min())))
    beyond = magnitudes - unit > _HORIZON
    lengths = torch.where(beyond, 2.0**_HORIZON, norms * torch.exp2(exponents - unit))
    vanishing = magnitudes - unit < -_HORIZON
    true_lengths = torch.where(beyond | vanishing, norms * torch.exp2(exponents), 0)
    return replace(measurement, lengths=lengths.masked_fill_(vanishing, 0), unit=unit, true_lengths=true_lengths)


@torch.inference_mode()
def lengths_from_origin(passes: Passes, clients: tuple[int, ...]) -> Tensor:
    """How far each of these clients, which hold no NaN or inf, has moved. It takes a pass of its own."""
    plan = Plan((*clients, ORIGIN), torch.float64, streaming=True, centre=len(clients))
    measurement = measure(passes, plan, torch.ones(len(clients), dtype=torch.float64, device="cpu"), guess_centre=False)
    assert isinstance(measurement, Measurement)
    return measurement.true_distances(measurement.lengths)[:-1]
