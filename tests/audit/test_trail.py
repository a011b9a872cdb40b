"""What a run writes to its audit's folder, and what survives a kill or a full disk."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from robustagg import Reputation, aggregate
from robustagg.audit import decisions, trail
from robustagg.cli import main
from tests.support.quadratics import Quadratics, scaled
from tests.support.trails import read_lines


@pytest.mark.parametrize("with_reputation", [False, True])
def test_every_client_is_recorded_and_every_shortfall_explained(tmp_path, with_reputation):
    names = list("abcdefgh")
    scales = np.array([np.nan, 1e3, 1, 1, 1, 1.5, 2, 0.5])
    updates = np.random.default_rng(0).normal(size=(8, 50)) * scales[:, None]
    reputation = Reputation() if with_reputation else None
    result = aggregate(updates, ids=names, audit=tmp_path, reputation=reputation)

    (line,) = read_lines(tmp_path)
    nodes = line["nodes"]
    assert line["round"] == 1
    assert [node["name"] for node in nodes] == names
    assert [node["status"] for node in nodes[:3]] == ["rejected", "suspect", "ok"]
    np.testing.assert_allclose([node["influence"] for node in nodes], result.influence, rtol=1e-4)
    distances = np.linalg.norm(updates - result.value, axis=1)
    np.testing.assert_allclose([node["distance"] for node in nodes[1:]], distances[1:], rtol=1e-4)
    fair_share = 1 / 7  # One of the eight was rejected.
    assert all(node.get("reason") for node in nodes if node["influence"] < 0.98 * fair_share)


def test_the_trail_does_not_grow_with_the_model(tmp_path):
    task = Quadratics(d=50_000)
    task.round(audit=tmp_path, reference=task.model + 1)
    assert (tmp_path / "rounds.jsonl").stat().st_size < 400 * 12


def test_a_new_reputation_carries_on_from_the_folder(tmp_path):
    whole = Quadratics()
    whole.run(10, scaled(0, -1))

    resumed = Quadratics()
    resumed.run(5, scaled(0, -1), audit=tmp_path)
    with (tmp_path / "rounds.jsonl").open("a") as file:
        file.write('{"format": 1, "round": 6, "nod')
    resumed.reputation = Reputation()
    resumed.run(5, scaled(0, -1), audit=tmp_path)
    assert np.array_equal(resumed.model, whole.model)
    assert [line["round"] for line in read_lines(tmp_path)] == list(range(1, 11))


def test_a_killed_run_leaves_a_folder_that_opens(tmp_path):
    program = f"""
from tests.support.quadratics import Quadratics
task = Quadratics(d=9000)
for _ in range(10_000):
    task.round(audit={str(tmp_path)!r})
    print(flush=True)
"""
    repository = Path(__file__).parents[2]
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, cwd=repository) as run:
        for _ in range(20):
            run.stdout.readline()
        run.send_signal(signal.SIGKILL)
        rounds_finished = 20 + len(run.stdout.readlines())
    rounds_in_reputation = torch.load(tmp_path / "reputation.pt", weights_only=True)["rounds"]
    rounds_in_trail = len(list(trail.read(tmp_path)))
    assert rounds_finished <= rounds_in_reputation <= rounds_in_trail <= rounds_finished + 1


def test_decisions_are_taken_up_once_and_recorded(tmp_path):
    task = Quadratics()
    task.round(audit=tmp_path)
    assert main(["audit", str(tmp_path), "--ban", "3"]) == 0
    task.reputation.vouch(4)
    assert list(task.round(audit=tmp_path).rejected) == [3]
    task.reputation = Reputation()
    assert list(task.round(audit=tmp_path).rejected) == [3]
    first, second, third = [line["decisions"] for line in read_lines(tmp_path)]
    assert first == third == []
    assert [(decision["action"], decision["name"]) for decision in second] == [("vouch", "4"), ("ban", "3")]
    assert decisions.waiting(tmp_path) == ([], [])


def test_a_full_disk_warns_and_loses_no_decision(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    task = Quadratics()
    task.round(audit=tmp_path)
    decisions.leave(tmp_path, "ban", "3")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert list(task.round(audit=tmp_path).rejected) == [3]
    monkeypatch.undo()
    task.reputation = Reputation()
    assert list(task.round(audit=tmp_path).rejected) == [3]


def test_a_damaged_reputation_is_not_overwritten(tmp_path):
    (tmp_path / "reputation.pt").write_bytes(b"damaged")
    with pytest.raises(ValueError, match="Delete it"):
        Quadratics().round(audit=tmp_path)
    assert (tmp_path / "reputation.pt").read_bytes() == b"damaged"


@pytest.mark.parametrize("name", ["format_1", "format_2"])
def test_a_stored_folder_opens_and_carries_on(name, tmp_path, capsys):
    """Twelve rounds in which client 0 was reversed, and a ban of client 1 that waits. It must never be regenerated."""
    folder = shutil.copytree(Path(__file__).with_name(name), tmp_path / "audit")
    assert main(["audit", str(folder)]) == 0
    assert "1 node misbehaves" in capsys.readouterr().out
    result = Quadratics(d=20).round(audit=folder)
    assert list(result.suspects) == [0]
    assert list(result.rejected) == [1]
    assert read_lines(folder)[-1]["round"] == 13


def test_a_folder_of_format_2_keeps_who_decided_and_why(tmp_path, capsys):
    """The user "operator" vouched for client 2 in the seventh round, and left the ban that waits."""
    folder = shutil.copytree(Path(__file__).with_name("format_2"), tmp_path / "audit")
    Quadratics(d=20).round(audit=folder)
    assert main(["audit", str(folder)]) == 0
    printed = capsys.readouterr().out
    assert printed.count("(operator, 2026-12-24") == 2
    assert "Its scanner is another model." in printed
    assert "It left the study." in printed


def test_an_older_checkpoint_does_not_undo_later_decisions(tmp_path):
    task = Quadratics()
    task.round(audit=tmp_path)
    checkpoint = task.reputation.state_dict()
    decisions.leave(tmp_path, "ban", "3")
    task.round(audit=tmp_path)
    task.reputation.load_state_dict(checkpoint)
    assert list(task.round(audit=tmp_path).rejected) == [3]
