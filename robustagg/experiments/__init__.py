"""Experiments with corrupted clients. The submodules `attacks`, `rules` and `splits` hold what a grid crosses."""

from robustagg.experiments.data import Dataset, load_data
from robustagg.experiments.grid.definition import Grid, Training
from robustagg.experiments.reporting.results import Run, load_results
from robustagg.experiments.running.offline import run_offline
from robustagg.experiments.running.runner import run_experiment

__all__ = ["Dataset", "Grid", "Run", "Training", "load_data", "load_results", "run_experiment", "run_offline"]
