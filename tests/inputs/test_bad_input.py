"""A faulty update is rejected, and the round goes on. A mistake by the caller raises an error."""

import networkx as nx
import numpy as np
import pytest
import torch

from robustagg import (
    AdaptiveClipping,
    Bucketing,
    ConvergenceWarning,
    NearestNeighborMixing,
    RejectedUpdateWarning,
    aggregate,
    geometric_median,
)
from tests.support.oracle import error_in_spreads

pytestmark = pytest.mark.usefixtures("backend")
POINTS = torch.randn(6, 8, generator=torch.Generator().manual_seed(0))


def state_dict(row):
    return {"w": row[:6].view(2, 3), "b": row[6:], "running_var": torch.ones(2), "count": torch.tensor(1)}


def state_dict_with(**entries):
    return state_dict(POINTS[0]) | entries


# Each faulty update, with a pattern that the reason for its rejection must match.
FAULTS = {
    "NaN": (state_dict_with(b=torch.tensor([0, torch.nan])), "NaN"),
    "inf": (state_dict_with(b=torch.tensor([-torch.inf, 0])), "inf"),
    "NaN statistic": (state_dict_with(running_var=torch.tensor([1, torch.nan])), "NaN"),
    "NaN counter": (state_dict_with(count=torch.tensor(torch.nan)), "NaN"),
    "huge counter": (state_dict_with(count=torch.tensor(1e30)), "overflow int64"),
    "overflow": (state_dict_with(b=np.array([1e300, 0])), "overflow float32"),
    "transposed": (state_dict_with(w=torch.zeros(3, 2)), r"'w' that has shape \(3, 2\)"),
    "broadcastable": (state_dict_with(b=torch.zeros(1)), "shape"),
    "extra key": (state_dict_with(extra=torch.zeros(1)), "extra key"),
    "missing key": ({"w": torch.zeros(2, 3)}, "lacks 3 key"),
    "complex": (state_dict_with(b=torch.zeros(2, dtype=torch.complex64)), "dtype"),
    "strings": (state_dict_with(b=np.array(["a", "b"])), "dtype"),
    "objects": (state_dict_with(b=np.array([None, 1])), "dtype"),
    "masked": (state_dict_with(b=np.ma.masked_equal([0.0, 1.0], 1)), "masked"),
    "text for numbers": (state_dict_with(b="0.5"), "str, where numbers"),
    "a vast sparse shape": (state_dict_with(b=torch.empty(2**40, layout=torch.sparse_coo)), "shape"),
    "meta": (state_dict_with(b=torch.ones(2, device="meta")), "meta"),
    "lazy": (torch.nn.LazyLinear(2), "uninitialised"),
    "ragged": (state_dict_with(b=[1, [2]]), "lacks 1 key"),
    "bare": (torch.zeros(8), "single array"),
    "None": (None, "NoneType"),
    "text": ("model", "str"),
}


@pytest.mark.parametrize("index", [0, 3, 6])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_client_is_rejected_alone(fault, index):
    updates = [state_dict(row) for row in POINTS]
    update, reason = FAULTS[fault]
    updates.insert(index, update)
    result = aggregate(updates)
    assert list(result.rejected) == [index]
    assert result.influence[index] == 0
    assert result.distances[index].isnan()
    parameters = torch.cat([result.value["w"].flatten(), result.value["b"]])
    assert error_in_spreads(parameters, POINTS) <= 1e-5
    with pytest.warns(RejectedUpdateWarning, match=f"update {index} .*{reason}") as caught:
        geometric_median(updates)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("client_count", [9, 300])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_the_most_central_client_may_hide_a_nan(client_count, value):
    points = torch.randn(client_count, 9000, generator=torch.Generator().manual_seed(0))
    points[2] = points.median(0).values
    points[2, 4321] = value
    result = aggregate(points)
    assert list(result.rejected) == [2]
    assert error_in_spreads(result.value, points[points.isfinite().all(1)]) <= 1e-5


def test_origin_overrules_the_majority_layout():
    result = aggregate([torch.ones(3), torch.ones(3), torch.zeros(2)], origin=torch.zeros(2))
    assert list(result.rejected) == [0, 1]
    assert result.value.tolist() == [0, 0]


