"""Figures for the manual's accuracy tables, from the stored runs of the grids in examples/."""

import statistics
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from benchmarks import pretrained
from robustagg.experiments import Run
from robustagg.experiments.grid.definition import Experiment, RunSpec
from robustagg.experiments.grid.file import read_grid
from robustagg.experiments.reporting.results import RunStore
from robustagg.experiments.reporting.summaries import format_percent
from robustagg.experiments.running.runner import run_keys
from robustagg.experiments.running.training import train
from robustagg.experiments.running.workers import run_tasks, usable_cores

EXAMPLES = Path(__file__).parents[1] / "examples"
Figure = Callable[[Run], float]
"""Picks one fraction out of a run, such as its final accuracy."""
Attacks = Callable[[str], bool]
"""Says, from an attack's label, whether that attack counts."""
_MISSING = "–"


class Stored:
    """The runs of all grids. They share one folder, so a run that several grids hold is trained once.

    The methods select runs by `grids`, which holds the grids' names with spaces between them, by the labels of a
    `split` and a `rule`, and by `attacks`.

    Args:
        folder: Where the runs are stored.
        may_train: Whether to train the runs that are missing.
    """

    def __init__(self, folder: Path, may_train: bool) -> None:
        self._store = RunStore(folder)
        self._may_train = may_train

    def runs(self, grids: str, split: str, rule: str, attacks: Attacks) -> dict[str, list[Run]]:
        """Return the runs by attack, one for each seed. The result is empty unless every run is there."""
        runs_by_attack: dict[str, list[Run]] = {}
        for name in grids.split():
            experiment, keys = _load_experiment(name)
            specs = [spec for spec in keys if spec.split == split and spec.rule == rule and attacks(spec.attack)]

            missing = [spec for spec in specs if self._store.load(keys[spec]) is None]
            if missing and not self._may_train:
                return {}
            for spec, run in run_tasks(partial(train, experiment), missing, usable_cores()):
                self._store.save(keys[spec], run)

            grid_runs: dict[str, list[Run]] = {}
            for spec in specs:
                grid_runs.setdefault(spec.attack, []).append(self._store.load(keys[spec]))
            runs_by_attack.update(grid_runs)
        return runs_by_attack

    def worst(self, grids: str, split: str, rule: str, attacks: Attacks, figure: Figure) -> str:
        """Return, in %, the figure's mean over the seeds, under the attack for which that is lowest."""
        means = []
        for runs in self.runs(grids, split, rule, attacks).values():
            means.append(statistics.fmean(figure(run) for run in runs))
        if not means:
            return _MISSING
        return format_percent(min(means))

    def named(self, grids: str, split: str, rule: str, attacks: Attacks) -> str:
        """Return, in %, how often an honest client was named as a suspect, under the attack for which that is most."""
        rates = [_false_alarm_rate(runs) for runs in self.runs(grids, split, rule, attacks).values()]
        if not rates:
            return _MISSING
        return format_percent(max(rates))


def _false_alarm_rate(runs: list[Run]) -> float:
    total_false_alarms = 0
    total_honest_rounds = 0
    for run in runs:
        _, _, false_alarms, honest_rounds = run.suspects
        total_false_alarms += false_alarms
        total_honest_rounds += honest_rounds
    return total_false_alarms / total_honest_rounds


@cache
def _load_experiment(name: str) -> tuple[Experiment, dict[RunSpec, str]]:
    """Return the experiment "pretrained", or that of examples/NAME.toml, with the keys of its runs."""
    grid = pretrained.grid() if name == "pretrained" else read_grid(EXAMPLES / f"{name}.toml")
    experiment = Experiment(grid)
    return experiment, run_keys(experiment)
