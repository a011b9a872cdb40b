"""Names carry a node's record, and a claim to one neither frames nor whitewashes."""

import json

import numpy as np
import pytest
from flwr.app import ConfigRecord, MetricRecord, RecordDict

from robustagg import Reputation
from robustagg.cli import main
from robustagg.flower import FedGeometricMedian
from tests.support.federation import LocalGrid, to_record
from tests.support.rounds import START, models, near

NAMES = ["Alder", "Birch", "Cedar", "Elm", "Hazel"]


def site(name, far=False, loss=1.0):
    """A client that states this name."""

    def respond(model, training):
        step = np.random.default_rng(list(name.encode())).normal(1, 0.1, 40)
        if far:
            step *= 1000
        records = {
            "metrics": MetricRecord({"num-examples": 1, "loss": loss}),
            "about": ConfigRecord({"site": name}),
            "arrays": to_record({"w": (model["w"] + step).astype("f4")}),
        }
        return RecordDict(records)

    return respond


def run(nodes, rounds=1, **options):
    """Train the clients, given by node id, and return the last `RoundReport` and Flower's `Result`."""
    strategy = FedGeometricMedian(names="site", **options)
    result = strategy.start(LocalGrid(nodes), to_record({"w": np.ones(40, "f4")}), rounds)
    return strategy.last_round, result


def honest(first_id=100):
    return {node: site(name) for node, name in enumerate(NAMES, first_id)}


def last_rounds(reputation):
    state = reputation.state_dict()
    return dict(zip(state["ids"], state["records"]["last_round"].tolist(), strict=True))


def audit_entries(folder):
    """The clients' entries in an audit of one round."""
    return json.loads((folder / "rounds.jsonl").read_text())["nodes"]


def test_a_mapping_names_nodes_in_the_log_the_trail_and_the_reputation(federate, tmp_path, caplog):
    reputation = Reputation()
    names = {str(node): name for node, name in enumerate([*NAMES, "Oak", "Yew"], 100)}
    # Hazel is far out, Oak is idle, and Yew does not reply.
    replies = [*models(near(1, 4) + near(100, 1)), START, None]
    result = federate(START, replies, reputation=reputation, names=names, audit=tmp_path)
    assert "Suspect node 'Hazel'" in caplog.text
    assert result.metrics["suspect-node-ids"] == [104]
    assert sorted(last_rounds(reputation)) == NAMES
    entries = {entry["name"]: entry for entry in audit_entries(tmp_path)}
    assert entries["Hazel"]["status"] == "suspect"
    assert entries["Oak"]["status"] == "idle"
    assert entries["Yew"]["node"] == "106"
    assert entries["Yew"]["influence"] == 0


def test_a_record_and_a_ban_follow_the_name_to_a_new_id(tmp_path, caplog):
    run(honest() | {105: site("Oak", far=True)}, 2, reputation=Reputation(), audit=tmp_path)
    assert main(["audit", str(tmp_path), "--ban", "Oak"]) == 0
    reputation = Reputation()
    report, _ = run(honest(200) | {205: site("Oak")}, 2, reputation=reputation, audit=tmp_path)
    assert report.rejected == {205: "is banned by the operator"}
    assert last_rounds(reputation)["Alder"] == 4
    assert "Known names came from new node ids" in caplog.text
    assert "knows none" not in caplog.text


def test_a_node_cannot_leave_its_name_behind(caplog):
    reputation = Reputation()
    run(honest() | {105: site("Oak", far=True)}, reputation=reputation)
    reputation.ban("Oak")
    report, _ = run(honest() | {105: site("Yew")}, reputation=reputation)
    assert list(report.rejected) == [105]
    assert "'Oak' now calls itself 'Yew'" in caplog.text


@pytest.mark.parametrize("claim", ["Alder", " alder\u200b", "Ａlder", "100"])
def test_a_node_cannot_take_a_name_or_an_id_that_is_in_use(claim, caplog):
    reputation = Reputation()
    run(honest(), reputation=reputation)
    report, _ = run(honest() | {99: site(claim, far=True)}, reputation=reputation)
    assert report.names[100] == "Alder"
    assert report.names[99].endswith("(node 99)")
    assert report.trust[99] == 0 < report.trust[100]
    assert "More than one node goes by" in caplog.text


def test_a_node_that_returns_gets_its_name_back(caplog):
    reputation = Reputation()
    others = honest()
    del others[100]
    run(honest(), reputation=reputation)
    run(others | {99: site("Alder", far=True)}, reputation=reputation)
    report, _ = run(honest() | {99: site("Alder", far=True)}, reputation=reputation)
    assert report.names[100] == "Alder"
    assert report.names[99] == "Alder (node 99)"
    assert "consider a pardon" in caplog.text


def test_banned_nodes_have_no_part_in_the_quorum_or_the_metrics():
    reputation = Reputation()
    liars = {200 + number: site(f"liar {number}", far=True, loss=1e9) for number in range(7)}
    for node in liars:
        reputation.ban(node)
    report, result = run(honest() | liars, reputation=reputation)
    assert result.train_metrics_clientapp[1]["loss"] == result.evaluate_metrics_clientapp[1]["loss"] == 1
    assert sum(report.influence[node] for node in honest()) == pytest.approx(1)


def test_a_kept_round_is_in_the_trail(federate, tmp_path):
    federate(START, models(near(1, 2) + near(np.nan, 4)), audit=tmp_path)
    entries = audit_entries(tmp_path)
    assert sorted(entry["status"] for entry in entries) == ["ok"] * 2 + ["rejected"] * 4
    assert all(entry["reason"] and entry["influence"] == 0 for entry in entries)


@pytest.mark.parametrize("names", [["Alder"], {1: 2}, {1: ""}, 3, ""])
def test_names_that_are_no_names_are_refused(names):
    with pytest.raises(TypeError, match="names must"):
        FedGeometricMedian(names=names)


def test_a_ban_on_an_id_is_not_shed_or_passed_on_by_a_claim():
    reputation = Reputation()
    reputation.ban(666)
    reputation.vouch("Oak")
    report, _ = run(honest() | {666: site("Oak")}, reputation=reputation)
    assert list(report.rejected) == [666]
    report, _ = run(honest() | {105: site("Oak")}, reputation=reputation)
    assert not report.rejected


def test_a_ban_is_not_shed_by_another_spelling():
    reputation = Reputation()
    reputation.ban("Oak")
    report, _ = run(honest() | {105: site("OAK")}, reputation=reputation)
    assert list(report.rejected) == [105]
