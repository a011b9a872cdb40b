"""Write and read the audit trail, rounds.jsonl, which has one line of JSON for each round.

A line that a kill or a full disk cut short is skipped in reading, and removed by the next write.
"""

import json
import os
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

FORMAT = 1
NAME = "rounds.jsonl"
_BLOCK_BYTES = 65_536


def append(folder: Path, content: dict[str, Any]) -> None:
    """Add a round to the trail, with its format, number and time.

    The number follows on from the last whole line, so a resumed run continues the same history.

    Args:
        folder: The audit's folder, which must exist.
        content: The rest of the line. Its "nodes" are a list with an entry for each node.

    Raises:
        OSError: If the trail cannot be written.
        ValueError: If the trail has an unknown format, or `content` holds NaN or infinity.
    """
    path = folder / NAME
    with path.open("a+b") as file:
        header = {"format": FORMAT, "round": _last_round(file, path) + 1, "time": now()}
        line = json.dumps(header | content, allow_nan=False)
        _repair_end(file, path)
        file.write(line.encode() + b"\n")


def read(folder: Path) -> Iterator[dict[str, Any]]:
    """Yield the trail's rounds, the oldest first. Only one is in memory at a time.

    Raises:
        OSError: If the trail cannot be read.
        ValueError: If it has an unknown format.
    """
    path = folder / NAME
    with path.open("rb") as file:
        for line in file:
            record = _parse(line, path)
            if record is not None:
                yield record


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
    if version != FORMAT:
        raise ValueError(f"{path} has format {version!r}, and this robustagg reads {FORMAT}; upgrade it")
    if isinstance(record.get("round"), int) and isinstance(record.get("nodes"), list):
        return record
    return None


def _last_round(file: IO[bytes], path: Path) -> int:
    """Return the number of the last whole round, or 0 if there is none."""
    for line in _lines_backwards(file):
        record = _parse(line, path)
        if record is not None:
            return record["round"]
    return 0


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
