"""An experiment's results as figures per rule, and as terminal text."""

import statistics
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, TypeVar

from robustagg.experiments.reporting.results import Run
from robustagg.experiments.settings import NO_ATTACK
from robustagg.text import align

ABSENT = "absent"
K = TypeVar("K", bound=Hashable)


class Score(NamedTuple):
    """A mean over seeds, with their sample standard deviation."""

    mean: float
    deviation: float | None

    def __str__(self) -> str:
        return f"{100 * self.mean:.1f}" + ("" if self.deviation is None else f" ± {100 * self.deviation:.1f}")


class Summary:
    """One rule's final results on one split, with one number of faulty clients. Dictionaries are by attack."""

    def __init__(self, runs: list[Run]) -> None:
        self.runs = group(runs, lambda run: run.attack)
        self.accuracy = self._scores(lambda run: run.final_accuracy)
        self.recall = self._scores(lambda run: run.worst_recall)
        self.backdoor_success = self._scores(
            lambda run: run.backdoor_success[-1] if run.backdoor_success and not run.diverged_at else None
        )
        self.diverged = {attack: sum(bool(run.diverged_at) for run in seeds) for attack, seeds in self.runs.items()}
        attacks = [attack for attack in self.accuracy if attack not in (NO_ATTACK, ABSENT)] or list(self.accuracy)
        self.worst_attack = min(attacks, key=lambda attack: self.accuracy[attack].mean)
        self.worst = self.accuracy[self.worst_attack]
        times = [run.rule_seconds for run in runs if run.rule_seconds is not None]
        self.seconds = statistics.median(times) if times else None

    def naming_rates(self, attack: str | None = None) -> tuple[float | None, float | None]:
        """The shares of attackers' and of honest clients' rounds that were named, under one attack or all."""
        runs = [run for name, seeds in self.runs.items() if attack in (None, name) for run in seeds if run.suspects]
        hits, attackers, alarms, honest = (sum(run.suspects[place] for run in runs) for place in range(4))
        return hits / attackers if attackers else None, alarms / honest if honest else None

    def clean_success(self, attack: str) -> Score | None:
        """How often this attack's trigger works on the model that was trained with no attacker."""
        triggers, clean = {name for run in self.runs[attack] for name in run.triggers}, self.runs.get(NO_ATTACK, [])
        return _score([run.triggers[name] for run in clean for name in triggers & run.triggers.keys()])

    def _scores(self, figure: Callable[[Run], float | None]) -> dict[str, Score]:
        scores = {
            attack: _score([v for v in map(figure, seeds) if v is not None]) for attack, seeds in self.runs.items()
        }
        return {attack: score for attack, score in scores.items() if score}


def group(runs: Iterable[Run], key: Callable[[Run], K]) -> dict[K, list[Run]]:
    groups: dict[K, list[Run]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def by_setting(runs: Iterable[Run]) -> dict[str, list[Run]]:
    return group(runs, lambda run: f"{run.split}, {run.faulty} faulty")


def summarise(runs: Iterable[Run]) -> dict[str, Summary]:
    """By rule, for the runs of one setting."""
    return {rule: Summary(own) for rule, own in group(runs, lambda run: run.rule).items()}


def baseline(summaries: dict[str, Summary]) -> tuple[str, float] | None:
    """The rule that costs are measured from, with its accuracy under no attack: the mean, or else the best one."""
    clean = {rule: s.accuracy[NO_ATTACK].mean for rule, s in summaries.items() if NO_ATTACK in s.accuracy}
    rule = "mean" if "mean" in clean else max(clean, key=clean.__getitem__, default=None)
    return None if rule is None else (rule, clean[rule])


def terminal_table(runs: Iterable[Run]) -> str:
    blocks = []
    for setting, members in by_setting(runs).items():
        rows = [["rule", "no attack", "worst case", "worst attack", "backdoor success", "diverged runs"]]
        for rule, summary in summarise(members).items():
            backdoor = max(summary.backdoor_success.values(), key=lambda score: score.mean, default="-")
            clean, diverged = summary.accuracy.get(NO_ATTACK, "-"), sum(summary.diverged.values())
            rows.append([str(cell) for cell in (rule, clean, summary.worst, summary.worst_attack, backdoor, diverged)])
        blocks.append(f"{setting}: final test accuracy in %\n{align(rows)}")
    return "\n\n".join(blocks)


def _score(values: list[float]) -> Score | None:
    if not values:
        return None
    return Score(statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None)
