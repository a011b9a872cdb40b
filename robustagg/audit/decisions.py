"""Decisions that wait in an audit's folder for the server: one small file each, so that no two writers meet."""

import json
import os
import time
from pathlib import Path
from typing import NamedTuple, get_args

from robustagg.defences.reputation.memory import Action
from robustagg.files import write_atomically

FORMAT = 1
_FOLDER = "decisions"


class Decision(NamedTuple):
    action: Action
    name: str
    path: Path


def leave(folder: Path, action: Action, name: str) -> None:
    (folder / _FOLDER).mkdir(exist_ok=True)
    path = folder / _FOLDER / f"{time.time_ns():020}-{os.getpid()}.json"
    write_atomically(path, json.dumps({"format": FORMAT, "action": action, "name": name}).encode())


def waiting(folder: Path) -> tuple[list[Decision], list[Path]]:
    """In the order in which they were made; and the files that are no decisions."""
    found, unreadable = [], []
    for path in sorted((folder / _FOLDER).glob("*.json")):
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT or stored["action"] not in get_args(Action):
                raise ValueError
            found.append(Decision(stored["action"], str(stored["name"]), path))
        except FileNotFoundError:
            pass  # The server has just taken it.
        except (OSError, ValueError, KeyError, TypeError):
            unreadable.append(path)
    return found, unreadable
