"""Start the demo's simulation, then print and plot its results."""

import json
import shutil
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robustagg.audit.command import make_audit
from robustagg.experiments.demo.client import (
    BEHAVIOURS,
    NOISY_SITE,
    ORDINARY_SITES,
    REVERSING_SITE,
    SITE_COUNT,
    UNUSUAL_SITE,
)
from robustagg.experiments.extras import require
from robustagg.experiments.running.offline import run_offline
from robustagg.text import align

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMEOUT_SECONDS_PER_ROUND = 60
_START_UP_TIMEOUT_SECONDS = 120
_LOG_CHARACTERS_SHOWN = 4000
_LINE_STYLES = ("k:", "C3-", "C1--", "C0-")
"""A matplotlib format for each strategy, in the order in which the simulation trains them."""


def run_demo(rounds: int, plot: Path) -> None:
    """Train each strategy for `rounds` rounds, print the accuracies and the audit, and save a figure to `plot`.

    The audit trail is saved beside the figure: for demo.png, in the folder demo-audit.
    """
    require("ray", "sklearn", "matplotlib", "psutil")
    if plot.is_dir() or plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot must name a .png, .svg or .pdf file, got {str(plot)!r}")
    plot.parent.mkdir(parents=True, exist_ok=True)
    print(
        f"Training on handwritten digits with {SITE_COUNT} sites of unequal data. "
        "Starting Flower's simulation engine...",
        flush=True,
    )
    audit_folder = plot.with_name(f"{plot.stem}-audit")
    results = _simulate(rounds, audit_folder)

    print(f"\nTest accuracy\n{_accuracy_table(results['accuracy'], rounds)}")
    _save_figure(results["accuracy"], results["influence"], plot)
    print(f"\nSaved {plot}")
    behaviours = [*BEHAVIOURS.items(), ("the others", "honest")]
    print(f"\nWhat the sites did\n{align(behaviours)}")
    _print_audit(audit_folder)


def _print_audit(folder: Path) -> None:
    """Print the audit, and the unusual site's whole record: the table shows only how it stands at the end."""
    audit = make_audit(folder)
    print(f"\nWhat the server saw: robustagg audit {folder}\n{audit.as_text()}")
    evidence = {finding.node.name: finding.evidence for finding in audit.summary.findings}
    print("\nAn honest site with unusual data can be held back until the model starts to fit its data.")
    print(f"{UNUSUAL_SITE}: {evidence[UNUSUAL_SITE]}.")


def _simulate(rounds: int, audit_folder: Path) -> dict[str, Any]:
    """Run `simulation.py` in a process of its own, copy its audit trail to `audit_folder`, and return its results."""
    with tempfile.TemporaryDirectory() as folder:
        results_file = Path(folder, "results.json")
        log_file = Path(folder, "flower.log")
        command = [sys.executable, "-m", "robustagg.experiments.demo.simulation", str(rounds), folder]
        timeout = _START_UP_TIMEOUT_SECONDS + _TIMEOUT_SECONDS_PER_ROUND * rounds
        with log_file.open("w") as log:
            status = run_offline(command, stderr=log, timeout=timeout)

        # Flower can exit with 0 after a failure, so only the results file proves success.
        if status != 0 or not results_file.exists():
            print(log_file.read_text(errors="replace")[-_LOG_CHARACTERS_SHOWN:], file=sys.stderr)
            raise ChildProcessError("the simulation failed; the end of Flower's log is above")

        # A strategy continues any trail that it finds in its folder. Each demo is a new run, so it wrote elsewhere.
        shutil.copytree(Path(folder, "audit"), audit_folder, dirs_exist_ok=True)
        return json.loads(results_file.read_text())


def _accuracy_table(curves: dict[str, list[float]], rounds: int) -> str:
    rows = [["round", *curves]]
    for round_number in range(rounds + 1):
        accuracies = [f"{curve[round_number]:.1%}" for curve in curves.values()]
        rows.append([str(round_number), *accuracies])
    return align(rows)


def _save_figure(curves: dict[str, list[float]], influence: dict[str, float], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    _plot_accuracy(left, curves)
    _plot_influence(right, influence)
    for axes in (left, right):
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.savefig(path, dpi=110)


def _plot_accuracy(axes: "Axes", curves: dict[str, list[float]]) -> None:
    from matplotlib.ticker import MaxNLocator

    for (name, curve), style in zip(curves.items(), _LINE_STYLES, strict=True):
        axes.plot(curve, style, label=name, linewidth=2)
    axes.set(
        title=f"2 of {SITE_COUNT} sites corrupted, on unequal data",
        xlabel="round",
        ylabel="test accuracy",
        ylim=(0, 1),
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="center right", bbox_to_anchor=(1, 0.63))


def _plot_influence(axes: "Axes", influence: dict[str, float]) -> None:
    groups = [
        ("honest", "C0", ORDINARY_SITES),
        ("different", "C2", (UNUSUAL_SITE,)),
        ("corrupted", "C3", (REVERSING_SITE, NOISY_SITE)),
    ]
    for label, colour, sites in groups:
        axes.bar(sites, [influence[site] for site in sites], color=colour, label=label)
    axes.set(title="Last round's influence, with reputation", ymargin=0.3)
    axes.tick_params("x", rotation=45)
    axes.legend(loc="upper center", ncols=3, handlelength=1, borderaxespad=0.3, fontsize="small")
