"""Write files safely."""

import os
from contextlib import suppress
from pathlib import Path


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
