"""Idle nodes abstain, but never so that a minority gets the round."""

import numpy as np
import pytest

from robustagg.federation.clients import ClientResult
from robustagg.federation.metrics import median_metrics
from robustagg.options import ServerOptions
from tests.support.rounds import START, models, near

STEPS = np.eye(40, dtype="f4")[:6]
"""Six orthogonal unit steps, whose median is their mean."""


@pytest.mark.parametrize("idle", [1, 4, 6])
@pytest.mark.parametrize(("reply", "count"), [(START, 10), ({"w": near(0, 1)[0]}, 0)], ids=["unchanged", "no examples"])
def test_the_result_is_the_median_of_the_active(federate, idle, reply, count):
    result = federate(START, models(STEPS) + [reply] * idle, counts=[10] * 6 + [count] * idle)
    np.testing.assert_allclose(result.model["w"], STEPS.mean(0), atol=1e-6)
    assert result.metrics["num-idle"] == idle
    assert result.metrics["num-rejected"] == 0
    assert result.metrics["num-suspects"] == 0


def test_statistics_and_a_narrower_float_do_not_hide_idleness(federate):
    start = {"w": np.full(40, 0.1), "running_mean": np.zeros(3), "running_var": np.ones(3), "count": np.array(0)}
    idle = start | {"w": start["w"].astype("f4"), "running_mean": np.ones(3), "count": np.array(7)}
    active = [idle | {"w": step} for step in STEPS]
    assert federate(start, active + [idle] * 2).metrics["num-idle"] == 2


def test_a_change_beyond_the_first_values_is_not_idleness(federate):
    rows = np.eye(500, dtype="f4")[-5:]
    assert federate({"w": np.zeros(500, "f4")}, models(rows)).metrics["num-idle"] == 0


@pytest.mark.parametrize(("idle", "honest", "hostile"), [(9, 0, 1), (6, 0, 4), (4, 2, 4), (4, 3, 3), (5, 1, 4)])
def test_a_minority_of_all_nodes_cannot_steer(federate, idle, honest, hostile, caplog):
    result = federate(START, [START] * idle + models(near(1, honest) + near(1e6, hostile)))
    assert abs(result.model["w"]).max() < 1.5
    assert "counted as wanting no change" in caplog.text


def test_one_claim_of_examples_does_not_silence_the_rest(federate):
    result = federate(START, models(near(1, 6) + near(1e6, 1)), counts=[0] * 6 + [50])
    np.testing.assert_allclose(result.model["w"], 1, atol=0.05)


def test_a_low_quorum_hands_no_minority_the_round(federate):
    result = federate(START, [START] * 4 + models(near(1e6, 1)), min_usable_replies=1)
    assert not result.model["w"].any()


def test_those_who_work_beside_an_idle_majority_are_no_suspects(federate):
    assert federate(START, [START] * 5 + models(near(1, 2))).metrics["num-suspects"] == 0


@pytest.mark.parametrize(("idle", "hostile"), [(3, 4), (4, 3)])
@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        ("running_var", [-1000] * 64, {"coordinatewise": [1]}),
        ("running_var", [1000] * 64, {"coordinatewise": [1]}),
        ("running_var", [-0.3] + [1] * 63, {"coordinatewise": [1]}),
        ("unnamed", [-1.3] + [1] * 63, {}),
        ("small", [100] * 64, {"groups": "entries"}),
    ],
)
def test_most_of_the_active_cannot_choose_one_entry(federate, idle, hostile, name, values, options):
    start = {"w": np.zeros(100_000, "f4"), name: np.ones(64, "f4")}
    # Everyone agrees on the large entry, so that the parameters as a whole look sound.
    large_entries = near(5, 3 + hostile, size=100_000)
    small_entries = near(1.2, 3, size=64) + [np.array(values, "f4")] * hostile
    active = [{"w": large, name: small} for large, small in zip(large_entries, small_entries, strict=True)]
    result = federate(start, active + [start] * idle, **options)
    assert 0 < result.model[name].min() <= result.model[name].max() < 2
    np.testing.assert_allclose(result.model["w"], 5, atol=0.1)


@pytest.mark.parametrize(("claimed", "expected"), [(1e9, 2), (3, 3)])
def test_most_of_the_active_cannot_inflate_a_metric(claimed, expected):
    idle = [ClientResult(None, None, metrics={"loss": 0}, is_idle=True)] * 3
    honest = [ClientResult(None, None, metrics={"loss": 2})] * 3
    faulty = [ClientResult(None, None, metrics={"loss": claimed})] * 4
    assert median_metrics(idle + honest + faulty, ServerOptions()) == {"loss": expected}
