"""What the rule gets to see of a round: the median, and a few numbers for each client.

Up to a few hundred clients, all of this comes from the Gram matrix that was measured for the median, and costs no pass.
With more clients there is no such matrix, which is called *streaming*. Each question then takes a pass or two, so time
and memory grow only in proportion to the number of clients.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from robustagg.geometry.measurement import Measurement, measure_from_origin
from robustagg.geometry.subspace import solve_streaming
from robustagg.passes import REFERENCE, Passes, Sample
from robustagg.solver.central import Median, solve_central
from robustagg.solver.medians import upper_median
from robustagg.solver.objective import WeightedPoints

_WIDEST_DISAGREEMENT = 2
"""In update lengths. Two honest updates of one length can be this far apart."""
_LARGEST_LENGTH = 1e300
_USUAL_DEVIATIONS = 4
"""Nearly all honest clients lie within this many median deviations of the typical one."""


@dataclass(frozen=True)
class RoundFeatures:
    """The clients that have weight, around their geometric median. Each array has one number for each of them.

    Attributes:
        median: The median, with a coefficient and a distance for every row that was measured.
        rows: Which of those rows these clients are.
        weights: Their weights, which sum to 1.
        lengths: The lengths of their updates, measured from the origin.
        log2_unit: Lengths and distances are in units of 2**log2_unit, so that float64 can square them.
    """

    median: Median
    rows: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray
    log2_unit: int

    @cached_property
    def distances(self) -> np.ndarray:
        """Each update's distance from the median."""
        return self.median.distances.numpy()[self.rows]

    @cached_property
    def median_coefficients(self) -> np.ndarray:
        """The convex combination of the updates that gives the median."""
        return self.median.coefficients.numpy()[self.rows]

    @cached_property
    def true_lengths(self) -> np.ndarray:
        """`lengths` in the model's own units, in which rounds can be compared."""
        return _times_power_of_two(self.lengths, self.log2_unit)

    @cached_property
    def peer_weights(self) -> np.ndarray:
        """The weights for measuring how much clients differ.

        A client with most of the weight is the median, and would make every such measure 0. So it is left out.
        """
        if len(self.weights) == 1:
            return self.weights
        return np.where(self.weights > 0.5 + 1e-12, 0, self.weights)

    @cached_property
    def spread(self) -> float:
        """The median of `distances`."""
        spread = upper_median(self.distances, self.peer_weights)
        # Beside a client with most of the weight, the others are a minority, and must not be free to set the scale.
        dominant_length = self.lengths[self.peer_weights == 0].min(initial=np.inf)
        return min(spread, _WIDEST_DISAGREEMENT * float(dominant_length))

    def dispersion(self, deviations: np.ndarray) -> float:
        """Return how far an honest client's number may lie from the typical one, given how far each client's does."""
        return _USUAL_DEVIATIONS * upper_median(abs(deviations), self.peer_weights)

    def in_round_units(self, true_length: float) -> float:
        """Convert a length from the model's own units to those of `lengths`."""
        return float(_times_power_of_two(np.array(true_length), -self.log2_unit))

    def clipping_factors(self, radius: float) -> np.ndarray:
        """Return the factor, at most 1, that brings each update within `radius` of the median."""
        return np.divide(radius, self.distances, out=np.ones(len(self.rows)), where=self.distances > radius)


