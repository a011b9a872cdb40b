"""Write safely: to files that a kill or a power cut must not tear, and to pipes that their reader may close."""

import errno
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TextIO

_WRITE_ATTEMPTS = 3
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)
"""What a file system answers if it has no way to sync, as some network mounts do."""


def write_atomically(path: Path, content: bytes, *, durable: bool = True, mode: int | None = None) -> None:
    """Create or replace a file, so that a reader sees the old content or the new, and never a part of either.

    That holds even if this process is killed, or if another one writes the same file.

    Args:
        path: The file. Its folder must exist.
        content: All that the file is to hold.
        durable: Wait for the disk, so that the same holds after a power cut. Skip it for what can be made again.
        mode: The file's permissions, whatever the umask.

    Raises:
        OSError: If the file cannot be written.
    """
    for attempt in range(1, _WRITE_ATTEMPTS + 1):
        try:
            _write_and_rename(path, content, durable, mode)
            break
        except FileNotFoundError:  # Another process's `remove_partial_files` may have taken the temporary file.
            if attempt == _WRITE_ATTEMPTS:
                raise
    if durable:
        sync_folder(path.parent)


def _write_and_rename(path: Path, content: bytes, durable: bool, mode: int | None) -> None:
    temporary = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with temporary.open("xb") as file:
            if mode is not None and os.name == "posix":
                with suppress(OSError):  # Not every file system has permissions.
                    os.fchmod(file.fileno(), mode)
            file.write(content)
            if durable:
                sync_file(file)
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove_partial_files(folder: Path, pattern: str) -> None:
    """Delete what `write_atomically` left in killed processes, as far as this user may. A live writer starts again.

    Args:
        folder: Where to look.
        pattern: The name of the file that was being written, or a pattern such as "*.json".
    """
    with suppress(OSError):
        for path in folder.glob(f"{pattern}.*.partial"):
            with suppress(OSError):
                path.unlink()


def make_folder(folder: Path) -> bool:
    """Make a folder and any missing parents, so that they outlast a power cut. Return whether the folder is new."""
    if folder.is_dir():
        return False
    if folder.parent != folder:
        make_folder(folder.parent)
    folder.mkdir(exist_ok=True)
    sync_folder(folder.parent)
    return True


def sync_file(file: IO[bytes]) -> None:
    """Wait until all that was written to an open file is on the disk."""
    file.flush()
    _sync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Wait until the names in a folder are on the disk. Until then, a power cut can undo a creation or a rename."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return  # Windows opens no folder, and elsewhere a user may be allowed to write to one but not to list it.
    try:
        _sync(descriptor)
    finally:
        os.close(descriptor)


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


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
