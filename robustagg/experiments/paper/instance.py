"""One of the paper's problems, and the record of a method's error on it."""

from dataclasses import dataclass, field
from functools import cached_property

import networkx as nx
import torch
from torch import Tensor

from robustagg.aggregation import aggregate
from robustagg.solver.cloud import Cloud, row_norms
from robustagg.solver.graphs import graph_laplacian, metropolis_hastings, random_connected_graph

TARGETS = tuple(10.0**-power for power in range(1, 10))
_POINTS_PER_DECADE = 40


@dataclass(frozen=True)
class Instance:
    """Points uniform on [0, 10]^d, one for each node of a random graph."""

    n: int
    ratio: float
    d: int = 100
    seed: int = 0

    def __str__(self) -> str:
        return f"n = {self.n}, ratio {self.ratio}, d = {self.d}"

    @cached_property
    def graph(self) -> nx.Graph:
        return random_connected_graph(self.n, self.ratio, self.seed)

    @cached_property
    def points(self) -> Tensor:
        return 10 * torch.rand(self.n, self.d, generator=torch.Generator().manual_seed(self.seed), dtype=torch.float64)

    @cached_property
    def cloud(self) -> Cloud:
        return Cloud(self.points, self.points.new_full((self.n,), 1 / self.n))

    @cached_property
    def laplacian(self) -> Tensor:
        """The paper's A = I − W."""
        return graph_laplacian(self.graph, self.n, metropolis_hastings)

    @cached_property
    def median(self) -> Tensor:
        return aggregate(self.points, tol=1e-14).value


@dataclass
class Curve:
    """‖x − x*‖ / ‖x₀ − x*‖ over all nodes, with x₀ the nodes' own points."""

    samples: list[tuple[int, float]] = field(default_factory=list)
    """(iteration, error), spaced evenly on a log scale."""
    reached: dict[float, int] = field(default_factory=dict)
    """For each of TARGETS that was met, the first iteration at or below it."""

    def add(self, iteration: int, error: float, last: bool) -> None:
        if last or not self.samples or iteration >= self.samples[-1][0] * 10 ** (1 / _POINTS_PER_DECADE):
            self.samples.append((iteration, error))
        while len(self.reached) < len(TARGETS) and error <= TARGETS[len(self.reached)]:
            self.reached[TARGETS[len(self.reached)]] = iteration


class Recorder:
    def __init__(self, instance: Instance, iterations: int) -> None:
        self.median, self.iterations = instance.median, iterations
        self.first_error = float(row_norms((instance.points - self.median).flatten()))
        self.curves = {"average": Curve(), "last": Curve()}

    def __call__(self, iteration: int, last: Tensor, average: Tensor) -> None:
        for curve, x in zip(self.curves.values(), (average, last), strict=True):
            curve.add(iteration, float(torch.dist(x, self.median)) / self.first_error, iteration == self.iterations)
