"""Measure the updates: their Gram matrix, around a central client and at a scale that floats can hold.

Models differ by far less than their norm, so one client, the *centre*, is subtracted from all of them before anything
is multiplied. A row whose squares would overflow or underflow is also scaled by a power of two. A faulty client chooses
its own numbers, so the centre and the common unit of length both come from medians.
"""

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
"""A row needs no scaling if its squared norm lies between these bounds, by the plan's dtype."""
_LARGEST_LOG2_LENGTH = 330
"""Beyond 2**330 typical lengths only a row's direction matters, and within 2**-330 it counts as the centre."""
_HUGE_DISTANCE = 1e308


class NonFiniteUpdates(Exception):
    """Raised by `measure` when updates hold NaN or inf. The caller leaves those clients out, and measures again.

    Attributes:
        clients: The indices of the clients that were found out. A later measurement may find more.
    """

    def __init__(self, clients: list[int]) -> None:
        super().__init__(clients)
        self.clients = clients

    def __str__(self) -> str:
        return f"the updates at the indices {self.clients} hold NaN or inf"


@dataclass(frozen=True)
class Measurement:
    """The lengths of a plan's rows, and the angles between them.

    A pass scales each row by its own power of two. A row's *point* is the same vector from the centre, in the unit that
    all the rows share. An extreme point is also *clamped*: shortened, or set to zero, so that float64 can square it.
    The solver works on the points, and the methods named `true_…` convert its results back. All the tensors are in
    float64 on the CPU.

    Attributes:
        plan: How the rows were read, with the centre and the exponents that `measure` chose.
        weights: (rows,). The clients' weights, and 0 for the extra rows, such as the origin.
        gram: (rows, rows). The inner products of the scaled rows, or None if the plan is *streaming*: with
            hundreds of clients only the lengths are measured here, and `subspace.py` does the rest.
        row_norms: (rows,). The norms of the scaled rows.
        lengths: (rows,). The norms of the points.
        dimensions: An upper bound on the dimension of the space that the rows span.
        log2_unit: The points' unit of length is 2**log2_unit.
        unclamped_lengths: (rows,). Each clamped row's distance from the centre in the updates' own units, and 0 for
            the other rows. It is None if no row was scaled.
    """

    plan: Plan
    weights: Tensor
    gram: Tensor | None
    row_norms: Tensor
    lengths: Tensor
    dimensions: float
    log2_unit: int = 0
    unclamped_lengths: Tensor | None = None

    @property
    def point_scales(self) -> Tensor:
        """(rows,). The factor that turns each scaled row into its point.

        Coefficients of the points, multiplied by this, are coefficients of the rows, as `Passes` takes them.
        """
        return torch.from_numpy(self.lengths.numpy() / zeros_to_inf(self.row_norms.numpy()))

    def points(self) -> Tensor:
        """Return (rows, at most rows) coordinates of the points, which keep all the distances between them."""
        assert self.gram is not None, "a streaming plan measures no angles"
        divisors = zeros_to_inf(self.row_norms.numpy())
        # Factoring cosines, and not raw products, keeps a far row's rounding error out of the others.
        cosines = self.gram.numpy() / divisors / divisors[:, None]
        rank = int(min(max(self.dimensions, 1), len(cosines)))
        directions = _unit_vectors_with(cosines, rank)
        return torch.from_numpy(directions * self.lengths.numpy()[:, None])

    def true_distance(self, distance: float) -> float:
        """Convert a distance between points to the updates' own units."""
        return float(times_power_of_two(self.lengths.new_tensor(distance), self.log2_unit))

    def true_distances(self, distances: Tensor) -> Tensor:
        """Convert the points' (rows,) distances from the median to the updates' own units, undoing any clamping."""
        distances = times_power_of_two(distances, self.log2_unit)
        if self.unclamped_lengths is None:
            return distances
        return torch.maximum(distances, self.unclamped_lengths)

    def true_influence(self, coefficients: Tensor) -> Tensor:
        """Convert (rows,) coefficients of the points to those of the updates, which are less where one was clamped."""
        if self.unclamped_lengths is None:
            return coefficients
        # Logarithms keep this ratio of lengths within range.
        shortening = (self.lengths.log2() + self.log2_unit - self.unclamped_lengths.log2()).exp2()
        was_shortened = (self.unclamped_lengths > 0) & (self.lengths > 0)
        return coefficients * shortening.where(was_shortened, 1)


