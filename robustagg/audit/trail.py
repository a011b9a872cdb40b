"""Write and read the audit trail, rounds.jsonl, which has one line of JSON for each round.

A line that a kill or a full disk cut short is skipped in reading, and removed by the next write.
"""

import json
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

from robustagg.files import sync_file, sync_folder

FORMAT = 2
NAME = "rounds.jsonl"
_BLOCK_BYTES = 65_536


def append(folder: Path, content: dict[str, Any], gap: int = 0, is_resumed: bool = False) -> None:
    """Add a round to the trail, with its format, number and time, and wait until it is on the disk.

    The number follows on from the last whole line, so a resumed run continues the same history. Rounds that were not
    written keep their numbers, and the line after them has their count as its "gap".

    Args:
        folder: The audit's folder, which must exist.
        content: The rest of the line. Its "nodes" are a list with an entry for each node.
        gap: How many rounds the caller has failed to write since the last line.
        is_resumed: Whether an earlier process wrote the last line, so that the caller could not count all of those.

    Raises:
        OSError: If the trail cannot be written.
        ValueError: If the trail has an unknown format, or `content` holds NaN or infinity.
    """
    path = folder / NAME
    with path.open("a+b") as file:
        previous = _last_record(file, path)
        if not previous:
            sync_folder(folder)  # The file may be new.
        gap = max(gap, _rounds_between(previous, content, "reputation_rounds"))
        if is_resumed:
            # At other times, a number that is left out is a round in which the server did not train.
            gap = max(gap, _rounds_between(previous, content, "server_round"))
        header = {"format": FORMAT, "round": previous.get("round", 0) + gap + 1, "time": now()}
        if gap:
            header["gap"] = gap
        line = json.dumps(header | content, allow_nan=False)
        _repair_end(file, path)
        _write_line(file, line)


def latest(folder: Path) -> dict[str, Any]:
    """Return the trail's last whole round, or an empty dictionary if there is none. It raises as `read` does."""
    path = folder / NAME
    try:
        with path.open("rb") as file:
            return _last_record(file, path)
    except FileNotFoundError:
        return {}


def find_decisions(folder: Path, ids: Collection[str]) -> set[str]:
    """Return those of these decisions' ids that the trail has recorded. It raises as `read` does."""
    path = folder / NAME
    if not ids or not path.exists():
        return set()
    recorded: set[str] = set()
    with path.open("rb") as file:
        for line in file:
            if b'"decisions": [{' not in line:
                continue  # Few lines have any, and parsing a long trail would hold up the round.
            record = _parse(line, path)
            if record is not None:
                recorded.update(decision.get("id") for decision in record["decisions"])
    return recorded.intersection(ids)


def amend_last(folder: Path, change: Callable[[dict[str, Any]], dict[str, Any] | None]) -> None:
    """Replace the last round by what `change` makes of it, unless that is None.

    The new line is first appended as a spare, and only then written over the old one. So a kill or a full disk leaves
    one of them whole, or else both, and `read` then takes the later.

    Raises:
        OSError: If the trail cannot be written.
        ValueError: If it has an unknown format.
    """
    path = folder / NAME
    with path.open("r+b") as file:
        _repair_end(file, path)
        lines = _lines_backwards(file)
        next(lines)  # What follows the last newline, which is now nothing.
        old_line = next(lines, b"")
        record = _parse(old_line, path)
        changed = record and change(record)
        if not changed:
            return
        new_line = json.dumps(changed, allow_nan=False).ljust(len(old_line))
        start = file.seek(0, os.SEEK_END) - len(old_line) - 1
        room_to_grow = " " * (len(new_line) - len(old_line))
        _write_line(file, f"{room_to_grow}\n{new_line}")
        file.seek(start)
        file.write(new_line.encode() + b"\n")
        sync_file(file)
        file.truncate()


def read(folder: Path) -> Iterator[dict[str, Any]]:
    """Yield the trail's rounds, the oldest first. Of two lines in a row for one round, the later stands.

    Raises:
        OSError: If the trail cannot be read.
        ValueError: If it has an unknown format.
    """
    path = folder / NAME
    latest = None
    with path.open("rb") as file:
        for line in file:
            record = _parse(line, path)
            if record is None:
                continue
            if latest is not None and latest["round"] != record["round"]:
                yield latest
            latest = record
    if latest is not None:
        yield latest


def now() -> str:
    """Return the time as the trail stores it: in UTC, to the second, in ISO 8601."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def _parse(line: bytes, path: Path) -> dict[str, Any] | None:
    """Return the round that a line holds, or None if it holds no whole round."""
    try:
        record = json.loads(line)
        version = record["format"]
    except (ValueError, KeyError, TypeError):
        return None
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"{path} has format {version!r}, and this robustagg reads up to {FORMAT}; upgrade it")
    if isinstance(record.get("round"), int) and isinstance(record.get("nodes"), list):
        return record
    return None


def _last_record(file: IO[bytes], path: Path) -> dict[str, Any]:
    for line in _lines_backwards(file):
        record = _parse(line, path)
        if record is not None:
            return record
    return {}


def _rounds_between(previous: dict[str, Any], following: dict[str, Any], counter: str) -> int:
    """Return how many rounds a counter leaves out between two lines. This shows a gap even after a restart."""
    before = previous.get(counter)
    after = following.get(counter)
    if not (isinstance(before, int) and isinstance(after, int)):
        return 0
    return max(after - before - 1, 0)


def _write_line(file: IO[bytes], line: str) -> None:
    size = file.seek(0, os.SEEK_END)
    try:
        file.write(line.encode() + b"\n")
        sync_file(file)
    except OSError:
        with suppress(OSError):
            file.truncate(size)  # The caller counts this round as not written, and records its decisions again.
        raise


def _repair_end(file: IO[bytes], path: Path) -> None:
    """Make the file end after a whole line, so that every line stays valid JSON."""
    after_last_newline = next(_lines_backwards(file))
    size = file.seek(0, os.SEEK_END)
    if not after_last_newline:
        return
    if _parse(after_last_newline, path) is None:
        file.truncate(size - len(after_last_newline))
    else:
        file.write(b"\n")  # The round is whole, and lacks only its newline, as after editing.


def _lines_backwards(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the file's lines from the last to the first, reading no more of it than is needed."""
    end = file.seek(0, os.SEEK_END)
    unfinished = b""  # The end of a line whose start has not been read yet.
    while end > 0:
        # The blocks grow with a long line, which would otherwise be copied once for each block.
        block_bytes = max(_BLOCK_BYTES, len(unfinished))
        start = max(end - block_bytes, 0)
        file.seek(start)
        block = file.read(end - start) + unfinished
        unfinished, *whole_lines = block.split(b"\n")
        yield from reversed(whole_lines)
        end = start
    yield unfinished
