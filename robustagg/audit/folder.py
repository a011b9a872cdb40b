"""The server's side of an audit's folder. Trouble with the disk is a warning, and training goes on.

Before a round, `catch_up` resumes from the saved reputation and applies the operator's decisions. After it, `record`
takes three steps, each of which is on the disk before the next begins:

1. Append the round and its decisions to the trail.
2. Save the reputation, which holds the ids of the decisions that it has applied.
3. Delete those decisions' files.

So wherever a run is killed, a decision is either in the saved reputation, or its file is still there to be applied.
Its id keeps it from being applied or recorded twice.
"""

import io
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from robustagg.audit import decisions, trail
from robustagg.audit.entries import Entry
from robustagg.errors import list_some, quote
from robustagg.files import make_folder, remove_partial_files, write_atomically
from robustagg.reputation import AuditProgress, Reputation, ReputationState, state_of

SAVED = "reputation.pt"

Warn = Callable[[str], None]

_unwritten_rounds: Counter[Path] = Counter()
"""The rounds that each folder's trail has missed since its last line. Without a reputation, no object outlasts a call
of `aggregate` to count them in."""
_written_folders: set[Path] = set()
"""The folders whose trail this process has added a line to."""


def catch_up(folder: Path, reputation: Reputation, warn: Warn) -> None:
    """Bring a reputation up to date with the saved one, and with the decisions that wait.

    Raises:
        ValueError: If a run starts on a saved reputation that is damaged, or comes from a later release.
    """
    keeper = _ReputationKeeper(folder, reputation, warn)
    keeper.resume()
    keeper.apply_decisions()


def record(
    folder: Path, entries: Sequence[Entry], reputation: Reputation | None, about: dict[str, Any], warn: Warn
) -> None:
    """Write a round to the trail, and save the reputation.

    Args:
        folder: The audit's folder. It is made if need be.
        entries: One for each client.
        reputation: The run's reputation, which has learnt from the round already.
        about: Further keys for the round's line, with "notes" among them.
        warn: Is told of whatever could not be written.
    """
    line: dict[str, Any] = about | {"reputation": None, "decisions": [], "standing": {}}
    if reputation is None:
        _append_round(folder, line, entries, warn)
        return

    keeper = _ReputationKeeper(folder, reputation, warn)
    keeper.compare_with_trail()
    line |= keeper.describe_for_trail()
    line["notes"] = [*about["notes"], *keeper.take_warnings()]
    is_in_trail = _append_round(folder, line, entries, warn)
    if is_in_trail:
        state_of(reputation).overrides.clear_pending()
    is_saved = keeper.save()
    if is_in_trail and is_saved:
        keeper.delete_applied_decisions()


def record_evaluation(folder: Path, entries: Sequence[Entry], server_round: int, warn: Warn) -> None:
    """Add the entries' metrics to the trail's last round, if that is the one that was evaluated."""

    def add_metrics(line: dict[str, Any]) -> dict[str, Any] | None:
        if line.get("server_round") != server_round:
            return None
        nodes = {node["name"]: node for node in line["nodes"]}
        for entry in entries:
            node = nodes.setdefault(entry.name, entry.stored())
            earlier = node.get("metrics", {})
            from_training = {name: value for name, value in earlier.items() if name.startswith("train/")}
            node["metrics"] = from_training | (entry.metrics or {})
        return line | {"nodes": list(nodes.values())}

    if folder in _unwritten_rounds:
        return  # The round has no line, and that has been warned of.
    try:
        trail.amend_last(folder, add_metrics)
    except FileNotFoundError:
        pass  # No round has been recorded, as in a run that only evaluates.
    except OSError as error:
        warn(f"The audit in {folder} could not take this round's evaluation ({_cause(error)}). Training goes on.")


def _append_round(folder: Path, line: dict[str, Any], entries: Sequence[Entry], warn: Warn) -> bool:
    """Append a line to the trail, and return whether that worked."""
    line = line | {"nodes": [entry.stored() for entry in entries]}
    try:
        make_folder(folder)
        trail.append(folder, line, gap=_unwritten_rounds[folder], is_resumed=folder not in _written_folders)
    except OSError as error:
        _unwritten_rounds[folder] += 1
        warn(
            f"The audit in {folder} could not be written ({_cause(error)}), so its trail will have a gap. "
            "Training goes on. Free some space, or let the server's user write there."
        )
        return False
    del _unwritten_rounds[folder]
    _written_folders.add(folder)
    return True


