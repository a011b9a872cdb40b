"""The warnings that the functions share with the strategies."""

import numpy as np
import pytest

from robustagg import NearestNeighborMixing, Reputation, aggregate, geometric_median

POINTS = np.random.default_rng(0).normal(size=(7, 40))


def with_nan(points, count):
    spoiled = points.copy()
    spoiled[:count] = np.nan
    return spoiled


WEAK_CALLS = {
    "With fewer than three usable": (with_nan(POINTS[:3], 1), {}),
    "Most updates were rejected": (with_nan(POINTS, 4), {}),
    "1 rejected replies use up f": (with_nan(POINTS, 1), {"pre": [NearestNeighborMixing(1)]}),
    "simply the model of node 2": (POINTS, {"weights": [1, 1, 7, 1, 1, 1, 1]}),
    "simply the model of node 1": ([{"w": step * POINTS[0], "b": step * POINTS[1]} for step in (1, 2, 3)], {}),
    "The model may not move": (POINTS[[0, 0, 0, 1, 2]], {"origin": POINTS[0]}),
    "Most of the model is integers": ([{"q": (20 * row).astype(np.int8), "s": row[:2]} for row in POINTS], {}),
}


@pytest.mark.parametrize("message", WEAK_CALLS)
def test_a_weak_call_warns(message):
    updates, options = WEAK_CALLS[message]
    with pytest.warns(RuntimeWarning, match=message):
        aggregate(updates, **options)


def test_a_reputation_warns_that_it_cannot_protect_two_clients():
    with pytest.warns(RuntimeWarning, match="With fewer than three usable"):
        aggregate(POINTS[:2], reputation=Reputation())


@pytest.mark.filterwarnings("error")
def test_plain_geometry_brings_no_warning():
    assert geometric_median([[0.0], [2.0]]) == [1.0]
    assert geometric_median([[1.0], [2.0], [900.0]]) == [2.0]
    assert geometric_median([[1.0], [2.0], [3.0]], weights=[0, 0, 1]) == [3.0]
    assert list(aggregate(with_nan(POINTS, 3)).rejected) == [0, 1, 2]
