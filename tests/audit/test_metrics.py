"""The nodes' own metrics: their way into the trail, what the audit reads from them, and the comparison of two runs."""

import errno
import json
import math

import numpy as np
import pytest

from robustagg import Reputation
from robustagg.audit import site_metrics, trail
from robustagg.flower import FedGeometricMedian, legacy
from tests.support.federation import client, initial_parameters, run, run_legacy, to_arrays
from tests.support.trails import page_data, read_lines, row, write_trail

CLIENTS = [client(number) for number in range(5)]
RISING = np.linspace(0.1, 0.9, 20)


def metrics_by_name(line):
    return {node["name"]: node.get("metrics") for node in line["nodes"]}


def write_curves(folder, curves, metric="evaluate/accuracy", **every_round):
    """Write a trail in which each node is "ok", and reports its curve."""
    stories = {name: "o" * len(curve) for name, curve in curves.items()}
    write_trail(folder, stories, lambda name, number: {"metrics": {metric: curves[name][number - 1]}}, **every_round)


# Into the trail


@pytest.mark.parametrize("is_legacy", [False, True])
def test_every_round_has_both_stages_even_the_last(tmp_path, is_legacy):
    if is_legacy:
        strategy = legacy.FedGeometricMedian(initial_parameters=initial_parameters(), audit=tmp_path)
        run_legacy(strategy, CLIENTS, rounds=2)
    else:
        run(FedGeometricMedian(audit=tmp_path), CLIENTS, rounds=2)
    expected = {str(100 + number): {"train/loss": 1 + number, "evaluate/loss": 1 + number} for number in range(5)}
    assert [metrics_by_name(line) for line in read_lines(tmp_path)] == [expected, expected]


def test_a_node_that_was_only_evaluated_is_recorded(tmp_path, audit):
    run(FedGeometricMedian(fraction_train=0.6, audit=tmp_path), CLIENTS)
    (line,) = read_lines(tmp_path)
    untrained = [node for node in line["nodes"] if node["status"] == "not sampled"]
    assert [list(node["metrics"]) for node in untrained] == [["evaluate/loss"]] * 2
    assert row(audit(), untrained[0]["name"])["verdict"] == "too early to say"


def test_an_evaluation_is_not_added_to_another_round(tmp_path):
    run(FedGeometricMedian(fraction_evaluate=0, audit=tmp_path), CLIENTS, rounds=2)
    before = read_lines(tmp_path)
    run(FedGeometricMedian(fraction_train=0, audit=tmp_path), CLIENTS)
    assert read_lines(tmp_path) == before


def test_wild_claims_are_bounded_and_do_not_steer_the_model(tmp_path, audit):
    wild = {f"m{index}": 1.0 for index in range(5000)} | {"x" * 100_000: 1.0, "a": math.nan, "b": math.inf}
    wild |= {"": 1e308, "__proto__": 1, "\x1b[2J": -1e308, "balanced_accuracy": 0.5}
    liar = client(0, metrics=lambda metrics: metrics | wild)
    honest = run(FedGeometricMedian(reputation=Reputation()), CLIENTS, rounds=3)
    lied_to = run(FedGeometricMedian(reputation=Reputation(), audit=tmp_path), [liar, *CLIENTS[1:]], rounds=3)
    np.testing.assert_equal(to_arrays(lied_to.arrays), to_arrays(honest.arrays))

    metrics = metrics_by_name(read_lines(tmp_path)[-1])["100"]
    assert len(metrics) == 2 * site_metrics.MOST_PER_STAGE
    assert metrics["evaluate/balanced_accuracy"] == 0.5
    assert (tmp_path / trail.NAME).stat().st_size < 3 * 3000
    assert row(audit(), "100")["evaluate/loss"] == "1"


def test_only_single_finite_numbers_are_kept():
    reported = {"a": np.float32(0.5), "b": True, "c": "1", "d": [1.0], "e": 10**400, "f": math.nan, "g": -1e99, 7: 1}
    assert site_metrics.for_trail("train", reported) == {"train/a": 0.5, "train/g": -1e30}


