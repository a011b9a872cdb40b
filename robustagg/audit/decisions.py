"""The operator's bans, vouchings and pardons, while they wait in an audit's folder for the server.

`robustagg audit` leaves each decision in a small file of its own, so that no two writers ever share a file. The server
applies it in its next round, and then deletes the file if it may. The two are often different users.
"""

import getpass
import json
import os
import re
import stat
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, get_args

from robustagg.audit import trail
from robustagg.files import make_folder, remove_partial_files, write_atomically
from robustagg.reputation import Action, Decision, new_decision_id
from robustagg.text import printable

FORMAT = 2
MAX_REASON_LENGTH = 500
_MAX_DETAIL_LENGTH = 64
_SUBFOLDER = "decisions"
_ID = re.compile(r"[0-9]{20}-\w+")

# The audit's folder decides who can get at these. The operator's umask must not shut the server out.
_FILE_MODE = 0o644
_LEAST_SUBFOLDER_MODE = 0o755


# The operator's side


def leave(folder: Path, action: Action, name: str, reason: str | None = None) -> None:
    """Leave a decision for the server, with the time and the user's login.

    Args:
        folder: The audit's folder.
        action: "ban", "vouch" or "pardon".
        name: The node's name or id.
        reason: Why, in the operator's words.

    Raises:
        OSError: If the decision cannot be written.
    """
    latest = trail.latest(folder)
    content = {
        # A server of an earlier release refuses a later format, but passes over keys that it does not know.
        "format": 1 if has_earlier_server(folder) else FORMAT,
        "action": action,
        "name": name,
        "time": trail.now(),
        "user": _login(),
        "reason": reason,
        "after_round": latest.get("round"),
    }
    subfolder = folder / _SUBFOLDER
    is_new = make_folder(subfolder)
    if os.name == "posix":
        with suppress(OSError):  # Not every file system has owners. If the server is shut out, it says so.
            _share_with_server(subfolder, is_new)
    remove_partial_decisions(folder)
    write_atomically(subfolder / f"{new_decision_id()}.json", json.dumps(content).encode(), mode=_FILE_MODE)


def has_earlier_server(folder: Path) -> bool:
    """Return whether the latest round was written by a release that keeps only a decision's action and name."""
    return trail.latest(folder).get("format") == 1


def _login() -> str:
    """Return the login of the person who runs the command, and under sudo not that of root."""
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return f"user {os.getuid()}"


def _share_with_server(subfolder: Path, is_new: bool) -> None:
    """Open a subfolder of this user's to those who can use the audit's folder, and if root, give it to the server."""
    folder = subfolder.parent.stat()
    # Root must not follow a link that someone else put here.
    descriptor = os.open(subfolder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        current = os.fstat(descriptor)
        if current.st_uid != os.geteuid():
            return
        if is_new:
            with suppress(PermissionError):
                os.fchown(descriptor, -1, folder.st_gid)
        shared_mode = stat.S_IMODE(folder.st_mode) & ~stat.S_ISVTX  # The sticky bit would stop the server deleting.
        has_other_group = os.fstat(descriptor).st_gid != folder.st_gid
        if has_other_group and not shared_mode & stat.S_IWOTH:
            shared_mode &= ~stat.S_IWGRP  # That group was never allowed to decide.
        os.fchmod(descriptor, stat.S_IMODE(current.st_mode) | shared_mode | _LEAST_SUBFOLDER_MODE)
        if os.geteuid() == 0:
            server = (subfolder.parent / trail.NAME).stat().st_uid
            os.fchown(descriptor, server, -1)
    finally:
        os.close(descriptor)


# Both sides


def remove_partial_decisions(folder: Path) -> None:
    """Delete what commands left if they were killed while writing, and so before they confirmed anything."""
    remove_partial_files(folder / _SUBFOLDER, "*")


def read_files(folder: Path) -> tuple[dict[Path, Decision], list[str]]:
    """Return the decision in each file, the oldest first, and a warning for whatever could not be read."""
    subfolder = folder / _SUBFOLDER
    try:
        paths = sorted(subfolder.iterdir())  # Unlike this, `glob` would take a forbidden folder for an empty one.
    except (FileNotFoundError, NotADirectoryError):
        return {}, []
    except OSError as error:
        warning = (
            f"The decisions in {subfolder} cannot be listed ({error.strerror}), so any that wait there are not "
            "applied. Let both the server's user and the operator read and write that folder."
        )
        return {}, [warning]

    found = {}
    warnings = []
    for path in paths:
        if path.suffix != ".json":
            continue
        try:
            found[path] = _read(path)
        except FileNotFoundError:
            pass  # The server has just applied it.
        except OSError as error:
            warnings.append(_unreadable(path, error.strerror, "Let the server's user and the operator read it."))
        except _LaterFormat:
            warnings.append(_unreadable(path, "a later release wrote it", "Upgrade robustagg."))
        except (ValueError, KeyError, TypeError, RecursionError):
            warnings.append(_unreadable(path, "it is damaged", "Delete it, and make it again with robustagg audit."))
    return found, warnings


def waiting(folder: Path, applied_ids: Collection[str | None] = ()) -> tuple[list[Decision], list[str]]:
    """Return the decisions that wait, the oldest first, and a warning for whatever could not be read.

    Args:
        folder: The audit's folder.
        applied_ids: The decisions in the trail. Their files remain if the server may not delete them.
    """
    found, warnings = read_files(folder)
    return [decision for decision in found.values() if decision.id not in applied_ids], warnings


def read_details(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the "time", "user" and "reason" of a stored decision, as far as it has them, as text of bounded length."""
    limits = {"time": _MAX_DETAIL_LENGTH, "user": _MAX_DETAIL_LENGTH, "reason": MAX_REASON_LENGTH}
    return {key: str(stored[key])[:limit] for key, limit in limits.items() if stored.get(key)}


def describe_details(time: str | None, user: str | None, reason: str | None) -> str:
    """Return what follows a decision when it is shown, such as " (ada, 2025-03-01 09:30:00 UTC): wrong labels"."""
    who_and_when = []
    if user:
        who_and_when.append(user)
    if time:
        who_and_when.append(time.replace("T", " ").replace("+00:00", " UTC"))
    text = ""
    if who_and_when:
        text += f" ({', '.join(who_and_when)})"
    if reason:
        text += f": {reason}"
    return printable(text)


class _LaterFormat(Exception):
    pass


def _unreadable(path: Path, cause: str | None, remedy: str) -> str:
    return f"The decision in {printable(str(path))} cannot be read ({cause}), so it is not applied. {remedy}"


def _read(path: Path) -> Decision:
    stored = json.loads(path.read_bytes())
    if stored["format"] > FORMAT:
        raise _LaterFormat
    if stored["format"] < 1 or stored["action"] not in get_args(Action):
        raise ValueError(f"{path} has an unknown format or action")

    decision_id = path.stem
    if not _ID.fullmatch(decision_id):
        # A file that was named by hand may get the same name again, for another decision.
        decision_id = f"{path.stat().st_mtime_ns:020}-{path.stem}"
    after_round = stored.get("after_round")
    if not isinstance(after_round, int):
        after_round = None
    details = {"time": _time_in(decision_id)} | read_details(stored)
    return Decision(stored["action"], str(stored["name"]), decision_id, after_round=after_round, **details)


def _time_in(decision_id: str) -> str:
    nanoseconds, _, _ = decision_id.partition("-")
    return datetime.fromtimestamp(int(nanoseconds) // 10**9, UTC).isoformat()
