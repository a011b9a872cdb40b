import math
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from robustagg.passes import Passes, compiled

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    """The tests run in parallel processes, where more threads only contend."""
    torch.set_num_threads(1)


@pytest.fixture(params=["compiled", "plain"])
def backend(request, monkeypatch):
    """Send updates of every size through the kernels, or none."""
    monkeypatch.setattr(compiled, "SMALLEST", 0 if request.param == "compiled" else math.inf)
    return request.param


@pytest.fixture
def passes_made(monkeypatch):
    """The names of the operations that read every parameter, in order."""
    made = []

    def record(name):
        method = getattr(Passes, name)
        monkeypatch.setattr(Passes, name, lambda *arguments: (made.append(name), method(*arguments))[1])

    for name in ("products", "peaks", "probe", "extend", "combine"):
        record(name)
    return made
