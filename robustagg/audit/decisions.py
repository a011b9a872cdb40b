"""The operator's bans, vouchings and pardons, while they wait in an audit's folder for the server.

`robustagg audit` leaves each decision in a small file of its own, so that no two writers ever share a file. The server
applies it in its next round, and then deletes the file.
"""

import json
import os
import time
from pathlib import Path
from typing import NamedTuple, get_args

from robustagg.files import write_atomically
from robustagg.reputation import Action

FORMAT = 1
_SUBFOLDER = "decisions"


class Decision(NamedTuple):
    """A decision that waits for the server.

    Attributes:
        action: "ban", "vouch" or "pardon".
        name: The node's name or id.
        path: The file that holds the decision.
    """

    action: Action
    name: str
    path: Path


def leave(folder: Path, action: Action, name: str) -> None:
    """Leave a decision for the server.

    Args:
        folder: The audit's folder.
        action: "ban", "vouch" or "pardon".
        name: The node's name or id.

    Raises:
        OSError: If the decision cannot be written.
    """
    subfolder = folder / _SUBFOLDER
    subfolder.mkdir(exist_ok=True)
    # The time is padded, so that the files' names sort in the order of the decisions.
    path = subfolder / f"{time.time_ns():020}-{os.getpid()}.json"
    content = json.dumps({"format": FORMAT, "action": action, "name": name})
    write_atomically(path, content.encode())


def waiting(folder: Path) -> tuple[list[Decision], list[Path]]:
    """Return the decisions that wait in an audit's folder, the oldest first, and the files that could not be read."""
    decisions = []
    unreadable = []
    for path in sorted((folder / _SUBFOLDER).glob("*.json")):
        try:
            decisions.append(_read(path))
        except FileNotFoundError:
            pass  # The server has just applied it.
        except (OSError, ValueError, KeyError, TypeError):
            unreadable.append(path)
    return decisions, unreadable


def _read(path: Path) -> Decision:
    stored = json.loads(path.read_bytes())
    if stored["format"] != FORMAT or stored["action"] not in get_args(Action):
        raise ValueError(f"{path} has an unknown format or action")
    return Decision(stored["action"], str(stored["name"]), path)
