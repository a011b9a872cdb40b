"""The server's side of an audit's folder. Trouble with the disk is a warning, and training goes on."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from robustagg.audit import decisions, trail
from robustagg.audit.entries import Entry
from robustagg.errors import quote
from robustagg.files import write_atomically
from robustagg.reputation import Reputation, state_of

SAVED = "reputation.pt"


def catch_up(folder: Path, reputation: Reputation, warn: Callable[[str], None]) -> None:
    if not state_of(reputation).matched_with_audit and (folder / SAVED).is_file():
        _resume(folder / SAVED, reputation)
    memory = state_of(reputation)
    memory.matched_with_audit = True
    found, unreadable = decisions.waiting(folder)
    for action, name, path in found:
        if path not in memory.overrides.applied_files:
            memory.decide(action, name)
            memory.overrides.applied_files.append(path)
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
    memory = reputation and state_of(reputation)
    pending = memory.overrides.pending if memory else []
    content = about | {
        "reputation": memory and ("strict" if memory.strict else "default"),
        "decisions": [{"action": action, "name": name} for action, name in pending],
        "standing": memory.overrides.by_client if memory else {},
        "nodes": [entry.stored() for entry in entries],
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trail.append(folder, content)
        if reputation and memory:
            memory.overrides.pending.clear()
            _save(folder / SAVED, reputation)
            while memory.overrides.applied_files:
                memory.overrides.applied_files[0].unlink(missing_ok=True)
                memory.overrides.applied_files.pop(0)
    except (OSError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        warn(f"The audit in {folder} could not be written ({cause}). Training goes on; free some space, or mend that.")


def _resume(path: Path, reputation: Reputation) -> None:
    """A new reputation carries on from the saved one. One from an earlier checkpoint takes over the decisions since."""
    own, saved = state_of(reputation), Reputation()
    try:
        saved.load_state_dict(state := torch.load(path, weights_only=True))
    except Exception as error:  # torch raises errors of many kinds for a damaged file.
        remedy = "Delete it to start the reputation afresh, or give audit another folder."
        raise ValueError(f"{path} cannot be resumed from: {quote(str(error), 200)}. {remedy}") from None
    news, standing = own.overrides.pending, own.overrides.by_client
    if not own.statistics.rounds:
        reputation.load_state_dict(state)
        state_of(reputation).overrides.by_client |= standing
    elif state_of(saved).statistics.rounds >= own.statistics.rounds:
        own.overrides.by_client, own.overrides.pending = state_of(saved).overrides.by_client, []
    else:
        return
    for action, name in news:
        state_of(reputation).decide(action, name)


def _save(path: Path, reputation: Reputation) -> None:
    """A kill leaves the old file or the new one. Through a buffer, since torch would hide a full disk's error."""
    torch.save(reputation.state_dict(), buffer := io.BytesIO())
    write_atomically(path, buffer.getvalue())
