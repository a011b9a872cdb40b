import json
import sys
from pathlib import Path

import pytest

from robustagg.experiments import run_offline


@pytest.mark.xdist_group("ray")
@pytest.mark.parametrize("api", ["message", "legacy"])
def test_a_batch_norm_network_trains_despite_faulty_clients(api, tmp_path):
    script, out = Path(__file__).with_name("batch_norm_simulation.py"), tmp_path / "found.json"
    assert run_offline([sys.executable, script, api, out], timeout=300) == 0
    found = json.loads(out.read_text())
    assert found["rejected"] == 3
    assert found["accuracy"] > 0.9
