"""The demo and every example, run as a user runs them."""

import math
import re
import runpy
import sys
from pathlib import Path

import psutil
import pytest

import robustagg
from robustagg.cli import main
from robustagg.experiments import extras, run_offline
from robustagg.experiments.demo import command
from robustagg.experiments.grid.file import read_grid

EXAMPLES = Path(__file__).parents[1] / "examples"
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "5", "--master-addr", "127.0.0.1"]


# Two Ray clusters that start at once on two cores can time out.
@pytest.mark.xdist_group("ray")
def test_the_demo(tmp_path, capfd):
    children_before = set(psutil.Process().children(recursive=True))
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    printed = capfd.readouterr().out

    last_round = re.search(r"^15 +(\S+)% +(\S+)% +(\S+)% +(\S+)%", printed, re.MULTILINE)
    uncorrupted, fedavg, median, with_reputation = map(float, last_round.groups())
    assert fedavg < 30 < median < with_reputation
    assert with_reputation > 90
    assert with_reputation > uncorrupted - 3

    verdicts = dict(re.findall(r"^(\w+) +(misbehaves|differs) ", printed, re.MULTILINE))
    assert verdicts == {"Willow": "misbehaves", "Rowan": "misbehaves", "Oak": "differs"}
    assert re.search(r"^Oak: stood apart in \d+ of 15 rounds", printed, re.MULTILINE)
    assert "Oak" in (tmp_path / "demo-audit" / "report.html").read_text("utf-8")
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert set(psutil.Process().children(recursive=True)) <= children_before


def test_the_demo_fails_if_flower_exits_quietly_without_a_result(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "run_offline", lambda *_, **__: 0)
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 1


@pytest.mark.parametrize("arguments", [["demo"], ["paper", "--out", "x"], ["experiment", "x.toml", "--out", "x"]])
def test_without_the_extra_a_command_says_what_to_install(arguments, monkeypatch, capsys):
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    assert main(arguments) == 2
    assert "robustagg[experiments]" in capsys.readouterr().err


def test_the_training_loop():
    example = runpy.run_path(str(EXAMPLES / "training_loop.py"))
    assert example["train"](robustagg.geometric_median) < 0.05
    assert example["train"](example["mean"]) > 10


@pytest.mark.xdist_group("torchrun")
def test_ddp_with_a_corrupted_rank(capfd):
    assert run_offline([*TORCHRUN, EXAMPLES / "ddp.py"], timeout=240) == 0
    losses = re.findall(r"final loss with .*: (\S+)", capfd.readouterr().out)
    plain_loss, robust_loss = map(float, losses)
    assert math.isnan(plain_loss) or plain_loss >= 1e3
    assert robust_loss < 0.03


@pytest.mark.xdist_group("torchrun")
def test_local_steps_name_the_corrupted_rank(capfd):
    assert run_offline([*TORCHRUN, EXAMPLES / "local_steps.py"], timeout=240) == 0
    printed = capfd.readouterr().out
    final_loss = float(re.search(r"final loss: (\S+)", printed)[1])
    assert final_loss < 0.01
    assert re.findall(r"^rank (\d)", printed, re.MULTILINE) == ["3"]


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_the_grids_can_be_read(path):
    assert "mean" in read_grid(path).rules
