import math
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from robustagg.passes import Passes, compiled

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
# The workers and the programs that they start inherit this. Idle BLAS threads would otherwise spin on the shared cores.
os.environ["OMP_NUM_THREADS"] = "1"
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
    """Run the test twice: with updates of every size sent through the compiled kernels, and with none."""
    smallest_compiled_size = {"compiled": 0, "plain": math.inf}[request.param]
    monkeypatch.setattr(compiled, "SMALLEST", smallest_compiled_size)
    return request.param


@pytest.fixture
def passes_made(monkeypatch):
    """A list that gets the name of each operation that reads every parameter, as it is called."""
    names = []

    def recording(name):
        method = getattr(Passes, name)

        def record_and_call(*arguments, **keywords):
            names.append(name)
            return method(*arguments, **keywords)

        return record_and_call

    for name in ("products", "peaks", "probe", "extend", "combine"):
        monkeypatch.setattr(Passes, name, recording(name))
    return names