@pytest.mark.parametrize("failing_sync", [1, 2])
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_an_interrupted_amendment_loses_no_round(tmp_path, monkeypatch, failing_sync, error):
    syncs = []

    def sync_file(file):
        file.flush()
        syncs.append(file)
        if len(syncs) == failing_sync:
            raise error

    write_trail(tmp_path, {"a": "oo"})
    monkeypatch.setattr(trail, "sync_file", sync_file)
    with pytest.raises(type(error)):
        trail.amend_last(tmp_path, lambda line: line | {"notes": ["longer" * 50]})
    write_trail(tmp_path, {"a": "o"})
    assert [line["round"] for line in trail.read(tmp_path)] == [1, 2, 3]


# What the audit reads from them


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize(
    ("curve", "verdict", "remark"),
    [
        (0.9 * RISING, "fine", ""),
        ([*RISING[:-1], 0], "fine", ""),
        ([0.1] * 20, "poor metrics", "suggests wrong labels"),
        (np.minimum(RISING, 0.4), "poor metrics", "stopped improving"),
        (0.6 * RISING, "differs", "is improving"),
        ([0.1] * 19 + [0.5], "poor metrics", "suggests wrong labels"),
        ([0.01, 0.01, 0.02, 0.02, 0.03, 0.03], "poor metrics", "too early"),
        ([0.1] * 12 + [0.9] * 8, "differs", "caught up"),
    ],
)
def test_a_lagging_accuracy_is_pointed_out(tmp_path, audit, curve, verdict, remark, scale):
    typical = scale * RISING[: len(curve)]
    write_curves(tmp_path, {"site": scale * np.array(curve), "b": typical, "c": typical})
    nodes = {node["name"]: node for node in json.loads(audit("--json"))["nodes"]}
    assert nodes["site"]["verdict"] == verdict
    assert remark in nodes["site"]["remark"]
    assert nodes["b"]["verdict"] == "fine"


@pytest.mark.parametrize(
    ("curve", "verdict", "remark"),
    [
        ([0.85] * 20, "fine", ""),
        ([0.78] * 20, "differs", "may just be unusual"),
        ([0.6] * 20, "differs", "may just be unusual"),
        ([0.78] * 10 + [0.9] * 10, "differs", "caught up"),
        ([0.78] * 4 + [0.9] * 16, "fine", ""),
        ([0.5] * 20, "poor metrics", "wrong labels"),
    ],
)
def test_a_steady_gap_is_a_difference_unless_it_is_wide(tmp_path, audit, curve, verdict, remark):
    write_curves(tmp_path, {"site": curve, "b": [0.9] * 20, "c": [0.9] * 20})
    nodes = {node["name"]: node for node in json.loads(audit("--json"))["nodes"]}
    assert nodes["site"]["verdict"] == verdict
    assert remark in nodes["site"]["remark"]


@pytest.mark.parametrize(("other", "remark"), [(0.2, "may just be unusual"), (0.4, "suggests wrong labels")])
def test_of_two_poor_sites_the_clearly_worse_is_suspected_first(tmp_path, audit, other, remark):
    ordinary = {name: [0.9] * 20 for name in "abc"}
    write_curves(tmp_path, {"site": [0.45] * 20, "other": [other] * 20, **ordinary})
    nodes = {node["name"]: node for node in json.loads(audit("--json"))["nodes"]}
    assert nodes["site"]["verdict"] == nodes["other"]["verdict"] == "poor metrics"
    assert remark in nodes["site"]["remark"]
    assert "suggests wrong labels" in nodes["other"]["remark"]


@pytest.mark.parametrize(("metric", "verdict"), [("train/val_loss", "poor metrics"), ("train/seconds", "fine")])
def test_a_loss_stands_in_for_accuracy_and_nothing_else_does(tmp_path, audit, metric, verdict):
    write_curves(tmp_path, {"site": [0.9] * 20, "b": RISING[::-1], "c": RISING[::-1]}, metric)
    assert row(audit(), "site")["verdict"] == verdict


def test_one_boaster_neither_shames_the_others_nor_flattens_their_charts(tmp_path, audit):
    write_curves(tmp_path, {"boaster": [1e30] * 20, "b": RISING, "c": RISING})
    assert audit().startswith("No node needs attention")
    assert page_data(tmp_path)["metrics"][0]["limits"] == [0, 0.9]


def test_catching_up_says_little_while_a_faulty_node_is_only_watched(tmp_path, audit):
    def node_fields(name, number):
        factor = 0.6 if name == "site" else 1
        return {"metrics": {"evaluate/accuracy": factor * RISING[number - 1]}}

    write_trail(tmp_path, {"site": "o" * 20, "faulty": "s" * 20, "c": "o" * 20}, node_fields, enforced=False)
    text = audit()
    assert "says little while the model may be damaged" in text
    assert "merely differ" not in text
    assert row(text, "site")["verdict"] == "poor metrics"


