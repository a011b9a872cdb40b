import csv
from itertools import islice

import numpy as np
import pytest
import torch

from robustagg.cli import main
from robustagg.experiments.paper import baselines, study
from robustagg.experiments.paper.instance import TARGETS, Curve, Instance
from robustagg.experiments.paper.methods import METHODS
from robustagg.solver.cloud import move_towards
from tests.support.oracle import exact_median

SMALL = Instance(8, 0.5, d=5)


def test_the_reference_is_the_true_median():
    np.testing.assert_allclose(SMALL.median, exact_median(SMALL.points), atol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_converges_to_the_same_median(method):
    curves = study.run_trial(study.Trial("", SMALL, method, 40_000 if method == "Fixed smoothing" else 12_000))
    # DSM's error falls only as its step does, with 1/√t.
    assert min(curve.samples[-1][1] for curve in curves.values()) < (0.03 if method == "DSM" else 1e-3)


def test_p_extra_follows_the_published_recursion():
    points, mixing = SMALL.points, torch.eye(8) - SMALL.laplacian
    previous, h = points, mixing @ points
    for x in islice(baselines.p_extra(points, SMALL.laplacian, 2.0), 20):
        torch.testing.assert_close(x, move_towards(h, points, 2.0))
        previous, h = x, h + mixing @ x - (previous + mixing @ previous) / 2


def test_the_growth_exponent_of_a_power_law():
    assert study.growth_exponent(Curve(reached={e: round(50 * e**-0.8) for e in TARGETS})) == pytest.approx(
        0.8, abs=1e-3
    )


def test_the_command_writes_figures_and_data(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(study, "_QUICK_ITERATIONS", {"figure1": 100, "figure4": 5, "figure5": 5})
    assert main(["paper", "--quick", "--out", str(tmp_path), "--jobs", "1"]) == 0
    assert sorted(path.name for path in tmp_path.glob("*.png")) == [f"figure{number}.png" for number in (1, 3, 4, 5)]
    rows = list(csv.DictReader((tmp_path / "curves.csv").read_text().splitlines()))
    assert len({(row["n"], row["ratio"], row["d"], row["method"], row["iterate"]) for row in rows}) == 10 * 6 * 2
    assert "P-EXTRA" in capsys.readouterr().out
