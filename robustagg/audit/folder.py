"""The server's side of an audit's folder. Trouble with the disk is a warning, and training goes on."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from robustagg.audit import decisions, trail
from robustagg.audit.entries import Entry
from robustagg.defences.reputation.memory import Reputation, memory_of
from robustagg.errors import quote
from robustagg.files import write_atomically

SAVED = "reputation.pt"


def catch_up(folder: Path, reputation: Reputation, warn: Callable[[str], None]) -> None:
    if not memory_of(reputation).caught_up and (folder / SAVED).is_file():
        _resume(folder / SAVED, reputation)
    memory = memory_of(reputation)
    memory.caught_up = True
    found, unreadable = decisions.waiting(folder)
    for action, name, path in found:
        if path not in memory.taken:
            memory.decide(action, name)
            memory.taken.append(path)
    for path in unreadable:
        warn(f"The decision in {path} cannot be read. Delete it, and make it again with robustagg audit.")


def record(
    folder: Path,
    entries: Sequence[Entry],
    reputation: Reputation | None,
    about: dict[str, Any],
    warn: Callable[[str], None],
) -> None:
    """A decision's file goes only once the decision is saved and in the trail, so a kill at any point loses none."""
    memory = reputation and memory_of(reputation)
    content = about | {
        "reputation": memory and ("strict" if memory.strict else "default"),
        "decisions": [{"action": action, "name": name} for action, name in (memory.news if memory else ())],
        "standing": memory.standing if memory else {},
        "nodes": [entry.stored() for entry in entries],
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trail.append(folder, content)
        if reputation and memory:
            memory.news.clear()
            _save(folder / SAVED, reputation)
            while memory.taken:
                memory.taken[0].unlink(missing_ok=True)
                memory.taken.pop(0)
    except (OSError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        warn(f"The audit in {folder} could not be written ({cause}). Training goes on; free some space, or mend that.")


def _resume(path: Path, reputation: Reputation) -> None:
    """A new reputation carries on from the saved one. One from an earlier checkpoint takes over the decisions since."""
    own, saved = memory_of(reputation), Reputation()
    try:
        saved.load_state_dict(state := torch.load(path, weights_only=True))
    except Exception as error:  # torch raises errors of many kinds for a damaged file.
        remedy = "Delete it to start the reputation afresh, or give audit another folder."
        raise ValueError(f"{path} cannot be resumed from: {quote(str(error), 200)}. {remedy}") from None
    news, standing = own.news, own.standing
    if not own.rounds:
        reputation.load_state_dict(state)
        memory_of(reputation).standing |= standing
    elif memory_of(saved).rounds >= own.rounds:
        own.standing, own.news = memory_of(saved).standing, []
    else:
        return
    for action, name in news:
        memory_of(reputation).decide(action, name)


def _save(path: Path, reputation: Reputation) -> None:
    """A kill leaves the old file or the new one. Through a buffer, since torch would hide a full disk's error."""
    torch.save(reputation.state_dict(), buffer := io.BytesIO())
    write_atomically(path, buffer.getvalue())
