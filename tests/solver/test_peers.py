"""The median on a peer graph is exact, uses only neighbours' values, and takes few exchanges."""

from dataclasses import replace
from itertools import islice

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch

from robustagg import aggregate
from robustagg.experiments.paper.baselines import p_extra
from robustagg.solver import max_degree, metropolis_hastings, random_connected_graph
from robustagg.solver.graphs import graph_laplacian
from robustagg.solver.homotopy import run_homotopy
from robustagg.solver.objective import WeightedPoints
from robustagg.solver.peers import Network, peer_steps
from tests.support.clouds import attacked_cloud, honest_cloud, two_clusters
from tests.support.oracle import error_in_spreads, exact_median, norms

GRAPHS = [nx.cycle_graph(20), nx.star_graph(19), nx.wheel_graph(20), nx.complete_graph(20), nx.path_graph(20)]


def equally_weighted(points):
    weights = torch.full((len(points),), 1 / len(points), dtype=torch.float64)
    return WeightedPoints(torch.as_tensor(points), weights)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("d", [2, 100])
@pytest.mark.parametrize("minority", ["none", "1e20", "identical inside"])
def test_exact_on_every_shape_of_graph(minority, d, graph):
    points = attacked_cloud(minority, 0, n=20, d=d, f=6)
    result = aggregate(points, graph=graph)
    assert result.converged
    assert error_in_spreads(result.value, points) <= 1e-6
    assert 0 < result.disagreement <= 1e-6 * result.distances.median()


@pytest.mark.parametrize("mixing", [max_degree, metropolis_hastings])
@pytest.mark.parametrize("seed", range(4))
def test_very_unequal_weights(seed, mixing):
    generator = np.random.default_rng(seed)
    points = honest_cloud(generator, 20, 3)
    weights = generator.exponential(size=20) ** 3
    result = aggregate(points, weights, graph=GRAPHS[seed], mixing=mixing)
    assert result.converged
    assert error_in_spreads(result.value, points, weights) <= 1e-5


def test_a_flat_valley():
    points = two_clusters(np.random.default_rng(0), 20, 30, 0.1)
    result = aggregate(points, graph=nx.wheel_graph)
    assert error_in_spreads(result.value, points) <= 1e-5


@pytest.mark.parametrize("points", [[[1.0, 2.0]], [[1.0, 2.0]] * 3 + [[9.0, 9.0]], [[0.0, 0.0]] * 3 + [[9.0, 9.0]]])
def test_a_majority_on_one_point(points):
    result = aggregate(points, graph=nx.path_graph)
    assert result.converged
    assert result.value == pytest.approx(points[0], abs=1e-12)


def test_rejected_clients_relay():
    """Without the rejected hub the star would fall apart."""
    points = attacked_cloud("none", 1)
    updates = [points[0] * np.nan, np.zeros(3), *points[2:]]
    result = aggregate(updates, graph=nx.star_graph(19))
    assert list(result.rejected) == [0, 1]
    assert error_in_spreads(result.value, points[2:]) <= 1e-6


def test_every_form_of_graph_gives_the_same_run():
    points = attacked_cloud("none", 2)
    ring = nx.cycle_graph(20)
    matrix = nx.to_numpy_array(ring)
    labelled = nx.relabel_nodes(ring, lambda node: ("site", -node) if node % 2 else f"n{node}")
    forms = [
        labelled,
        matrix,
        matrix.tolist(),
        torch.tensor(matrix).bool(),
        scipy.sparse.csr_array(matrix),
        nx.cycle_graph,
    ]
    expected = aggregate(points, graph=ring, max_steps=7).value
    for form in forms:
        assert np.array_equal(aggregate(points, graph=form, max_steps=7).value, expected)


