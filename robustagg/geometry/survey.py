"""Lay a round out for reputation: the median, and cohorts of clients around it.

Up to a few hundred clients are one cohort, taken from the Gram matrix that is there already. More are dealt at random
into small ones, each with a Gram matrix of its own, so that time and memory grow only with their number.
"""

import zlib
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from robustagg.defences.reputation.scene import Cohort, Scene, directions_of, lengths_of
from robustagg.geometry.measurement import Measurement, measure
from robustagg.geometry.subspace import solve_streaming
from robustagg.passes import REFERENCE, RESULT, Passes, Plan
from robustagg.solver.central import Median, solve_central
from robustagg.solver.objective import WeightedPoints

_COHORT = 64


class Survey:
    """The geometry's rows are the clients, the origin, and perhaps the reference."""

    def __init__(self, passes: Passes, geometry: Measurement, tol: float | None, max_steps: int | None) -> None:
        self._passes, self._geometry, self._limits = passes, geometry, (tol, max_steps)
        self._clients = len(geometry.plan.clients)

    def scene(self, weights: np.ndarray) -> Scene:
        shares = np.zeros(len(self._geometry.plan.rows))
        shares[: self._clients] = weights / weights.sum()
        rows = np.flatnonzero(shares)
        if self._geometry.plan.streaming:
            median, cohorts = self._deal(rows, torch.from_numpy(shares))
        else:
            median = solve_central(WeightedPoints(self._points, torch.from_numpy(shares)), *self._limits)
            offsets = self._points.numpy() - median.estimate.numpy()
            cohorts = [self._cohort(np.arange(len(rows)), offsets[rows], offsets[self._clients :])]
        return Scene(median, rows, shares[rows], cohorts, self._geometry.unit)

    def locate(self, coefficients: np.ndarray) -> tuple[Tensor | float, Tensor]:
        """For origin + Σ coefficient × update: what `Passes.combine` makes it from, and each row's distance from it."""
        geometry, affine = self._geometry, np.zeros(len(self._geometry.plan.rows))
        affine[: self._clients], excess = coefficients, coefficients.sum() - 1
        affine[self._clients] = -excess if excess > 1e-12 else 0
        row_coefficients = torch.from_numpy(affine) * geometry.stretch
        if not geometry.plan.streaming:
            return row_coefficients, torch.from_numpy(lengths_of((points := self._points.numpy()) - affine @ points))
        length = self._passes.probe(geometry.plan, row_coefficients, True)
        along = (
            self._passes.extend(geometry.plan, row_coefficients.new_empty(len(row_coefficients), 0))[0][:, 0]
            * geometry.stretch
        )
        return 1.0, (geometry.lengths**2 - 2 * length * along + length**2).clamp_(min=0).sqrt_()

    @cached_property
    def _points(self) -> Tensor:
        return self._geometry.points()

    def _deal(self, rows: np.ndarray, shares: Tensor) -> tuple[Median, list[Cohort]]:
        """The median is written to the outputs for the while, so that the cohorts can be measured from it."""
        geometry = replace(self._geometry, weights=shares)
        median, divisor = solve_streaming(self._passes, geometry, *self._limits)
        self._passes.combine(geometry.plan, divisor or median.coefficients * geometry.stretch, geometry.unit)
        distances = median.distances.numpy()
        # The deal depends on every digit of every update, so a client cannot choose its cohort.
        order = np.random.default_rng(zlib.crc32(distances.tobytes())).permutation(len(rows))
        cohorts = []
        for members in np.array_split(order, -(-len(rows) // _COHORT)):
            members, extras = np.sort(members), np.arange(self._clients, len(distances))
            offsets = self._directions(own := np.concatenate([rows[members], extras])) * distances[own, None]
            cohorts.append(self._cohort(members, offsets[: len(members)], offsets[len(members) :]))
        return median, cohorts

    def _directions(self, rows: np.ndarray) -> np.ndarray:
        whole = self._geometry.plan
        plan = Plan((*(whole.rows[row] for row in rows), RESULT), whole.dtype, centre=len(rows))
        weights = torch.ones(len(plan.clients), dtype=torch.float64, device="cpu")
        found = measure(self._passes, plan, weights, guess_centre=False)
        return directions_of(found.points().numpy()[:-1])

    def _cohort(self, members: np.ndarray, offsets: np.ndarray, extras: np.ndarray) -> Cohort:
        return Cohort(members, offsets, extras[0], extras[1] if self._geometry.plan.rows[-1] == REFERENCE else None)
