"""Generate one of the paper's problems, and record a method's error on it."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import networkx as nx
import torch
from torch import Tensor

from robustagg.aggregation import aggregate
from robustagg.solver.graphs import graph_laplacian, metropolis_hastings, random_connected_graph
from robustagg.solver.objective import WeightedPoints, row_norms

TARGET_ERRORS = tuple(10.0**-power for power in range(1, 10))
"""1e-1, 1e-2, ..., 1e-9. A curve notes when it first reaches each of them."""
_CUBE_SIDE = 10
_SAMPLES_PER_DECADE = 40
_SAMPLE_SPACING = 10 ** (1 / _SAMPLES_PER_DECADE)
"""The least ratio between the iterations of two successive samples."""


@dataclass(frozen=True)
class Instance:
    """A random connected graph, each of whose nodes holds a point that is drawn uniformly from the cube [0, 10]^d.

    Args:
        n: The number of nodes.
        ratio: How dense the graph is. It has ratio × n(n + 1)/2 edges, but at least the n − 1 that connect it.
        d: The points' dimension.
        seed: The seed of both the graph and the points.
    """

    n: int
    ratio: float
    d: int = 100
    seed: int = 0

    def __str__(self) -> str:
        return f"n = {self.n}, ratio {self.ratio}, d = {self.d}"

    @property
    def diameter(self) -> float:
        """The length of the cube's diagonal, which serves as the paper's D."""
        return _CUBE_SIDE * math.sqrt(self.d)

    @cached_property
    def graph(self) -> nx.Graph:
        """The network along whose edges the nodes exchange their estimates."""
        return random_connected_graph(self.n, self.ratio, self.seed)

    @cached_property
    def points(self) -> Tensor:
        """The nodes' points, of shape (n, d), in float64."""
        generator = torch.Generator().manual_seed(self.seed)
        return _CUBE_SIDE * torch.rand(self.n, self.d, generator=generator, dtype=torch.float64)

    @cached_property
    def weighted_points(self) -> WeightedPoints:
        """The points with equal weights, as our solver takes them."""
        weights = self.points.new_full((self.n,), 1 / self.n)
        return WeightedPoints(self.points, weights)

    @cached_property
    def laplacian(self) -> Tensor:
        """The paper's A = I − W, of shape (n, n), where W holds the graph's Metropolis-Hastings weights."""
        return graph_laplacian(self.graph, self.n, metropolis_hastings)

    @cached_property
    def median(self) -> Tensor:
        """The points' geometric median x*, of shape (d,), from which errors are measured."""
        return aggregate(self.points, tol=1e-14).value


@dataclass
class Curve:
    """A method's relative error by iteration.

    The error is ‖x − x*‖ / ‖x₀ − x*‖ over all nodes, where x* is the median and x₀ holds the nodes' own points.
    """

    samples: list[tuple[int, float]] = field(default_factory=list)
    """Pairs of an iteration and its error, with the iterations spaced evenly on a log scale."""
    reached: dict[float, int] = field(default_factory=dict)
    """For each of `TARGET_ERRORS` that was reached, the first iteration whose error was at or below it."""

    def add(self, iteration: int, error: float, is_final: bool) -> None:
        """Note an iteration's error. The first and the final iteration are always kept as samples."""
        if is_final or self._is_sample_due(iteration):
            self.samples.append((iteration, error))
        remaining_targets = TARGET_ERRORS[len(self.reached) :]
        for target in remaining_targets:
            if error <= target:
                self.reached[target] = iteration

    def _is_sample_due(self, iteration: int) -> bool:
        if not self.samples:
            return True
        previous_iteration, _ = self.samples[-1]
        return iteration >= previous_iteration * _SAMPLE_SPACING


class Recorder:
    """Records a method's errors on one instance.

    Attributes:
        iterations: The number of iterations that the method is to run.
        curves: The errors of the iterates' running average, under "average", and of the last iterate, under "last".
    """

    def __init__(self, instance: Instance, iterations: int) -> None:
        self.iterations = iterations
        self.curves = {"average": Curve(), "last": Curve()}
        self._median = instance.median
        initial_offsets = instance.points - self._median
        self._initial_error = float(row_norms(initial_offsets.flatten()))

    def record(self, iteration: int, iterate: Tensor, average: Tensor) -> None:
        """Note the errors of an iterate and of the running average, both of shape (n, d). Iterations count from 1."""
        is_final = iteration == self.iterations
        self.curves["average"].add(iteration, self._relative_error(average), is_final)
        self.curves["last"].add(iteration, self._relative_error(iterate), is_final)

    def _relative_error(self, estimates: Tensor) -> float:
        return float(torch.dist(estimates, self._median)) / self._initial_error