def test_a_rising_loss_with_ordinary_metrics_suggests_reversal(tmp_path, audit):
    def node_fields(name, number):
        accuracy = 0.1 if name == "junk" else RISING[number - 1]
        gap = -1.8 if name in ("junk", "reversed") else 0
        return {"metrics": {"evaluate/acc": accuracy}, "progress_gap": gap}

    write_trail(tmp_path, {"junk": "h" * 20, "reversed": "h" * 20, "c": "o" * 20}, node_fields)
    remarks = {node["name"]: node["remark"] for node in json.loads(audit("--json"))["nodes"]}
    assert "suggests reversed updates" in remarks["reversed"]
    assert "suggests wrong labels" in remarks["junk"]


# Two runs


@pytest.mark.parametrize("audits_watched_run", [False, True])
def test_a_comparison_goes_from_watched_to_enforced(tmp_path, audit, audits_watched_run):
    other = tmp_path / "other"
    watched = tmp_path if audits_watched_run else other
    enforced = other if audits_watched_run else tmp_path
    write_curves(watched, {"a": [0.1, 0.5], "b": [0.2, 0.75], "gone": [0.3, 0.6]}, enforced=False)
    write_curves(enforced, {"b": [0.3, 0.5], "a": [0.4, 0.9]})

    text = audit("--compare", other)
    assert "as watched -> enforced" in text
    assert row(text, "a")["evaluate/accuracy"] == "0.5 -> 0.9 (+0.4)"
    assert row(text, "a")["mean change"] == "+0.35"  # From (0.1 + 0.5) / 2 to (0.4 + 0.9) / 2.
    assert row(text, "b")["evaluate/accuracy"] == "0.75 -> 0.5 (-0.25)"
    assert row(text, "gone") == {"evaluate/accuracy": "0.6 -> - (-)", "mean change": "-", "verdict": "fine -> absent"}
    rows = {each["name"]: each for each in page_data(tmp_path)["comparison"]["rows"]}
    assert rows["a"]["metrics"][0]["curves"] == [[0.1, 0.5], [0.4, 0.9]]
    assert not (other / "report.html").exists()

    nodes = {node["name"]: node for node in json.loads(audit("--compare", other, "--json"))["comparison"]["nodes"]}
    assert nodes["a"]["after"]["metrics"] == {"evaluate/accuracy": 0.9}
    assert nodes["gone"]["after"] is None


def test_a_comparison_says_what_it_cannot_show(tmp_path, audit):
    write_curves(tmp_path, {"1": [0.5]})
    write_trail(tmp_path / "old", {"2": "oo"}, format=1)
    text = audit("--compare", tmp_path / "old")
    assert "give both runs names=" in text
    assert "The other run has no metrics" in text
    assert "differ in length" in text


@pytest.mark.parametrize(("other", "message"), [("missing", "has no rounds.jsonl"), (".", "itself")])
def test_a_wrong_folder_to_compare_with_leaves_no_decision(tmp_path, audit, other, message):
    write_trail(tmp_path, {"a": "o"})
    assert message in audit("--compare", tmp_path / other, "--ban", "a", status=2)
    assert not (tmp_path / "decisions").exists()


# Trouble with the whole run


def test_the_page_says_why_the_model_was_kept(tmp_path, audit):
    run(FedGeometricMedian(min_usable_replies=6, audit=tmp_path), CLIENTS, rounds=2)
    audit()
    (alert,) = page_data(tmp_path)["alerts"]
    assert alert.startswith("The model has not changed for 2 rounds: 5 of the 5 nodes that were asked")


def test_the_page_says_that_the_reference_keeps_failing(tmp_path, audit):
    def reference(server_round, arrays):
        raise FileNotFoundError(f"no batch {server_round}")

    run(FedGeometricMedian(reputation=Reputation(), reference=reference, audit=tmp_path), CLIENTS, rounds=4)
    audit()
    data = page_data(tmp_path)
    assert data["alerts"] == ["The reference keeps failing: the last 4 rounds had none. The notes say why."]
    (note,) = data["notes"]
    assert "no batch 4" in note
    assert note.endswith("(rounds 1 to 4)")