class MeasuredUpdates:
    """Answers the rule's questions about a round's updates, from the Gram matrix if there is one, or else by passes.

    The measurement's rows are the clients, then the origin, and then the server's reference if there is one.
    """

    def __init__(self, passes: Passes, measurement: Measurement, tol: float | None, max_steps: int | None) -> None:
        self._passes = passes
        self._measurement = measurement
        self._plan = measurement.plan
        self._tol = tol
        self._max_steps = max_steps
        self._origin_row = len(measurement.plan.clients)

    def features(self, weights: np.ndarray) -> RoundFeatures:
        """Find the median under these (clients,) weights, and describe the clients whose weight is not 0."""
        row_weights = self._by_row(np.arange(len(weights)), weights / weights.sum())
        rows = np.flatnonzero(row_weights)
        median = self._median(torch.from_numpy(row_weights))
        return RoundFeatures(median, rows, row_weights[rows], self._lengths[rows], self._measurement.log2_unit)

    def sample(self, features: RoundFeatures, seed: int | None, count: int) -> Sample:
        """Read the updates in about `count` random columns. See `Passes.sample`."""
        clients = [self._plan.rows[row] for row in features.rows.tolist()]
        return self._passes.sample(clients, seed, count)

    def along(self, features: RoundFeatures, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the length of Σ coefficient × update, and each update's component in its direction."""
        combination = self._by_row(features.rows, coefficients)
        combination[self._origin_row] = -coefficients.sum()
        length, components = self._project_on(combination)
        return length, components[features.rows] - components[self._origin_row]

    def along_reference(self, features: RoundFeatures) -> np.ndarray | None:
        """Return how far each update lies beyond the median in the reference's direction, or None without one."""
        if self._plan.rows[-1] != REFERENCE:
            return None
        reference = np.zeros(len(self._plan.rows))
        reference[-1] = 1
        reference[self._origin_row] = -1
        _, components = self._project_on(reference)
        components = components[features.rows]
        return components - features.median_coefficients @ components

    def distance_beyond(self, radius: float, features: RoundFeatures, coefficients: np.ndarray) -> float | None:
        """Return the distance from the median to origin + Σ coefficient × update, or None if it is within `radius`."""
        difference = self._with_origin(features, coefficients) - features.median.coefficients.numpy()
        # These sum to 0, so the triangle inequality bounds the distance. That mostly spares a pass.
        if abs(difference) @ features.median.distances.numpy() <= radius:
            return None
        distance = self._length_of(difference)
        if distance <= radius:
            return None
        return distance

    def locate(self, features: RoundFeatures, coefficients: np.ndarray) -> tuple[Tensor, Tensor]:
        """Prepare the result, origin + Σ coefficient × update.

        Returns:
            What `Passes.combine` makes the result from, and each row's distance from the result.
        """
        combination = self._with_origin(features, coefficients)
        return self._for_passes(combination), torch.from_numpy(self._distances_from(combination))

    @cached_property
    def _points(self) -> np.ndarray:
        return self._measurement.points().numpy()

    @cached_property
    def _lengths(self) -> np.ndarray:
        """Each client's distance from the origin."""
        if not self._plan.streaming:
            return _row_norms(self._points[: self._origin_row] - self._points[self._origin_row])

        from_origin = measure_from_origin(self._passes, self._plan.clients, self._plan.dtype)
        exponent = from_origin.log2_unit - self._measurement.log2_unit
        return _times_power_of_two(from_origin.lengths.numpy()[:-1], exponent)

    def _median(self, row_weights: Tensor) -> Median:
        if not self._plan.streaming:
            points = WeightedPoints(torch.from_numpy(self._points), row_weights)
            return solve_central(points, self._tol, self._max_steps)

        measurement = replace(self._measurement, weights=row_weights)
        return solve_streaming(self._passes, measurement, self._tol, self._max_steps)

    def _distances_from(self, combination: np.ndarray) -> np.ndarray:
        """Return each row's distance from a linear combination of the rows."""
        if not self._plan.streaming:
            return _row_norms(self._points - combination @ self._points)
        length, components = self._project_on(combination)
        squares = self._measurement.lengths.numpy() ** 2 - 2 * length * components + length**2
        return np.sqrt(squares.clip(min=0))

    def _length_of(self, combination: np.ndarray) -> float:
        """Return the length of a linear combination of the rows."""
        if self._plan.streaming:
            return self._passes.probe(self._plan, self._for_passes(combination), afresh=True)
        return float(np.linalg.norm(combination @ self._points))

    def _project_on(self, combination: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the length of a linear combination of the rows, and each row's component in its direction."""
        length = self._length_of(combination)
        if not self._plan.streaming:
            return length, self._points @ (combination @ self._points / (length or 1))

        # `_length_of` has just computed the combination, and `extend` measures each row along it.
        no_coordinates = self._measurement.lengths.new_empty(len(combination), 0)
        coordinates, _ = self._passes.extend(self._plan, no_coordinates)
        return length, (coordinates[:, 0] * self._measurement.point_scales).numpy()

    def _with_origin(self, features: RoundFeatures, coefficients: np.ndarray) -> np.ndarray:
        """Express origin + Σ coefficient × update as a combination of the rows, whose coefficients sum to 1."""
        combination = self._by_row(features.rows, coefficients)
        remainder = 1 - coefficients.sum()
        # A remainder that is only rounding must not bring in the origin, which may lie very far away.
        if abs(remainder) > 1e-12:
            combination[self._origin_row] = remainder
        return combination

    def _by_row(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        by_row = np.zeros(len(self._plan.rows))
        by_row[rows] = values
        return by_row

    def _for_passes(self, combination: np.ndarray) -> Tensor:
        """Adjust the coefficients for the passes, which read an extreme row scaled by a power of two."""
        return torch.from_numpy(combination) * self._measurement.point_scales


def ramp_down(values: np.ndarray, ramp: tuple[float, float]) -> np.ndarray:
    """Return 1 up to the ramp's first end and 0 from its second, with a straight line between them."""
    return np.interp(values, ramp, (1, 0))


def _row_norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def _times_power_of_two(lengths: np.ndarray, exponent: int) -> np.ndarray:
    if not exponent:
        return lengths
    with np.errstate(over="ignore"):
        return np.minimum(np.ldexp(lengths, exponent), _LARGEST_LENGTH)