def measure(passes: Passes, plan: Plan, weights: Tensor, guess_centre: bool = True) -> Measurement:
    """Measure the plan's rows, scaling those whose squares would leave the range of the plan's dtype.

    That takes one pass, unless the pass shows an extreme row that the sample of columns did not.

    Args:
        passes: The passes over the updates.
        plan: Which rows to measure, and in which precision. Its exponents are ignored.
        weights: (clients,). The weights of the plan's clients.
        guess_centre: Whether to choose the centre from a sample of columns. Otherwise the plan's centre is kept.

    Raises:
        NonFiniteUpdates: If a client's update holds NaN or inf.
        ValueError: If the origin does.
    """
    plan = plan._replace(exponents=None)
    extreme_rows = []
    if guess_centre:
        centre, sampled_distances = central_row(passes, plan, weights, sampled=True)
        plan = plan._replace(centre=centre)
        _, largest_square = _SAFE_SQUARES[plan.dtype]
        extreme_rows = np.flatnonzero(sampled_distances > math.sqrt(largest_square)).tolist()

    plan, products = _products_within_range(passes, plan, extreme_rows)
    norms = _squared_norms(products, plan).sqrt()
    if plan.with_origin:
        extra_rows = len(plan.rows) - len(plan.clients)
        weights = torch.nn.functional.pad(weights, (0, extra_rows))

    measurement = Measurement(
        plan=plan,
        weights=weights,
        gram=None if plan.streaming else products,
        row_norms=norms,
        lengths=norms,
        dimensions=passes.dimensions(plan.group),
    )
    if plan.exponents is None:
        return measurement
    return _in_common_unit(measurement)


def central_row(passes: Passes, plan: Plan, weights: Tensor, sampled: bool) -> tuple[int, np.ndarray]:
    """Find the client nearest to the coordinate-wise median, among those that have weight.

    A sample of columns is cheap, but a client can look ordinary on any sample, so the outcome must be reviewed. Judging
    by every column is slow, and no minority can fool it.

    Returns:
        That client's row, and the (clients,) L1 distances from the coordinate-wise median. A
        distance that would be NaN or inf is huge instead.
    """
    if plan.with_origin:
        weights = weights[: len(plan.clients)]
    distances = passes.distances_from_middle(plan, weights, sampled).numpy()
    distances = np.fmin(distances, _HUGE_DISTANCE)
    candidates = np.where(weights.numpy() > 0, distances, np.inf)
    return int(candidates.argmin()), distances


@torch.inference_mode()
def lengths_from_origin(passes: Passes, clients: tuple[int, ...]) -> Tensor:
    """Return each client's distance from the origin, in the updates' own units. They must be finite."""
    measurement = measure_from_origin(passes, clients, torch.float64)
    return measurement.true_distances(measurement.lengths)[:-1]


def measure_from_origin(passes: Passes, clients: tuple[int, ...], dtype: torch.dtype) -> Measurement:
    """Measure the clients' lengths with the origin as the centre, which is the last row. It takes a pass."""
    plan = Plan((*clients, ORIGIN), dtype, streaming=True, centre=len(clients))
    weights = torch.ones(len(clients), dtype=torch.float64, device="cpu")
    return measure(passes, plan, weights, guess_centre=False)


def zeros_to_inf(lengths: np.ndarray) -> np.ndarray:
    """Return lengths that are safe to divide by: dividing by one that was zero gives zero."""
    return np.where(lengths > 0, lengths, np.inf)


