"""Experiments that try aggregation rules against corrupted clients.

Describe an experiment as a `Grid`, train it with `run_experiment`, and read its runs again with `load_results`. The
submodules `rules`, `attacks` and `splits` hold the items that a grid combines.
"""

from robustagg.experiments.data import Dataset, load_data
from robustagg.experiments.grid.definition import Grid, Training
from robustagg.experiments.reporting.results import Run, load_results
from robustagg.experiments.running.offline import run_offline
from robustagg.experiments.running.runner import run_experiment

__all__ = ["Dataset", "Grid", "Run", "Training", "load_data", "load_results", "run_experiment", "run_offline"]
