"""Start the demo's simulation, then print and plot what it found."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from robustagg.experiments.demo.client import CLIENTS, CORRUPTIONS
from robustagg.experiments.extras import require
from robustagg.experiments.running.offline import run_offline
from robustagg.text import align

_TIMEOUT_PER_ROUND = 60


def run_demo(rounds: int, plot: Path) -> None:
    require("ray", "sklearn", "matplotlib", "psutil")
    if plot.is_dir() or plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot must name a .png, .svg or .pdf file, got {str(plot)!r}")
    plot.parent.mkdir(parents=True, exist_ok=True)
    print(
        f"Training on handwritten digits with {CLIENTS} clients of unequal data. Starting Flower's simulation "
        f"engine...",
        flush=True,
    )
    found = _simulate(rounds)

    curves = found["accuracy"]
    rows = [[str(number), *(f"{curve[number]:.1%}" for curve in curves.values())] for number in range(rounds + 1)]
    print("\nTest accuracy\n" + align([["round", *curves], *rows]))
    verdicts = enumerate(zip(found["trust"], found["suspects"], strict=True))
    rows = [[str(i), CORRUPTIONS.get(i, "honest"), f"{trust:.2f}", reason or "no"] for i, (trust, reason) in verdicts]
    print("\nWhat reputation made of the clients in the last round")
    print(align([["client", "behaviour", "trust", "named as a suspect"], *rows]))
    _draw(curves, found["trust"], plot)
    print(f"\nSaved {plot}")


def _simulate(rounds: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        out, log = Path(folder, "found.json"), Path(folder, "flower.log")
        with log.open("w") as stream:
            command = [sys.executable, "-m", "robustagg.experiments.demo.simulation", str(rounds), str(out)]
            status = run_offline(command, stderr=stream, timeout=_TIMEOUT_PER_ROUND * (rounds + 2))
        # Flower can exit with 0 after a failure, so the result file is the proof.
        if status or not out.exists():
            print(log.read_text(errors="replace")[-4000:], file=sys.stderr)
            raise ChildProcessError("the simulation failed; the end of Flower's log is above")
        return json.loads(out.read_text())


def _draw(curves: dict[str, list[float]], trust: list[float], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    for (name, curve), style in zip(curves.items(), ("k:", "C3-", "C1--", "C0-"), strict=True):
        left.plot(curve, style, label=name, linewidth=2)
    left.set(
        title=f"{len(CORRUPTIONS)} of {CLIENTS} clients corrupted, on unequal data",
        xlabel="round",
        ylabel="test accuracy",
        ylim=(0, 1),
    )
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    left.legend(loc="center right", bbox_to_anchor=(1, 0.38))
    for label, colour, corrupted in (("honest", "C0", False), ("corrupted", "C3", True)):
        members = [i for i in range(CLIENTS) if (i in CORRUPTIONS) == corrupted]
        right.bar(members, [trust[i] for i in members], color=colour, label=label)
    right.set(title="Trust under reputation", xlabel="client", xticks=range(CLIENTS))
    right.legend(loc="upper right", handlelength=1, borderaxespad=0.3, fontsize="small")
    for panel in (left, right):
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    figure.savefig(path, dpi=110)
