"""Run a command that starts Flower, Ray or gloo, with their outward defaults off and nothing left behind."""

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
from typing import IO

from robustagg.experiments.extras import require

_MARK = "ROBUSTAGG_OFFLINE_RUN"
_PORTS = ("FLWR_LOCAL_SUPERLINK_HTTP_API_PORT", "FLWR_LOCAL_CONTROL_API_PORT")
"""Older versions of Flower, such as 1.28, read only the second."""
_SETTINGS = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "UV_OFFLINE": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Makes Ray bind to loopback, on every system.
    "RAY_ADDRESS": "local",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "SPT_NOENV": "1",  # Ray's process titles would otherwise overwrite the mark.
}


def run_offline(
    command: Sequence[str | Path],
    *,
    cwd: str | Path | None = None,
    stderr: IO[str] | None = None,
    timeout: float | None = None,
) -> int:
    """Run `command` and give its exit status. It and every process that it started are ended before this returns.

    Telemetry, update checks, dependency installation and Ray's probe for a cloud are off. This is no firewall.
    """
    require("psutil")
    # Ray's socket paths must be short, which the default temporary folder is not on every system.
    parent = "/tmp" if os.access("/tmp", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="ra", dir=parent, ignore_cleanup_errors=True) as home, _exit_on_sigterm():
        # Ray skips its probe of cloud metadata addresses only while this file is in HOME (on Windows, USERPROFILE).
        Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
        places = {"HOME": home, "USERPROFILE": home, "FLWR_HOME": f"{home}/.flwr", "RAY_TMPDIR": home, _MARK: home}
        path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)])
        # A SuperLink of the user's own may be on the usual port, and must not be given this run.
        places |= {name: str(_free_port()) for name in _PORTS}
        environment = os.environ | _SETTINGS | places | {"PATH": path, "PYTHONUSERBASE": site.getuserbase()}
        with subprocess.Popen(command, cwd=cwd, env=environment, stderr=stderr, start_new_session=True) as process:
            try:
                return process.wait(timeout)
            finally:
                process.kill()
                process.wait()
                _end_marked_processes(home)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def _end_marked_processes(mark: str) -> None:
    """Flower detaches its SuperLink, so our processes are known by what they inherited and not by their parent."""
    import psutil

    for _ in range(5):
        ours = [p for p in psutil.process_iter(["environ"]) if (p.info["environ"] or {}).get(_MARK) == mark]
        if not ours:
            return
        for process in ours:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        psutil.wait_procs(ours, timeout=1)


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """Turn a polite kill or a closed terminal into an exception, so that the clean-up runs."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if in_main_thread and hasattr(signal, name)]
    previous = {number: signal.signal(number, lambda caught, _: sys.exit(128 + caught)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
