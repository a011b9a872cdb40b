"""Which clients `aggregate` names as suspects when it has no reputation to go by."""

import numpy as np
import pytest

from robustagg import aggregate


def unequal_updates(seed, n):
    """Return honest updates with log-normal lengths. The longest of 20 is about four times the typical one."""
    generator = np.random.default_rng(seed)
    return generator.normal(size=(n, 200)) * generator.lognormal(0, 0.7, (n, 1))


@pytest.mark.parametrize("n", [5, 20, 300])
@pytest.mark.parametrize("factor", [10, 1e4, 1e30])
def test_far_clients_are_named_however_many(n, factor):
    points = np.random.default_rng(0).normal(size=(n, 200))
    f = (n - 1) // 3
    points[:f] *= factor
    assert list(aggregate(points).suspects) == list(range(f))


def test_a_long_honest_tail_raises_few_alarms():
    rounds = 100
    n = 20
    alarms = 0
    for seed in range(rounds):
        alarms += len(aggregate(unequal_updates(seed, n)).suspects)
    assert alarms < 0.01 * rounds * n


def test_suspects_go_by_the_callers_indices_and_must_have_weight():
    points = np.random.default_rng(0).normal(size=(9, 200))
    points[0] = np.nan  # Rejected, which must not shift the others' indices.
    points[[1, 5]] = 1e6
    weights = np.ones(9)
    weights[1] = 0
    assert list(aggregate(points, weights).suspects) == [5]
