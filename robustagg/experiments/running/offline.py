"""Run a command that starts Flower, Ray or gloo, with their network defaults off and no process left behind."""

import os
import signal
import site
import socket
import subprocess
import sys
import sysconfig
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import IO

from robustagg.experiments.extras import require

_MARKER_VARIABLE = "ROBUSTAGG_OFFLINE_RUN"
"""Every process that the command starts inherits this variable, whose value is unique to the call."""
_PORT_VARIABLES = ("FLWR_LOCAL_SUPERLINK_HTTP_API_PORT", "FLWR_LOCAL_CONTROL_API_PORT")
"""Older versions of Flower, such as 1.28, read only the second."""
_OFFLINE_VARIABLES = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "UV_OFFLINE": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Makes Ray bind to loopback, on every system.
    "RAY_ADDRESS": "local",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    # Under Flower 1.28, gRPC's fork handlers sometimes crash the child process that was to become one of Ray's servers.
    "GRPC_ENABLE_FORK_SUPPORT": "0",
    "SPT_NOENV": "1",  # Ray's process titles would otherwise overwrite the marker variable.
}
_KILL_ATTEMPTS = 5
"""A process may start another between being listed and being killed, so one attempt is not enough."""
_SIGNAL_EXIT_BASE = 128
"""By the shell's convention, a process that signal n ends has the exit status 128 + n."""


def run_offline(
    command: Sequence[str | Path],
    *,
    cwd: str | Path | None = None,
    stderr: IO[str] | None = None,
    timeout: float | None = None,
) -> int:
    """Run a command with Flower's and Ray's own network traffic turned off, and return its exit status.

    Telemetry, update checks, dependency installation and Ray's probe for a cloud are off. This is no firewall: the
    command can still open connections of its own. It gets a temporary home folder. The command and every process that
    it started are ended before this function returns or raises.

    Args:
        command: The program and its arguments, as for `subprocess.Popen`.
        cwd: The command's working directory. By default it is the caller's.
        stderr: An open file for the command's standard error. By default it is the caller's.
        timeout: How many seconds to wait for the command. By default there is no limit.

    Returns:
        The command's exit status.

    Raises:
        subprocess.TimeoutExpired: If the command still runs after `timeout` seconds.
        OSError: If the command cannot be started.
        ImportError: If psutil, from the `experiments` extra, is not installed.

    Example:
        >>> import sys
        >>> from robustagg.experiments import run_offline
        >>> run_offline([sys.executable, "-c", "raise SystemExit(3)"], timeout=60)
        3
    """
    require("psutil")
    with _temporary_home() as home, _exit_on_termination_signals():
        environment = _offline_environment(home)
        with subprocess.Popen(command, cwd=cwd, env=environment, stderr=stderr, start_new_session=True) as process:
            try:
                return process.wait(timeout)
            finally:
                process.kill()
                process.wait()
                _end_marked_processes(marker=home)


@contextmanager
def _temporary_home() -> Iterator[str]:
    # Ray's socket paths must be short, which the default temporary folder is not on every system.
    parent = None
    if os.access("/tmp", os.W_OK):
        parent = "/tmp"
    with tempfile.TemporaryDirectory(prefix="ra", dir=parent, ignore_cleanup_errors=True) as home:
        # Ray skips its probe of cloud metadata addresses only while this file is in HOME (on Windows, USERPROFILE).
        Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
        yield home


def _offline_environment(home: str) -> dict[str, str]:
    """Return the environment variables for a command whose home folder is `home`."""
    environment = os.environ | _OFFLINE_VARIABLES
    environment["HOME"] = home
    environment["USERPROFILE"] = home
    environment["FLWR_HOME"] = f"{home}/.flwr"
    environment["RAY_TMPDIR"] = home
    environment[_MARKER_VARIABLE] = home

    # A SuperLink of the user's own may be on the usual port, and must not be given this run.
    for name in _PORT_VARIABLES:
        environment[name] = str(_free_port())

    # The command must find this Python's scripts, and the packages that are installed under the real home folder.
    environment["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)])
    environment["PYTHONUSERBASE"] = site.getuserbase()
    return environment


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def _end_marked_processes(marker: str) -> None:
    """Kill the processes whose marker variable has this value.

    Flower detaches its SuperLink, so our processes are found by what they inherited and not by their parent.
    """
    import psutil

    for _ in range(_KILL_ATTEMPTS):
        marked = []
        for process in psutil.process_iter(["environ"]):
            environment = process.info["environ"] or {}
            if environment.get(_MARKER_VARIABLE) == marker:
                marked.append(process)
        if not marked:
            return
        for process in marked:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        psutil.wait_procs(marked, timeout=1)


@contextmanager
def _exit_on_termination_signals() -> Iterator[None]:
    """Turn SIGTERM, and the SIGHUP of a closed terminal, into `SystemExit`, so that the clean-up runs."""
    previous_handlers = {}
    # Only the main thread may set a handler, and Windows has no SIGHUP.
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGTERM", "SIGHUP"):
            if hasattr(signal, name):
                signal_number = getattr(signal, name)
                previous_handlers[signal_number] = signal.signal(signal_number, _exit_on_signal)
    try:
        yield
    finally:
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, handler)


def _exit_on_signal(signal_number: int, _frame: FrameType | None) -> None:
    sys.exit(_SIGNAL_EXIT_BASE + signal_number)
