"""The manual's grids, and figures from their stored runs."""

import statistics
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

from benchmarks import pretrained
from robustagg.experiments import Run
from robustagg.experiments.grid.definition import Experiment
from robustagg.experiments.grid.file import read_grid
from robustagg.experiments.reporting.results import RunStore
from robustagg.experiments.running.runner import run_keys
from robustagg.experiments.running.training import train
from robustagg.experiments.running.workers import run_tasks, usable_cores

EXAMPLES = Path(__file__).parents[1] / "examples"
Figure = Callable[[Run], float]
Attacks = Callable[[str], bool]


class Stored:
    """All grids share one folder, so a run that several of them hold is trained once."""

    def __init__(self, folder: Path, may_train: bool) -> None:
        self._store, self._may_train = RunStore(folder), may_train

    def runs(self, grids: str, split: str, rule: str, attacks: Attacks) -> dict[str, list[Run]]:
        """By attack, from the grids named in `grids`. Empty unless every run is there."""
        found: dict[str, list[Run]] = {}
        for name in grids.split():
            experiment, keys = _open(name)
            cells = [cell for cell in keys if cell.split == split and cell.rule == rule and attacks(cell.attack)]
            missing = [cell for cell in cells if self._store.load(keys[cell]) is None]
            if missing and not self._may_train:
                return {}
            for cell, run in run_tasks(partial(train, experiment), missing, usable_cores()):
                self._store.save(keys[cell], run)
            for attack in dict.fromkeys(cell.attack for cell in cells):
                found[attack] = [self._store.load(keys[cell]) for cell in cells if cell.attack == attack]
        return found

    def worst(self, grids: str, split: str, rule: str, attacks: Attacks, figure: Figure) -> str:
        """The lowest mean over the seeds among these attacks, in %."""
        by_attack = self.runs(grids, split, rule, attacks).values()
        return _percent([statistics.fmean(map(figure, seeds)) for seeds in by_attack], min)

    def named(self, grids: str, split: str, rule: str, attacks: Attacks) -> str:
        """The highest share of honest client-rounds that were named as suspects, in %."""
        by_attack = self.runs(grids, split, rule, attacks).values()
        shares = [sum(run.suspects[2] for run in seeds) / sum(run.suspects[3] for run in seeds) for seeds in by_attack]
        return _percent(shares, max)


def _percent(shares: Sequence[float], choose: Callable[[Sequence[float]], float]) -> str:
    return f"{100 * choose(shares):.1f}" if shares else "–"


@cache
def _open(name: str) -> tuple[Experiment, dict]:
    experiment = Experiment(pretrained.grid() if name == "pretrained" else read_grid(EXAMPLES / f"{name}.toml"))
    return experiment, run_keys(experiment)
