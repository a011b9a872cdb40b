"""What reputation is shown of a round: the median, and small point sets around it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustagg.defences.reputation.constants import WIDEST_DISAGREEMENT
from robustagg.solver.central import Median
from robustagg.solver.medians import upper_median


class Cohort(NamedTuple):
    """Clients whose updates are compared with each other: all of them, unless there are hundreds.

    The vectors start from the median, in coordinates of the cohort's own.
    """

    members: np.ndarray
    """Places in the scene."""
    offsets: np.ndarray
    origin: np.ndarray
    reference: np.ndarray | None

    @property
    def updates(self) -> np.ndarray:
        return self.offsets - self.origin


class Scene:
    """Arrays have one number for each of the `rows` that have weight. Lengths are in units of 2**unit."""

    def __init__(self, median: Median, rows: np.ndarray, weights: np.ndarray, cohorts: list[Cohort], unit: int) -> None:
        self.median, self.rows, self.weights, self.cohorts, self.unit = median, rows, weights, cohorts, unit
        self.distances = median.distances.numpy()[rows]
        self.lengths = self.join([lengths_of(cohort.updates) for cohort in cohorts])
        self.true_lengths = in_units(self.lengths, -unit)

    def join(self, by_cohort: list[np.ndarray]) -> np.ndarray:
        if len(by_cohort) == 1:
            return by_cohort[0]
        joined = np.empty(len(self.rows), by_cohort[0].dtype)
        joined[np.concatenate([cohort.members for cohort in self.cohorts])] = np.concatenate(by_cohort)
        return joined

    @cached_property
    def scale_weights(self) -> np.ndarray:
        """A client with most of the weight is the median, and would make every scale 0, so it is left out of them."""
        dominant = (self.weights > 0.5 + 1e-12) & (len(self.weights) > 1)
        return np.where(dominant, 0, self.weights)

    @cached_property
    def spread(self) -> float:
        """The median distance from the median, but no more than honest updates could differ from a dominant one."""
        limit = WIDEST_DISAGREEMENT * self.lengths[self.scale_weights == 0].min(initial=np.inf)
        return min(upper_median(self.distances, self.scale_weights), float(limit))

    def in_spreads(self, true_length: float) -> float:
        return float(in_units(np.array(true_length), self.unit)) / self.spread

    def within(self, reach: float | np.ndarray) -> np.ndarray:
        """The factor that brings each update to within this many spreads of the median."""
        return reach * self.spread / np.maximum(self.distances, reach * self.spread)


def lengths_of(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def directions_of(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(lengths_of(rows), 1e-300)[:, None]


def in_units(lengths: np.ndarray, unit: int) -> np.ndarray:
    if not unit:
        return lengths
    with np.errstate(over="ignore"):
        return np.minimum(np.ldexp(lengths, -unit), 1e300)


def fade(values: np.ndarray, ramp: tuple[float, float]) -> np.ndarray:
    """1 before the ramp's first end, and 0 beyond its second."""
    return np.minimum(np.maximum((ramp[1] - values) / (ramp[1] - ramp[0]), 0), 1)
