"""Both APIs in Flower's real simulation."""

import json
import sys
from pathlib import Path

import pytest

from robustagg.experiments import run_offline


@pytest.mark.xdist_group("ray")
@pytest.mark.parametrize("api", ["message", "legacy"])
def test_a_batch_norm_network_trains_despite_faulty_clients(api, tmp_path):
    script = Path(__file__).with_name("batch_norm_simulation.py")
    out = tmp_path / "outcome.json"
    assert run_offline([sys.executable, script, api, out], timeout=300) == 0
    outcome = json.loads(out.read_text())
    assert outcome["rejected"] == 3
    assert outcome["accuracy"] > 0.9
