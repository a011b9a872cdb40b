"""Seeded properties that every route and option must have."""

import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from robustagg import AdaptiveClipping, NearestNeighborMixing, aggregate, geometric_median
from tests.support.clouds import MINORITIES, attacked_cloud, embed
from tests.support.oracle import error_in_spreads, norms

pytestmark = pytest.mark.usefixtures("backend")
SEEDS = st.integers(0, 2**31)
OPTIONS = st.sampled_from([{}, {}, {"pre": [AdaptiveClipping(1), NearestNeighborMixing(1)]}, {"graph": nx.wheel_graph}])


@st.composite
def clouds(draw, minorities=("none", "zeros", "1e20", "identical inside")):
    """An (n, d) array of points, of which a minority is faulty in one of these ways."""
    n = draw(st.integers(5, 14))
    f = draw(st.integers(1, (n - 1) // 2))
    minority = draw(st.sampled_from(minorities))
    seed = draw(SEEDS)
    d = draw(st.integers(2, 12))
    return attacked_cloud(minority, seed, n, d, f)


def assert_same_median(value, expected, points):
    spread = np.median(norms(points - expected))
    assert norms(value - expected) <= 1e-5 * spread + 1e-14 * norms(expected)


@given(clouds(tuple(MINORITIES)), st.none() | SEEDS)
def test_agrees_with_the_oracle(points, weight_seed):
    weights = None
    if weight_seed is not None:
        weights = np.random.default_rng(weight_seed).uniform(0.9, 1.1, len(points))
        # The faulty clients may now hold half of the weight.
        points = points.clip(-1e3, 1e3)
    assert error_in_spreads(geometric_median(points, weights), points, weights) <= 1e-5


@given(clouds(("none", "identical inside")), OPTIONS, SEEDS, st.integers(-25, 25))
def test_commutes_with_shift_and_scale(points, options, seed, power):
    shift = 100 * np.random.default_rng(seed).normal(size=points.shape[1])
    scale = 10.0**power
    moved = geometric_median((points + shift) * scale, origin=shift * scale, **options)
    assert_same_median(moved / scale - shift, geometric_median(points, **options), points)


@given(clouds(), SEEDS)
def test_commutes_with_rotation(points, seed):
    rotated, rotation = embed(points, 500, seed)
    assert_same_median(geometric_median(rotated), geometric_median(points) @ rotation, rotated)


@given(clouds(("none", "zeros", "identical inside")), OPTIONS, SEEDS)
def test_order_does_not_matter(points, options, seed):
    shuffled = np.random.default_rng(seed).permutation(points)
    assert_same_median(geometric_median(shuffled, **options), geometric_median(points, **options), points)


@given(SEEDS, st.integers(1, 5), st.data())
def test_a_minority_cannot_break_the_bound(seed, f, data):
    num_honest = f + data.draw(st.integers(1, 4))
    honest = np.random.default_rng(seed).normal(size=(num_honest, 3))
    any_point = st.lists(st.floats(), min_size=3, max_size=3)
    faulty = data.draw(st.lists(any_point, min_size=f, max_size=f))
    result = aggregate(np.concatenate([faulty, honest]))
    mean = honest.mean(0)
    assert result.converged
    assert norms(result.value - mean) <= 2 * norms(honest - mean).sum() / (len(honest) - f)


@given(clouds(), OPTIONS, st.sampled_from([torch.float32, torch.float64]))
def test_inputs_are_untouched_and_unshared(points, options, dtype):
    updates = [{"w": torch.tensor(row, dtype=dtype), "count": torch.tensor(3)} for row in points]
    for entry in aggregate(updates, **options).value.values():
        entry.zero_()
    assert torch.equal(torch.stack([update["w"] for update in updates]), torch.tensor(points, dtype=dtype))
    assert all(update["count"] == 3 for update in updates)


@pytest.mark.parametrize("n", [10, 300])
def test_frozen_layers_keep_their_bits(n):
    frozen = torch.randn(700, generator=torch.Generator().manual_seed(0)) * 1e6
    updates = [[torch.tensor(row).float(), frozen] for row in attacked_cloud("1e20", 0, n, 8000, n // 3)]
    assert torch.equal(geometric_median(updates)[1], frozen)


def test_importing_loads_no_extras_and_changes_no_global_state():
    program = """
import logging, os, random, sys, warnings, networkx, numpy, torch
def state():
    return (dict(os.environ), torch.get_num_threads(), torch.get_rng_state().tolist(), random.getstate(),
            numpy.random.get_state()[1].tolist(), logging.root.handlers[:], warnings.filters[:])
before = state()
import robustagg
robustagg.aggregate(torch.eye(9), pre=[robustagg.Bucketing(2)], graph=robustagg.solver.random_connected_graph)
assert state() == before
assert not {"flwr", "numba", "ray", "matplotlib", "sklearn"} & sys.modules.keys()
assert robustagg.flower.legacy.FedGeometricMedian and robustagg.distributed.all_reduce_median
"""
    subprocess.run([sys.executable, "-c", program], check=True)