class _ReputationKeeper:
    """Keeps a reputation and a folder in step. What must outlast a call is in the reputation's `AuditProgress`."""

    def __init__(self, folder: Path, reputation: Reputation, warn: Warn) -> None:
        self._folder = folder
        self._path = folder / SAVED
        self._reputation = reputation
        self._state = state_of(reputation)
        self._overrides = self._state.overrides
        self._log_warning = warn
        if self._state.audit.folder != folder:
            self._state.audit = AuditProgress(folder, began_blank=self._state.statistics.rounds == 0)
        self._progress = self._state.audit

    # Before a round

    def resume(self) -> None:
        """Merge in the saved reputation. This is tried in every round, until one has been read or written."""
        if self._progress.owns_saved_file:
            return
        is_first_attempt = not self._progress.has_tried_to_resume
        try:
            saved = _load(self._path)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            self._warn_of_unread_reputation(_cause(error), "Let the server's user read it.")
        except ValueError as error:
            remedy = "Delete it to start the reputation afresh, or give audit another folder."
            if is_first_attempt:
                raise ValueError(f"{self._path} cannot be resumed from: {error}. {remedy}") from None
            self._warn_of_unread_reputation(str(error), remedy)
        else:
            self._state.merge_saved(saved, str(self._path))
            self._progress.owns_saved_file = True
            self._progress.has_compared_with_trail = False
        self._progress.has_tried_to_resume = True

    def apply_decisions(self) -> None:
        found, warnings = decisions.read_files(self._folder)
        for decision in found.values():
            self._state.decide_from_file(decision)
        for warning in warnings:
            self._warn(warning)

    # After a round

    def compare_with_trail(self) -> None:
        """Once in a run, drop the pending decisions that the trail has already, and warn of bans that only it has."""
        if self._progress.has_compared_with_trail:
            return
        try:
            standing = trail.latest(self._folder).get("standing") or {}
            recorded_ids = trail.find_decisions(self._folder, self._overrides.pending_ids())
        except OSError:
            return  # Appending fails too, and warns.
        lost = self._overrides.lost_bans(standing)
        if lost:
            self._warn(
                f"Bans are no longer in force: the trail in {self._folder} ends with bans of "
                f"{list_some([quote(name) for name in lost])}, which this reputation lacks. "
                "Make them again with robustagg audit if you still want them."
            )
        self._overrides.clear_pending(recorded_ids)
        self._progress.has_compared_with_trail = True

    def describe_for_trail(self) -> dict[str, Any]:
        return {
            "reputation": "strict" if self._state.strict else "default",
            "reputation_rounds": self._state.statistics.rounds,
            "decisions": [decision.stored() for decision in self._overrides.pending_decisions()],
            "standing": self._overrides.in_force(),
        }

    def take_warnings(self) -> list[str]:
        """Return this round's warnings, for the trail: the operator may never see the server's log."""
        warnings = self._progress.warnings
        self._progress.warnings = []
        return warnings

    def save(self) -> bool:
        """Save the reputation, unless that would replace one that has not been read. Return whether it was saved."""
        if not self._progress.owns_saved_file and _may_exist(self._path):
            return False  # `resume` warns of it.
        self._remove_partial_files()
        try:
            buffer = io.BytesIO()  # If torch wrote the file itself, it would hide a full disk's error.
            torch.save(self._reputation.state_dict(), buffer)
            write_atomically(self._path, buffer.getvalue())
        except (OSError, TypeError) as error:
            self._warn(
                f"The audit in {self._folder} could not be written ({_cause(error)}), so a restart would resume from "
                f"an older {SAVED}, or none. Training goes on. Free some space, or mend that cause."
            )
            return False
        self._progress.owns_saved_file = True
        return True

    def delete_applied_decisions(self) -> None:
        if not self._overrides.has_files():
            return
        found, warnings = decisions.read_files(self._folder)
        for path, decision in found.items():
            if self._overrides.has_applied_file(decision.id) and self._delete(path):
                self._overrides.forget_file(decision.id)
        if not warnings:  # Only then is it certain that the other files have gone.
            self._overrides.forget_files_except({decision.id for decision in found.values()})

    def _delete(self, path: Path) -> bool:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            if not self._progress.has_failed_to_delete:
                self._warn(
                    f"The decision in {path} was applied, but its file cannot be deleted ({_cause(error)}). "
                    "It will not be applied again. Let the server's user write to that folder."
                )
            self._progress.has_failed_to_delete = True
            return False
        return True

    def _remove_partial_files(self) -> None:
        if not self._progress.has_removed_partial_files:
            remove_partial_files(self._folder, SAVED)
            decisions.remove_partial_decisions(self._folder)
            self._progress.has_removed_partial_files = True

    def _warn_of_unread_reputation(self, cause: str, remedy: str) -> None:
        self._warn(
            f"The saved reputation cannot be read from {self._path} ({cause}). Training goes on without any bans and "
            f"records that it holds, and it is not overwritten. {remedy}"
        )

    def _warn(self, message: str) -> None:
        """Warn in the log and in the trail, once a round: a server catches up both before and after the training."""
        if message not in self._progress.warnings:
            self._progress.warnings.append(message)
            self._log_warning(message)


def _load(path: Path) -> ReputationState:
    """Read a saved reputation. Raises OSError if its bytes cannot be had, and ValueError if they make no sense."""
    content = path.read_bytes()
    saved = Reputation()
    try:
        saved.load_state_dict(torch.load(io.BytesIO(content), weights_only=True))
    except Exception as error:  # torch raises errors of many kinds for a damaged file.
        raise ValueError(quote(str(error), 200)) from None
    return state_of(saved)


def _may_exist(path: Path) -> bool:
    try:
        path.stat()
    except OSError as error:
        return not isinstance(error, FileNotFoundError | NotADirectoryError)
    return True


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
