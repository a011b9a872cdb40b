"""Exchanges on a peer graph until every node is within 1e-6 of the spread, beside P-EXTRA at its best.

The spread is the points' median distance from their geometric median.
"""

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
_MAX_P_EXTRA_EXCHANGES = 2000
_SEEDS = 10


def run() -> Iterator[Verdict]:
    """Count the exchanges on the paper's random graphs, and on rings and paths."""
    rows = []
    for n, ratio in ((20, 0.15), (50, 0.13), (100, 0.1)):
        instances = [Instance(n, ratio, seed=seed) for seed in range(_SEEDS)]
        ours = [_our_exchanges(instance, instance.graph) for instance in instances]
        theirs = [_p_extra_exchanges(instance, instance.graph) for instance in instances]
        rows.append([f"random, n = {n}, ratio {ratio}", _format_range(ours), _format_range(theirs)])
        worst_ratio = max(np.divide(ours, theirs))
        description = f"peer graph, n = {n}: exchanges over the best P-EXTRA's, worst of {_SEEDS}"
        yield Verdict(description, worst_ratio, limit=1)

    for name, build_graph in (("ring", nx.cycle_graph), ("path", nx.path_graph)):
        for n in (20, 50):
            instance = Instance(n, ratio=0)  # Only its points are used.
            graph = build_graph(n)
            our_count = _our_exchanges(instance, graph)
            their_count = _p_extra_exchanges(instance, graph)
            rows.append([f"{name}, n = {n}", str(our_count), str(their_count)])
    print_table("Exchanges to 1e-6 of the spread", ["graph", "robustagg", "P-EXTRA"], rows)


def _our_exchanges(instance: Instance, graph: nx.Graph) -> int:
    """Return the exchanges after which our solver stops by itself."""
    result = robustagg.aggregate(instance.points, graph=graph)
    worst_error = torch.dist(result.value, instance.median) + result.disagreement
    assert worst_error <= _allowed_error(instance)
    return result.steps


def _p_extra_exchanges(instance: Instance, graph: nx.Graph) -> int:
    """Return the exchanges that P-EXTRA needs with its best step size and start, if it is told when to stop."""
    laplacian = graph_laplacian(graph, instance.n, metropolis_hastings)
    allowed_error = _allowed_error(instance)
    starts = (instance.points, torch.zeros_like(instance.points))
    fewest = _MAX_P_EXTRA_EXCHANGES
    for step_size, start in product(_STEP_SIZES[::-1], starts):
        iterates = p_extra(instance.points, laplacian, step_size, start)
        for exchanges, estimates in enumerate(islice(iterates, fewest), start=1):
            errors = (estimates - instance.median).norm(dim=1)
            if errors.max() <= allowed_error:
                fewest = exchanges
                break
    return fewest


def _allowed_error(instance: Instance) -> float:
    spread = (instance.points - instance.median).norm(dim=1).median()
    return 1e-6 * float(spread)


def _format_range(counts: list[int]) -> str:
    return f"{min(counts)} to {max(counts)}"
