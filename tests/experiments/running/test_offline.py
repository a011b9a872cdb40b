"""`run_offline` sets up its environment, and leaves no process behind."""

import subprocess
import sys

import psutil
import pytest

from robustagg.experiments import run_offline

# Starts a detached process, writes its id to the file argv[1], and then sleeps for argv[2] seconds.
DETACHING = """
import os, pathlib, subprocess, sys, time
assert os.environ["FLWR_TELEMETRY_ENABLED"] == os.environ["RAY_USAGE_STATS_ENABLED"] == "0"
assert os.environ["GRPC_ENABLE_FORK_SUPPORT"] == "0"
assert os.environ["USERPROFILE"] == os.environ["HOME"]
assert os.environ["FLWR_LOCAL_CONTROL_API_PORT"] != "39093"  # Flower's usual port.
assert (pathlib.Path.home() / "ray_bootstrap_config.yaml").exists()
detached = subprocess.Popen(["sleep", "60"], start_new_session=True)
pathlib.Path(sys.argv[1]).write_text(str(detached.pid))
time.sleep(float(sys.argv[2]))
sys.exit(7)
"""


def is_gone(pid_file):
    pid = int(pid_file.read_text())
    return not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_detached_processes_are_ended_and_others_are_not(tmp_path):
    with subprocess.Popen(["sleep", "60"]) as bystander:
        assert run_offline([sys.executable, "-c", DETACHING, tmp_path / "pid", "0"]) == 7
        assert bystander.poll() is None
        bystander.kill()
    assert is_gone(tmp_path / "pid")


def test_a_timeout_cleans_up_too(tmp_path):
    with pytest.raises(subprocess.TimeoutExpired):
        run_offline([sys.executable, "-c", DETACHING, tmp_path / "pid", "60"], timeout=2)
    assert is_gone(tmp_path / "pid")
