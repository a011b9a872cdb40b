"""A file is replaced whole or not at all, and a closed pipe stops nothing."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from robustagg.files import remove_partial_files, write_atomically


def test_a_file_is_replaced_and_nothing_else_is_left(tmp_path):
    path = tmp_path / "state"
    write_atomically(path, b"old content")
    write_atomically(path, b"new")
    assert path.read_bytes() == b"new"
    assert list(tmp_path.iterdir()) == [path]


def test_a_write_that_fails_halfway_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "state"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fill_the_disk)
    with pytest.raises(OSError, match="No space left"):
        write_atomically(path, b"new")
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_system_that_cannot_sync_is_still_written_to(tmp_path, monkeypatch):
    def unsupported(descriptor):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", unsupported)
    write_atomically(tmp_path / "state", b"new")
    assert (tmp_path / "state").read_bytes() == b"new"


@pytest.mark.parametrize(("durable", "expected_syncs"), [(True, 2), (False, 0)])
def test_only_a_durable_write_waits_for_the_disk(tmp_path, monkeypatch, durable, expected_syncs):
    synced = []
    monkeypatch.setattr(os, "fsync", synced.append)
    write_atomically(tmp_path / "state", b"new", durable=durable)
    assert len(synced) == expected_syncs


def test_clearing_up_spares_other_files_and_a_write_that_is_under_way(tmp_path, monkeypatch):
    def clear_up_once(descriptor):
        monkeypatch.undo()
        remove_partial_files(tmp_path, "state")

    (tmp_path / "state.123.partial").touch()
    (tmp_path / "download.zip.partial").touch()
    monkeypatch.setattr(os, "fsync", clear_up_once)
    write_atomically(tmp_path / "state", b"new")
    assert (tmp_path / "state").read_bytes() == b"new"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["download.zip.partial", "state"]


@pytest.fixture
def closed_pipe():
    """The writing end of a pipe whose reader has gone, as `head` does."""
    read_end, write_end = os.pipe()
    os.close(read_end)
    yield write_end
    os.close(write_end)


def run_python(*arguments, stdout, stderr=subprocess.PIPE):
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    return subprocess.run([sys.executable, *arguments], stdout=stdout, stderr=stderr, env=buffered, text=True)


@pytest.mark.parametrize("flags", [[], ["--help"]])
def test_the_command_ends_quietly_in_a_closed_pipe(tmp_path, closed_pipe, flags):
    shutil.copy(Path(__file__).parent / "audit" / "format_1" / "rounds.jsonl", tmp_path)
    run = run_python("-m", "robustagg", "audit", tmp_path, *flags, stdout=closed_pipe)
    assert run.stderr == ""
    assert run.returncode == 0


def test_work_goes_on_after_its_output_is_closed_and_other_broken_pipes_still_raise(closed_pipe):
    program = """
import os, sys
from robustagg.files import ignore_closed_output
with ignore_closed_output():
    print("more than a buffer holds" * 10_000)
    print("progress", file=sys.stderr)
    read_end, write_end = os.pipe()
    os.close(read_end)
    try:
        os.write(write_end, b"for a worker")
    except BrokenPipeError:
        sys.exit(7)
"""
    assert run_python("-c", program, stdout=closed_pipe, stderr=closed_pipe).returncode == 7
