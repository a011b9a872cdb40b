"""Write safely: to files that a kill must not tear, and to pipes that their reader may close."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO


def write_atomically(path: Path, content: bytes) -> None:
    """Create or replace a file, so that a reader sees the old content or the new, and never a part of either.

    That holds even if this process is killed, or if another one writes the same file.

    Args:
        path: The file. Its folder must exist.
        content: All that the file is to hold.

    Raises:
        OSError: If the file cannot be written. It is then as it was before.
    """
    temporary = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def ignore_closed_output() -> Iterator[None]:
    """Drop what is printed once the reader of standard output or error has gone, as `head` does after a few lines.

    The program goes on, so it still writes its files and exits with its own status. Catching BrokenPipeError around the
    whole program would stop it halfway, and would also hide the failure of any other pipe, such as a worker's.
    """
    stdout = sys.stdout
    stderr = sys.stderr
    # A stream is None if the process was started without it.
    sys.stdout = stdout and _ClosablePipe(stdout)
    sys.stderr = stderr and _ClosablePipe(stderr)
    try:
        yield
    finally:
        # Python flushes again as it exits. It then reports any other error, such as a full disk.
        if sys.stdout is not None:
            with suppress(OSError):
                sys.stdout.flush()
        sys.stdout = stdout
        sys.stderr = stderr


class _ClosablePipe:
    """Wraps a stream, and points it at the null device once its reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except BrokenPipeError:
            self._point_at_null_device()
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except BrokenPipeError:
            self._point_at_null_device()

    def _point_at_null_device(self) -> None:
        with open(os.devnull, "wb") as null_device:
            os.dup2(null_device.fileno(), self._stream.fileno())
