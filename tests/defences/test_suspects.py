import numpy as np
import pytest

from robustagg import aggregate


def unequal_updates(seed, n=20):
    """Lengths are log-normal, and the longest of 20 is about four times the typical one."""
    generator = np.random.default_rng(seed)
    return generator.normal(size=(n, 200)) * generator.lognormal(0, 0.7, (n, 1))


@pytest.mark.parametrize("n", [5, 20, 300])
@pytest.mark.parametrize("factor", [10, 1e4, 1e30])
def test_far_clients_are_named_however_many(n, factor):
    points, far = np.random.default_rng(0).normal(size=(n, 200)), (n - 1) // 3
    points[:far] *= factor
    assert list(aggregate(points).suspects) == list(range(far))


def test_a_long_honest_tail_raises_few_alarms():
    assert sum(len(aggregate(unequal_updates(seed)).suspects) for seed in range(100)) < 0.01 * 2000


def test_suspects_go_by_the_callers_indices_and_need_a_vote():
    points = np.random.default_rng(0).normal(size=(9, 200))
    points[0], points[1], points[5] = np.nan, 1e6, 1e6
    assert list(aggregate(points, [1, 0, *[1] * 7]).suspects) == [5]
