"""Devices other than the CPU, by way of the one that `emulated_device.py` makes."""

import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"), reason="needs a later torch"
)
def test_a_device_without_float64_gives_the_cpus_results():
    subprocess.run([sys.executable, Path(__file__).with_name("emulated_device.py")], check=True, timeout=200)
