"""The reproduction's methods find the median, and its command writes the figures."""

import csv
from itertools import islice

import numpy as np
import pytest
import torch

from robustagg.cli import main
from robustagg.experiments.paper import baselines, study
from robustagg.experiments.paper.instance import TARGET_ERRORS, Curve, Instance
from robustagg.experiments.paper.methods import METHODS
from robustagg.solver.objective import move_towards
from tests.support.oracle import exact_median

SMALL = Instance(n=8, ratio=0.5, d=5)


def test_the_reference_is_the_true_median():
    np.testing.assert_allclose(SMALL.median, exact_median(SMALL.points), atol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_converges_to_the_same_median(method):
    iterations = 12_000
    tolerance = 1e-3
    if method == "Fixed smoothing":
        iterations = 40_000
    if method == "DSM":
        tolerance = 0.03  # Its error falls only as its step size does, with 1/√t.

    curves = study.run_trial(study.Trial(figure="", instance=SMALL, method=method, iterations=iterations))

    _, error_of_average = curves["average"].samples[-1]
    _, error_of_last_iterate = curves["last"].samples[-1]
    assert min(error_of_average, error_of_last_iterate) < tolerance


def test_p_extra_follows_the_published_recursion():
    step = 2.0
    points = SMALL.points
    mixing = torch.eye(SMALL.n) - SMALL.laplacian
    previous = points
    prox_input = mixing @ points
    for x in islice(baselines.p_extra(points, SMALL.laplacian, step), 20):
        torch.testing.assert_close(x, move_towards(prox_input, points, step))
        prox_input = prox_input + mixing @ x - (previous + mixing @ previous) / 2
        previous = x


def test_the_growth_exponent_of_a_power_law():
    reached = {error: round(50 * error**-0.8) for error in TARGET_ERRORS}
    assert study.growth_exponent(Curve(reached=reached)) == pytest.approx(0.8, abs=1e-3)


def test_the_command_writes_figures_and_data(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(study, "_QUICK_ITERATIONS", {"figure1": 100, "figure4": 5, "figure5": 5})

    assert main(["paper", "--quick", "--out", str(tmp_path), "--jobs", "1"]) == 0

    figures = sorted(path.name for path in tmp_path.glob("*.png"))
    assert figures == ["figure1.png", "figure3.png", "figure4.png", "figure5.png"]
    rows = csv.DictReader((tmp_path / "curves.csv").read_text().splitlines())
    curves = {(row["n"], row["ratio"], row["d"], row["method"], row["iterate"]) for row in rows}
    assert len(curves) == 10 * 6 * 2  # Instances, methods, and kinds of iterate.
    assert "P-EXTRA" in capsys.readouterr().out
