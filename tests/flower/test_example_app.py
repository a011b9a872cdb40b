"""examples/flower_app in process: it resumes from its checkpoint, and rehearses a pilot."""

import functools
import importlib
import json
import re
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from robustagg.cli import main
from tests.support.federation import FIRST_NODE_ID
from tests.support.trails import read_lines

APP = Path(__file__).parents[2] / "examples" / "flower_app"
DEFAULTS = tomllib.loads((APP / "pyproject.toml").read_text("utf-8"))["tool"]["flwr"]["app"]["config"]
FIVE_SITES = DEFAULTS | {"num-nodes": 5, "num-corrupted": 0, "use-reference": False}


class AppGrid:
    """Five nodes that run the example's client. `models` gets the model of each message, in order."""

    def __init__(self, client_app, run_config):
        self.client_app = client_app
        self.run_config = run_config
        self.models = []

    def get_node_ids(self):
        return list(range(FIRST_NODE_ID, FIRST_NODE_ID + 5))

    def send_and_receive(self, messages, timeout=None):
        # Flower samples the nodes in a random order, which would change the batches that each one draws.
        return [self.reply(message) for message in sorted(messages, key=lambda sent: sent.metadata.dst_node_id)]

    def reply(self, message):
        self.models.append(message.content["arrays"].to_torch_state_dict())
        node_config = {"partition-id": message.metadata.dst_node_id - FIRST_NODE_ID, "num-partitions": 5}
        handler = getattr(self.client_app, message.metadata.message_type)
        return handler(message, SimpleNamespace(run_config=self.run_config, node_config=node_config))


@pytest.fixture
def run_app(monkeypatch):
    """A function that runs the app with some changes to its run config, and returns the models that it sent."""
    monkeypatch.syspath_prepend(APP)
    task = importlib.import_module("digits_app.task")
    monkeypatch.setattr(task, "load_digits", functools.cache(task.load_digits))
    torch.manual_seed(0)

    def run(changes):
        config = FIVE_SITES | changes
        grid = AppGrid(importlib.import_module("digits_app.client_app"), config)
        importlib.import_module("digits_app.server_app").main(grid, SimpleNamespace(run_config=config))
        return grid.models

    return run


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
