"""Exchanges on a peer graph until every node is within 1e-6 of the spread, beside P-EXTRA at its best."""

from collections.abc import Iterator
from itertools import islice, product

import networkx as nx
import numpy as np
import torch

import robustagg
from benchmarks.measuring import Verdict, print_table
from robustagg.experiments.paper.baselines import p_extra
from robustagg.experiments.paper.instance import Instance
from robustagg.solver import metropolis_hastings
from robustagg.solver.graphs import graph_laplacian

_STEP_SIZES = np.geomspace(0.5, 64, 29)
_SEEDS = 10


def run() -> Iterator[Verdict]:
    rows = []
    for n, ratio in ((20, 0.15), (50, 0.13), (100, 0.1)):
        instances = [Instance(n, ratio, seed=seed) for seed in range(_SEEDS)]
        ours, theirs = zip(*(_exchanges(instance, instance.graph) for instance in instances), strict=True)
        rows.append(
            [f"random, n = {n}, ratio {ratio}", f"{min(ours)} to {max(ours)}", f"{min(theirs)} to {max(theirs)}"]
        )
        worst = max(np.divide(ours, theirs))
        yield Verdict(f"peer graph, n = {n}: exchanges over the best P-EXTRA's, worst of {_SEEDS}", worst, 1)
    for (name, shape), n in product({"ring": nx.cycle_graph, "path": nx.path_graph}.items(), (20, 50)):
        rows.append([f"{name}, n = {n}", *map(str, _exchanges(Instance(n, 0), shape(n)))])
    print_table("Exchanges to 1e-6 of the spread", ["graph", "robustagg", "P-EXTRA"], rows)


def _exchanges(instance: Instance, graph: nx.Graph) -> tuple[int, int]:
    """Ours runs until it stops by itself. P-EXTRA is told the answer, and gets its best step size and start."""
    points, truth = instance.points, instance.median
    allowed = 1e-6 * float((points - truth).norm(dim=1).median())
    result = robustagg.aggregate(points, graph=graph)
    assert torch.dist(result.value, truth) + result.disagreement <= allowed
    laplacian, best = graph_laplacian(graph, instance.n, metropolis_hastings), 2000
    for step, start in product(_STEP_SIZES[::-1], (points, torch.zeros_like(points))):
        iterates = enumerate(islice(p_extra(points, laplacian, step, start), best), 1)
        best = next((count for count, x in iterates if (x - truth).norm(dim=1).max() <= allowed), best)
    return result.steps, best
