"""Finished runs, and the folder that keeps them."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

FORMAT = 1
_INDEX = "experiment.json"


@dataclass
class Run:
    """One cell of a grid and its curves. The faulty clients are the last ones."""

    split: str
    faulty: int
    rule: str
    attack: str
    seed: int
    rounds: list[int]
    """Where the curves have their points."""
    accuracy: list[float]
    backdoor_success: list[float]
    """The share of other classes' test inputs that the trigger turns to the target. Empty for other attacks."""
    influence: list[list[float]]
    """Each client's mean coefficient since the point before. Empty if the rule has no coefficients."""
    diverged_at: int | None

    @property
    def final_accuracy(self) -> float:
        """0 for a run that diverged."""
        return 0.0 if self.diverged_at else self.accuracy[-1]


class Store:
    """A file per run, named by a digest of everything that decides its result."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def load(self, key: str) -> Run | None:
        stored = _read(self._path(key))
        return stored and Run(**stored["run"])

    def save(self, key: str, run: Run) -> None:
        _write(self._path(key), {"run": asdict(run)})

    def save_index(self, settings: dict[str, Any], cells: list[dict[str, Any]]) -> None:
        """Say which runs the latest grid consists of, and what it calls them."""
        _read(self.folder / _INDEX)
        _write(self.folder / _INDEX, {"settings": settings, "cells": cells})

    def _path(self, key: str) -> Path:
        return self.folder / "runs" / f"{key}.json"


def load_results(folder: str | Path) -> list[Run]:
    """The finished runs of the grid that was last started in this folder."""
    index = _read(Path(folder) / _INDEX)
    if index is None:
        raise ValueError(f"folder must hold an experiment's {_INDEX}, but {str(folder)!r} has none that can be read")
    store = Store(Path(folder))
    found = [(store.load(cell.pop("key")), cell) for cell in index["cells"]]
    return [Run(**(asdict(run) | labels)) for run, labels in found if run]


def _read(path: Path) -> Any:
    """None if the file is missing or damaged, so that its run is done again."""
    try:
        stored = json.loads(path.read_bytes())
        version = stored["format"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version!r}, and this robustagg reads format {FORMAT}; upgrade it")
    return stored


def _write(path: Path, content: dict[str, Any]) -> None:
    """A kill leaves the whole file or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.partial")
    partial.write_text(json.dumps({"format": FORMAT} | content), encoding="utf-8")
    partial.replace(path)
