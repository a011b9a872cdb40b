"""Measure the updates from one of them."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from robustagg.geometry.centre import central_row
from robustagg.geometry.points import Geometry
from robustagg.passes import LARGEST_EXPONENT, ORIGIN, Passes, Plan
from robustagg.solver.cloud import weighted_median

_SAFE_SQUARES = {torch.float32: (1e-24, 1e30), torch.float64: (1e-60, 1e60)}
_HORIZON = 330
"""Beyond 2**330 typical distances only a point's direction matters, and within 2**-330 it is the centre."""


def measure(passes: Passes, plan: Plan, weights: Tensor, guess_centre: bool = True) -> Geometry | list[int]:
    """The geometry, with rows that are out of range scaled; or else some clients that hold NaN or inf.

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
    geometry = Geometry(plan, weights, gram, norms, norms, passes.dimensions(plan.group))
    return geometry if plan.exponents is None else _in_typical_units(geometry, norms.new_tensor(plan.exponents))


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


def _in_typical_units(geometry: Geometry, exponents: Tensor) -> Geometry:
    norms = geometry.row_norms
    magnitudes = norms.log2() + exponents
    unit = round(max(weighted_median(magnitudes, geometry.weights), float(magnitudes[norms > 0].min())))
    beyond = magnitudes - unit > _HORIZON
    lengths = torch.where(beyond, 2.0**_HORIZON, norms * torch.exp2(exponents - unit))
    vanishing = magnitudes - unit < -_HORIZON
    true_lengths = torch.where(beyond | vanishing, norms * torch.exp2(exponents), 0)
    return replace(geometry, lengths=lengths.masked_fill_(vanishing, 0), unit=unit, true_lengths=true_lengths)


@torch.inference_mode()
def lengths_from_origin(passes: Passes, clients: tuple[int, ...]) -> Tensor:
    """How far each of these clients, which hold no NaN or inf, has moved. It takes a pass of its own."""
    plan = Plan((*clients, ORIGIN), torch.float64, streaming=True, centre=len(clients))
    geometry = measure(passes, plan, torch.ones(len(clients), dtype=torch.float64, device="cpu"), guess_centre=False)
    assert isinstance(geometry, Geometry)
    return geometry.true_distances(geometry.lengths)[:-1]