@pytest.mark.parametrize("steps", [1, 2, 9, 40])
@pytest.mark.parametrize("minority", ["none", "1e20", "identical inside"])
def test_reduced_iterates_equal_full_dimensional_ones(minority, steps):
    """`aggregate` runs the peers on at most n coordinates for each point, and not on all d."""
    points = attacked_cloud(minority, 3, n=20, d=400, f=6)
    graph = random_connected_graph(20)
    origin = np.median(points, axis=0) + 1
    laplacian = graph_laplacian(graph, 20, max_degree)
    *_, full = islice(peer_steps(equally_weighted(points), laplacian, torch.tensor(origin)), steps)
    reduced = aggregate(points, graph=graph, origin=origin, max_steps=steps)

    full_mean = full.x.mean(0)
    full_disagreement = float((full.x - full_mean).norm(dim=1).max())
    assert reduced.steps == steps
    assert not reduced.converged
    np.testing.assert_allclose(reduced.value, full_mean, atol=1e-9)
    assert reduced.disagreement == pytest.approx(full_disagreement, rel=1e-6)


def test_a_change_travels_one_hop_per_exchange():
    def first_ten_steps(weighted_points):
        # The schedule's scalars are shared by all the nodes, so they are held fixed here.
        scalars = {"smoothing": 0.5, "length": 3}
        network = Network(weighted_points, graph_laplacian(nx.path_graph(12), 12, max_degree))
        first_stage = network.first_stage(torch.zeros(5, dtype=torch.float64), **scalars)
        steps = run_homotopy(first_stage, lambda stage, step: network.next_stage(stage, step, **scalars))
        return islice(steps, 10)

    weighted_points = equally_weighted(honest_cloud(np.random.default_rng(0), 12, 5))
    first_point_moved = replace(
        weighted_points, points=torch.cat([weighted_points.points[:1] + 3, weighted_points.points[1:]])
    )
    pairs = zip(first_ten_steps(weighted_points), first_ten_steps(first_point_moved), strict=True)
    for exchanges, (original, changed) in enumerate(pairs, start=1):
        differs = (original.x != changed.x) | (original.multiplier != changed.multiplier)
        assert differs.any(1).tolist() == [hops <= exchanges for hops in range(12)]


@pytest.mark.parametrize(("n", "ratio"), [(20, 0.15), (50, 0.13), (100, 0.1)])
def test_no_more_exchanges_than_the_best_p_extra(n, ratio):
    points = np.random.default_rng(n).uniform(0, 10, (n, 100))
    graph = random_connected_graph(n, ratio)
    truth = exact_median(points)
    allowed_error = 1e-6 * np.median(norms(points - truth))

    result = aggregate(points, graph=graph)
    assert norms(result.value - truth) + result.disagreement <= allowed_error

    laplacian = graph_laplacian(graph, n, metropolis_hastings)
    for step_size in np.geomspace(1, 100, 15):
        iterates = p_extra(torch.tensor(points), laplacian, step_size)
        for x in islice(iterates, result.steps - 1):
            assert norms(x.numpy() - truth).max() > allowed_error


def test_mixing_matrices_of_a_small_graph():
    graph = nx.from_edgelist([(0, 1), (1, 2), (1, 3), (3, 4)])
    np.testing.assert_allclose(metropolis_hastings(graph)[3], [0, 1 / 4, 0, 5 / 12, 1 / 3])
    np.testing.assert_allclose(max_degree(graph)[3], [0, 1 / 4, 0, 1 / 2, 1 / 4])


@pytest.mark.parametrize(
    ("n", "ratio", "edges"), [(1, 0.5, 0), (2, 0.0, 1), (20, 0.0, 19), (100, 0.1, 505), (5, 1.0, 10)]
)
def test_the_random_graph_is_connected_and_filled(n, ratio, edges):
    graph = random_connected_graph(n, ratio, seed=3)
    assert nx.is_connected(graph)
    assert len(graph) == n
    assert graph.number_of_edges() == edges
    assert graph.edges == random_connected_graph(n, ratio, seed=3).edges
