"""examples/flower_app in process: it resumes from its checkpoint, and rehearses a pilot."""

import importlib
import json
import re

import pytest
import torch

from robustagg.cli import main
from tests.support.example_app import DEFAULTS, make_importable, run_server
from tests.support.trails import read_lines

FIVE_SITES = DEFAULTS | {"num-nodes": 5, "num-corrupted": 0, "use-reference": False}


@pytest.fixture
def run_app(monkeypatch):
    """A function that runs the app with some changes to its run config, and returns the models that it sent."""
    make_importable(monkeypatch)
    server_main = importlib.import_module("digits_app.server_app").main
    return lambda changes: run_server(server_main, FIVE_SITES | changes)


def test_a_resumed_run_ends_as_an_unbroken_one_does(run_app, tmp_path):
    reversing = {"reversing-site": "site-0"}
    unbroken = run_app(reversing | {"num-server-rounds": 3})

    # There is no audit, so the reputation can only come from the checkpoint.
    torch.manual_seed(0)
    saving = reversing | {"checkpoint": str(tmp_path / "new" / "checkpoint.pt")}
    run_app(saving | {"num-server-rounds": 2})
    resumed = run_app(saving | {"num-server-rounds": 1})
    torch.testing.assert_close(resumed[-1], unbroken[-1])


def test_a_ban_between_two_runs_is_applied(run_app, tmp_path):
    config = {"num-server-rounds": 1, "audit": str(tmp_path), "checkpoint": str(tmp_path / "checkpoint.pt")}
    run_app(config)
    assert main(["audit", str(tmp_path), "--ban", "site-4"]) == 0
    run_app(config)
    assert [line["standing"] for line in read_lines(tmp_path)] == [{}, {"site-4": "ban"}]


def test_a_watched_rehearsal_finds_the_reverser(run_app, tmp_path, capsys):
    parts = {"reversing-site": "site-0", "mislabelled-site": "site-1", "turned-site": "site-2"}
    run_app(parts | {"num-server-rounds": 8, "enforce": False, "audit": str(tmp_path)})
    capsys.readouterr()
    assert main(["audit", str(tmp_path), "--json", "--check"]) == 3
    audit = json.loads(capsys.readouterr().out)
    assert audit["enforced"] is False
    assert [node["name"] for node in audit["nodes"] if node["verdict"] == "misbehaves"] == ["site-0"]


def test_check_finds_a_reverser_whose_steps_are_small(run_app, tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.setattr("digits_app.task.LOCAL_STEPS", 3)
    parts = {"reversing-site": "site-0", "mislabelled-site": "site-1", "turned-site": "site-2"}
    run_app(parts | {"num-server-rounds": 15, "audit": str(tmp_path)})
    capsys.readouterr()
    assert main(["audit", str(tmp_path), "--json", "--check"]) == 3
    (misbehaving,) = [node for node in json.loads(capsys.readouterr().out)["nodes"] if node["verdict"] == "misbehaves"]
    assert misbehaving["name"] == "site-0"
    assert misbehaving["why"].startswith(("sends updates", "has lately sent"))
    _, _, closing_table = caplog.text.partition("the most troubled first")
    assert re.findall(r"site-\d", closing_table)[0] == "site-0"
