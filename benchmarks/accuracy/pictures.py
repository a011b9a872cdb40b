"""Draw the manual's pictures of reputation's two tests, from real runs: python -m benchmarks.accuracy.pictures"""

from collections.abc import Collection
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmarks.accuracy.faults import FAULTS
from benchmarks.accuracy.federations import FEDERATIONS
from benchmarks.accuracy.rules import Function
from benchmarks.accuracy.simulation import Simulation

IMAGES = Path(__file__).parents[2] / "docs" / "images"
_FEDERATION = "turned"
_SEED = 20


class Recording(Function):
    """Reputation, which also keeps the clients' records after each round."""

    def __init__(self) -> None:
        super().__init__()
        self.history: list[dict] = []

    def aggregate(
        self, updates: np.ndarray, ids: list[int], weights: np.ndarray | None, reference: np.ndarray | None
    ) -> tuple[np.ndarray, Collection[int]]:
        result = super().aggregate(updates, ids, weights, reference)
        self.history.append(self.reputation.state_dict()["records"])
        return result


def record(fault: str, field: str) -> np.ndarray:
    """Train under a fault, and return one field of the records, with a row for each round."""
    rng = np.random.default_rng(_SEED)
    rule = Recording()
    Simulation(FEDERATIONS[_FEDERATION](rng), FAULTS[fault](), rng).run(rule)
    return np.array([records[field].numpy() for records in rule.history])


def draw(values: np.ndarray, y_label: str, faulty_label: str, name: str) -> None:
    """Save a picture with a curve for each client. The minority comes first, and the faulty clients last."""
    federation = FEDERATIONS[_FEDERATION](np.random.default_rng(_SEED))
    groups = {
        "ordinary sites": (slice(federation.n_minority, -federation.n_faulty), "0.6"),
        "honest sites with turned images": (slice(federation.n_minority), "tab:blue"),
        faulty_label: (slice(-federation.n_faulty, None), "tab:red"),
    }
    figure = Figure(figsize=(6.4, 2.8), layout="constrained")
    axes = figure.subplots()
    rounds = np.arange(1, len(values) + 1)
    for label, (clients, colour) in groups.items():
        first_line, *_ = axes.plot(rounds, values[:, clients], color=colour, linewidth=1.2)
        first_line.set_label(label)
    axes.set(xlabel="round", ylabel=y_label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    figure.savefig(IMAGES / name, dpi=110)


def main() -> None:
    chance_of_reversing = 1 / (1 + np.exp(-record("reverse", "flip_log_odds")))
    draw(100 * chance_of_reversing[:20], "chance that it reverses, %", "sites that reverse", "sign_flip.png")

    progress = record("push", "progress")
    draw(progress / np.median(progress[-1]), "implied progress", "sites that push back", "progress.png")


if __name__ == "__main__":
    main()