# The arguments to `aggregate` (`updates` is POINTS unless given), the error, and a pattern for its message.
MISTAKES = [
    ({"updates": []}, ValueError, "updates must hold at least one"),
    ({"updates": torch.zeros(0, 3)}, ValueError, "updates must hold at least one"),
    ({"updates": {"w": POINTS}}, TypeError, "updates must be .* got the dict"),
    ({"updates": torch.tensor(1.0)}, TypeError, "updates must be"),
    ({"updates": np.array([["a"]] * 6)}, ValueError, "all 6 were rejected: each of updates 0, 1.*convert it"),
    ({"updates": [{"a": 1.0, "b": np.nan}] * 3}, ValueError, "each of.*NaN or inf, first in the entry 'b'.*lower the"),
    ({"updates": [{"a": 1.0, "b": name} for name in "xyz"]}, ValueError, "agree on the entry 'b'.*pass origin"),
    ({"updates": POINTS * torch.nan}, ValueError, "all 6 were rejected.*NaN"),
    ({"updates": [[1.0], [1.0, 2.0]]}, ValueError, "majority layout"),
    ({"weights": [1] * 5}, ValueError, r"weights must hold one number for each of the 6 .*\(5,\)"),
    ({"weights": [1, 1, -2, 1, 1, 1]}, ValueError, r"weights\[2\] = -2"),
    ({"weights": [1, np.nan, 1, 1, 1, 1]}, ValueError, r"weights\[1\] = nan"),
    ({"weights": [0] * 6}, ValueError, "weights must not all be zero"),
    ({"weights": ["1"] * 6}, TypeError, "weights must be a sequence of real numbers"),
    ({"updates": [[np.nan], [1.0]], "weights": [1, 0]}, ValueError, "weights must be positive for a usable"),
    ({"tol": -1}, ValueError, "tol must be .* got -1"),
    ({"tol": "small"}, TypeError, "tol must be a number"),
    ({"max_steps": 0}, ValueError, "max_steps must be at least 1, got 0"),
    ({"tolerance": 1}, TypeError, "'tolerance'; the options are"),
    ({"coordinatewise": ["nope"]}, ValueError, "coordinatewise must .* got 'nope'"),
    ({"coordinatewise": False}, TypeError, "coordinatewise must hold keys or positions"),
    ({"origin": "model"}, TypeError, "origin must"),
    ({"origin": torch.zeros(9)}, ValueError, "going by origin"),
    ({"origin": POINTS[0] * torch.nan, "pre": [AdaptiveClipping(1)]}, ValueError, "origin must be finite"),
    ({"pre": ["clip"]}, TypeError, "pre must hold"),
    ({"pre": [NearestNeighborMixing(3)]}, ValueError, "f must be less than half of the 6 .* got f=3"),
    ({"pre": [Bucketing(2), AdaptiveClipping(2)]}, ValueError, "half of the 3"),
    ({"updates": torch.zeros(2049, 2), "pre": [Bucketing(2)]}, ValueError, "at most 2048 updates, got 2049"),
    ({"updates": torch.zeros(2049, 2), "graph": nx.cycle_graph}, ValueError, "at most 2048"),
    ({"graph": nx.empty_graph(6)}, ValueError, "graph must be connected"),
    ({"graph": nx.cycle_graph(6, nx.DiGraph)}, ValueError, "graph must be undirected"),
    ({"graph": np.triu(np.ones((6, 6)))}, ValueError, "graph must be undirected"),
    ({"graph": nx.cycle_graph(5)}, ValueError, "each of the 6 updates, got 5 nodes"),
    ({"graph": np.ones((6, 5))}, ValueError, "square"),
    ({"graph": -np.ones((6, 6))}, ValueError, "negative"),
    ({"graph": "ring"}, TypeError, "graph must be a networkx graph"),
    ({"graph": nx.cycle_graph, "mixing": lambda edges: edges}, ValueError, "mixing must give"),
]


@pytest.mark.parametrize(("arguments", "error", "message"), MISTAKES)
def test_a_callers_mistake_raises(arguments, error, message):
    arguments = {"updates": POINTS} | arguments
    with pytest.raises(error, match=message):
        aggregate(**arguments)


def test_stopping_short_warns():
    with pytest.warns(ConvergenceWarning, match="after 1 steps"):
        geometric_median(POINTS[:, :2], max_steps=1, tol=1e-15)


@pytest.mark.filterwarnings("ignore:.*prototype stage")
def test_unusual_tensors_as_weights_or_updates():
    points = torch.tensor([[0.0, 0.0], [2.0, 2.0], [50.0, 7.0]])
    weights = torch.tensor([1.0, 1.0, 0.0])
    for readable in (weights.to_sparse(), torch.masked.masked_tensor(weights, weights >= 0)):
        assert aggregate(points, readable).value.tolist() == pytest.approx([1, 1])
    with pytest.raises(TypeError, match=r"weights .* masked values"):
        aggregate(points, torch.masked.masked_tensor(weights, weights > 0))

    for layout in (torch.strided, torch.jagged):
        with pytest.raises(TypeError, match=r"weights .* nested tensor"):
            aggregate(points, torch.nested.nested_tensor(list(points), layout=layout))
        result = aggregate(torch.nested.nested_tensor([points[0], points[1], weights], layout=layout))
        assert result.value.tolist() == pytest.approx([1, 1])
        assert list(result.rejected) == [2]