def _products_within_range(passes: Passes, plan: Plan, extreme_rows: list[int]) -> tuple[Plan, Tensor]:
    """Return the plan with whatever exponents its rows need, and `Passes.products` under that plan.

    `extreme_rows` are already thought to be out of range. A pass that shows more of them is made again. No
    row is examined twice, so the loop ends.
    """
    least_square, largest_square = _SAFE_SQUARES[plan.dtype]
    peaks: dict[int, float] = {}
    products = None
    while True:
        new_peaks = _finite_peaks(passes, plan, extreme_rows)
        peaks |= new_peaks
        if any(new_peaks.values()):  # A row of zeros needs no scaling.
            plan = plan._replace(exponents=_exponents(peaks, plan))
            products = None
        if products is None:
            products = passes.products(plan)

        squares = _squared_norms(products, plan).tolist()
        out_of_range = [row for row, square in enumerate(squares) if not least_square < square < largest_square]
        extreme_rows = [row for row in out_of_range if row not in peaks]
        # The centre's own row is zero, which is no underflow.
        only_the_centre = extreme_rows == [plan.centre] and squares[plan.centre] == 0
        if not extreme_rows or only_the_centre:
            return plan, products


def _squared_norms(products: Tensor, plan: Plan) -> Tensor:
    if plan.streaming:
        return products
    return products.diagonal()


def _finite_peaks(passes: Passes, plan: Plan, rows: list[int]) -> dict[int, float]:
    """Return the largest magnitude in each of these rows, by row. Raise if one's update holds NaN or inf."""
    if not rows:
        return {}
    peaks = dict(zip(rows, passes.peaks(plan, rows).tolist(), strict=True))

    # A finite update can have an infinite peak too, if its difference from the centre overflows.
    with_infinite_peak = [plan.rows[row] for row, peak in peaks.items() if peak == math.inf]
    if with_infinite_peak:
        non_finite = passes.non_finite(with_infinite_peak, plan.group)
        if ORIGIN in non_finite:
            raise ValueError("origin must be finite, but it holds NaN or inf")
        if non_finite:
            raise NonFiniteUpdates(non_finite)
    return peaks


def _exponents(peaks: Mapping[int, float], plan: Plan) -> tuple[float, ...]:
    """Return each row's power of two: one that brings its peak near 1, or 0 if its peak is unknown or zero."""
    every_peak = [peaks.get(row) or 1.0 for row in range(len(plan.rows))]
    exponents = torch.tensor(every_peak, dtype=torch.float64, device="cpu").log2_().floor_()
    limit = LARGEST_EXPONENT[plan.dtype]
    return tuple(exponents.clamp_(-limit, limit).tolist())


def _in_common_unit(measurement: Measurement) -> Measurement:
    """Express the scaled rows' lengths in one unit, which is near their median, and clamp the extreme ones."""
    norms = measurement.row_norms
    exponents = norms.new_tensor(measurement.plan.exponents)
    log2_lengths = norms.log2() + exponents

    typical = weighted_median(log2_lengths, measurement.weights)
    # If most of the weight is at the centre, that median is −inf, and the shortest other row gives the unit.
    shortest = float(log2_lengths[norms > 0].min())
    log2_unit = round(max(typical, shortest))

    too_long = log2_lengths - log2_unit > _LARGEST_LOG2_LENGTH
    too_short = log2_lengths - log2_unit < -_LARGEST_LOG2_LENGTH
    lengths = norms * torch.exp2(exponents - log2_unit)
    lengths.masked_fill_(too_long, 2.0**_LARGEST_LOG2_LENGTH)
    lengths.masked_fill_(too_short, 0)
    unclamped_lengths = torch.where(too_long | too_short, norms * torch.exp2(exponents), 0)
    return replace(measurement, lengths=lengths, log2_unit=log2_unit, unclamped_lengths=unclamped_lengths)


def _unit_vectors_with(cosines: np.ndarray, rank: int) -> np.ndarray:
    """Return (rows, rank) vectors whose inner products are `cosines`. That of a row of length zero is arbitrary."""
    if rank == len(cosines):
        # Cholesky's method is the quicker, but fails if the rows are linearly dependent.
        with_unit_diagonal = np.where(np.eye(rank, dtype=bool), 1, cosines)
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(with_unit_diagonal)

    # NumPy's eigh would wake the threads of its BLAS, which then spin beside the next pass.
    eigenvalues, eigenvectors = torch.linalg.eigh(torch.from_numpy(cosines))
    vectors = eigenvectors * eigenvalues.clip(min=0).sqrt()
    return vectors[:, -rank:].numpy()
