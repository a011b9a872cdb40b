"""Run a grid, resuming where it stopped, and write its report."""

import sys
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from robustagg.errors import check_integer
from robustagg.experiments.extras import require
from robustagg.experiments.grid.definition import Experiment, Grid, RunSpec, find_baselines
from robustagg.experiments.grid.file import read_grid
from robustagg.experiments.reporting.background import describe_experiment
from robustagg.experiments.reporting.results import Run, RunStore, load_results
from robustagg.experiments.reporting.spreadsheets import write_csv_files
from robustagg.experiments.running.cluster import run_on_ray
from robustagg.experiments.running.fingerprint import fingerprint
from robustagg.experiments.running.training import train
from robustagg.experiments.running.workers import Progress, run_tasks
from robustagg.experiments.settings import label_of

REPORT_MODULES = ("jinja2", "matplotlib")
"""What the report needs. It is written last, so these are checked before any training."""


def run_experiment(
    grid: Grid | str | Path, out: str | Path, *, jobs: int = 1, progress: bool = True, ray: str | None = None
) -> list[Run]:
    """Train every run of a grid that `out` does not hold yet, and write report.html and the CSV files there.

    Each run is saved as soon as it finishes, so the same call resumes an experiment that was interrupted. The results
    do not depend on `jobs` or `ray`.

    Args:
        grid: A `Grid`, or the path of a grid file.
        out: The folder for the results. Runs made under other settings stay in it, but never enter the report.
        jobs: The number of processes to train in. Above 1, call this under `if __name__ == "__main__":`.
        progress: Whether to print a line to standard error for each finished run.
        ray: The address of a Ray cluster to train on, or "auto". Its nodes need this version of robustagg.

    Returns:
        A `Run` for each combination in the grid, including those that had finished before.

    Raises:
        ValueError: If a setting is invalid, if the grid cannot be sent to other processes, or if a later version of
            robustagg wrote `out`.
        TypeError: If a setting has the wrong type.
        ImportError: If the `experiments` extra is not installed.
        ConnectionError: If no Ray cluster answers at `ray`.
        ChildProcessError: If a run fails on the Ray cluster.

    Example:
        >>> from robustagg.experiments import Grid, Training, attacks, rules, run_experiment
        >>> grid = Grid(
        ...     rules={"mean": rules.Mean(), "median": rules.GeometricMedian()},
        ...     attacks=[attacks.Crash()],
        ...     training=Training(rounds=5),
        ... )
        >>> runs = run_experiment(grid, "results", progress=False)
        >>> [(run.rule, run.diverged_at) for run in runs]
        [('mean', 1), ('median', None)]
    """
    check_integer("jobs", jobs, 1)
    require(*REPORT_MODULES)
    from robustagg.experiments.reporting.page import write_page

    if not isinstance(grid, Grid):
        grid = read_grid(grid)
    experiment = Experiment(grid)
    store = RunStore(Path(out))
    keys = run_keys(experiment)
    settings = _shared_settings(grid, experiment)
    store.save_index(settings, [spec._asdict() | {"key": key} for spec, key in keys.items()])

    _train_missing_runs(experiment, keys, store, jobs=jobs, show_progress=progress, ray_address=ray)

    runs = load_results(out)
    write_csv_files(runs, store.folder)
    background = describe_experiment(experiment, str(settings["data"]))
    write_page(runs, settings, store.folder / "report.html", background, find_baselines(grid))
    return runs


def run_keys(experiment: Experiment) -> dict[RunSpec, str]:
    """Return the key under which each run is stored: a digest of everything that decides its result.

    Labels play no part, so renaming a rule repeats nothing. Changing what is hashed here, or its order, would make
    every stored run train again.
    """
    shared = [experiment.data, experiment.model, experiment.clients, experiment.training]
    if experiment.sampled < experiment.clients:
        # Runs in which every client takes part keep the keys that they have without this setting.
        shared.append(experiment.sampled)
    shared_digest = fingerprint(*shared)
    splits = _digests_by_label(experiment.splits)
    rules = _digests_by_label(experiment.rules)
    attacks = _digests_by_label(experiment.attacks)

    keys = {}
    for spec in experiment.run_specs():
        keys[spec] = fingerprint(
            shared_digest, splits[spec.split], spec.faulty, rules[spec.rule], attacks[spec.attack], spec.seed
        )
    return keys


def _digests_by_label(axis: Mapping[str, object]) -> dict[str, str]:
    return {label: fingerprint(item) for label, item in axis.items()}


def _shared_settings(grid: Grid, experiment: Experiment) -> dict[str, Any]:
    """Return the settings that all runs share, as the folder's index and the report show them."""
    return {
        "data": _data_name(grid),
        "model": label_of(experiment.model),
        "clients": experiment.clients,
        "sampled": experiment.sampled,
        **asdict(experiment.training),
    }


def _data_name(grid: Grid) -> str:
    source = grid.data
    if isinstance(source, Mapping):
        source = source["path"]
    if isinstance(source, str | Path):
        return Path(source).name
    return "your own"


def _train_missing_runs(
    experiment: Experiment,
    keys: Mapping[RunSpec, str],
    store: RunStore,
    *,
    jobs: int,
    show_progress: bool,
    ray_address: str | None,
) -> None:
    """Train the runs that the store lacks, and save each one as it finishes."""
    # Runs that differ only in their labels share a key, and are trained once.
    spec_by_key = {key: spec for spec, key in keys.items()}
    missing = [spec for key, spec in spec_by_key.items() if store.load(key) is None]
    progress = Progress(total=len(spec_by_key), done=len(spec_by_key) - len(missing))
    if show_progress:
        print(f"{progress.total} runs, {progress.done} of them finished before", file=sys.stderr)

    train_run = partial(train, experiment)
    if ray_address is None:
        finished = run_tasks(train_run, missing, jobs)
    else:
        finished = run_on_ray(train_run, missing, ray_address)
    # Closing the generator stops the workers, even after an error or Ctrl-C.
    with closing(finished):
        for spec, run in finished:
            store.save(keys[spec], run)
            if show_progress:
                progress.advance(_describe_run(spec, run))


def _describe_run(spec: RunSpec, run: Run) -> str:
    description = f"{spec.split}, f={spec.faulty}, {spec.rule}, {spec.attack}, seed {spec.seed}"
    if run.diverged_at:
        return f"{description}: diverged in round {run.diverged_at}"
    return f"{description}: {run.final_accuracy:.1%}"
