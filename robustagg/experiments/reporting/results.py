"""The result of one training run, and the folder in which an experiment stores its runs."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from robustagg.files import remove_partial_files, write_atomically

_INDEX_FILE = "experiment.json"
_INDEX_FORMAT = 1
_RUN_FORMAT = 3
"""Earlier formats lack some of the fields of `Run` that have defaults, so they need no migration."""


@dataclass
class Run:
    """The result of training once, with one split, number of faulty clients, rule, attack and seed.

    `run_experiment` and `load_results` return these. Accuracies and success rates are fractions between 0 and 1.
    Wherever clients are listed, the faulty ones come last.

    Args:
        split: The label of the split, which says who holds which data.
        faulty: The number of faulty clients.
        rule: The label of the aggregation rule.
        attack: The label of the attack, which is "none" if there was no attacker.
        seed: The run's random seed.
        rounds: The rounds after which the model was evaluated.
        accuracy: The test accuracy at each evaluation.
        backdoor_success: At each evaluation, the share of other classes' test inputs that the backdoor's trigger
            turns to its target class. It is empty for other attacks.
        influence: At each evaluation, each client's mean coefficient in the aggregate since the evaluation before.
            It is empty if the rule has no coefficients.
        diverged_at: The round in which training diverged, or None if it did not.
        recall: The final accuracy on each class of the test set.
        triggers: The final success rate of backdoor triggers, by name. A backdoor run has its own trigger, and a
            run with no attacker has each trigger of its grid. Comparisons of runs ignore it.
        suspects: Four counts, summed over the rounds: the attackers whom the rule named, all attackers, the honest
            clients whom it named, and all honest clients. It is empty if the rule names no suspects.
        rule_seconds: The rule's mean time per round, in seconds. Comparisons of runs ignore it.
        version: The version of robustagg that trained the run. Comparisons of runs ignore it.
        sites: The final accuracy of each honest site or group on its own test data, by name.
    """

    split: str
    faulty: int
    rule: str
    attack: str
    seed: int
    rounds: list[int]
    accuracy: list[float]
    backdoor_success: list[float]
    influence: list[list[float]]
    diverged_at: int | None
    recall: list[float] = field(default_factory=list)
    triggers: dict[str, float] = field(default_factory=dict, compare=False)
    suspects: list[int] = field(default_factory=list)
    rule_seconds: float | None = field(default=None, compare=False)
    version: str | None = field(default=None, compare=False)
    sites: dict[str, float] = field(default_factory=dict)

    @property
    def final_accuracy(self) -> float:
        """The test accuracy at the last evaluation, or 0 if the run diverged."""
        if self.diverged_at:
            return 0.0
        return self.accuracy[-1]

    @property
    def worst_recall(self) -> float | None:
        """The lowest final accuracy on any class. It is 0 if the run diverged, and None if it was not measured."""
        if self.diverged_at:
            return 0.0
        return min(self.recall, default=None)

    @property
    def worst_site(self) -> float | None:
        """The lowest final accuracy of any site or group. It is 0 if the run diverged, and None if it has no sites."""
        if self.diverged_at:
            return 0.0
        return min(self.sites.values(), default=None)


class RunStore:
    """An experiment's folder, which holds one JSON file for each run and an index of the latest grid.

    A run is stored under its key, which is a digest of everything that decides its result.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def load(self, key: str) -> Run | None:
        """Return the stored run, or None if its file is missing or damaged, so that it is trained again."""
        stored = _read_json(self._run_path(key), _RUN_FORMAT)
        if stored is None:
            return None
        return Run(**stored["run"])

    def save(self, key: str, run: Run) -> None:
        """Store a run, in place of any other with this key."""
        _write_json(self._run_path(key), {"format": _RUN_FORMAT, "run": asdict(run)})

    def save_index(self, settings: dict[str, Any], entries: list[dict[str, Any]]) -> None:
        """Record which runs the latest grid consists of. Each of `entries` holds one run's labels and its "key"."""
        path = self.folder / _INDEX_FILE
        # Reading raises on a newer release's index, which must not be overwritten.
        _read_json(path, _INDEX_FORMAT)
        _write_json(path, {"format": _INDEX_FORMAT, "settings": settings, "cells": entries})
        remove_partial_files(self.folder, _INDEX_FILE)
        remove_partial_files(self.folder / "runs", "*.json")

    def _run_path(self, key: str) -> Path:
        return self.folder / "runs" / f"{key}.json"


def load_results(folder: str | Path) -> list[Run]:
    """Read the finished runs of the grid that was last started in a folder.

    Args:
        folder: The folder that `run_experiment` was given as `out`.

    Returns:
        The runs in the grid's order, with the labels that this grid gives them. A run whose file is missing or
        damaged is left out.

    Raises:
        ValueError: If the folder has no readable experiment.json, or a file has a format that this release does
            not know.

    Example:
        >>> from robustagg.experiments import Grid, Training, load_results, rules, run_experiment
        >>> grid = Grid(rules=[rules.Mean()], attacks=[None], training=Training(rounds=2))
        >>> _ = run_experiment(grid, "results/mean", progress=False)
        >>> [(run.rule, run.attack, run.rounds) for run in load_results("results/mean")]
        [('mean', 'none', [1, 2])]
    """
    store = RunStore(Path(folder))
    index = _read_json(store.folder / _INDEX_FILE, _INDEX_FORMAT)
    if index is None:
        raise ValueError(
            f"folder must hold an experiment's {_INDEX_FILE}, but {str(folder)!r} has none that can be read"
        )
    runs = []
    for entry in index["cells"]:
        labels = dict(entry)
        key = labels.pop("key")
        run = store.load(key)
        if run is not None:
            # Keys do not depend on labels, so an earlier grid may have stored this run under other ones.
            fields = asdict(run) | labels
            runs.append(Run(**fields))
    return runs


def _read_json(path: Path, latest_format: int) -> dict[str, Any] | None:
    """Return a stored file's content, or None if it is missing or damaged. An unknown format raises ValueError."""
    try:
        stored = json.loads(path.read_bytes())
        stored_format = stored["format"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if stored_format not in range(1, latest_format + 1):
        raise ValueError(
            f"{path} has format {stored_format!r}, and this robustagg reads up to {latest_format}; upgrade it"
        )
    return stored


def _write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a file atomically, so that a killed process leaves all of it or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # What a power cut tears counts as missing and is made again, so there is no need to wait for the disk.
    write_atomically(path, json.dumps(content).encode(), durable=False)
