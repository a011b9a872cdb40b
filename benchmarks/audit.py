"""`robustagg audit` on a trail of 1,000 rounds of 1,000 nodes, from the start of its process to the end."""

import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Verdict
from robustagg.audit import trail

# The process prints its own peak memory in kB, since getrusage would count the memory of the one that started it.
_PROGRAM = """
import pathlib, sys
from robustagg.cli import main
code = main(["audit", sys.argv[1]])
print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
sys.exit(code)
"""


def run() -> Iterator[Verdict]:
    """Measure the command's time and its peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        write_trail(Path(folder), rounds=1000, n=1000)
        start = time.perf_counter()
        printed = subprocess.check_output([sys.executable, "-c", _PROGRAM, folder])
        seconds = time.perf_counter() - start
    peak_bytes = 1024 * int(printed.split()[-1])
    yield Verdict("audit, 1,000 rounds × 1,000 nodes: seconds", seconds, limit=30)
    yield Verdict("audit, 1,000 rounds × 1,000 nodes: peak GB", peak_bytes / 1e9, limit=1)


def write_trail(folder: Path, rounds: int, n: int) -> None:
    """Write the largest trail that n nodes can give: every node has every field in every round."""
    generator = random.Random(0)
    for _ in range(rounds):
        nodes = [_node_entry(index, n, generator) for index in range(n)]
        trail.append(folder, {"reputation": "default", "decisions": [], "standing": {}, "nodes": nodes})


def _node_entry(index: int, n: int, generator: random.Random) -> dict[str, object]:
    """Return one node's entry for a round. The first tenth attack together, and a few of the rest differ."""
    attacker_count = n // 10
    if index < attacker_count:
        status = "suspect"
        relative_influence = 0.05
        trust = 0.05
        cosine = 0.95
        possible_companions = attacker_count
    else:
        status = "differs" if index % 50 == 0 else "ok"
        relative_influence = 1.3
        trust = 1.0
        cosine = 0.2
        possible_companions = n

    jitter = round(generator.uniform(0.7, 1), 5)
    companion = (index + generator.randrange(1, possible_companions)) % possible_companions
    return {
        "name": f"hospital-{index}",
        "status": status,
        "share": 1 / n,
        "influence": round(jitter * relative_influence / n, 8),
        "trust": round(jitter * trust, 5),
        "distance": 2 * jitter,
        "reason": f"is {3 * jitter:.2g} times as far from the median as a typical client",
        "companion": f"hospital-{companion}",
        "cosine": round(jitter * cosine, 5),
        "node": str(10**18 + index),
    }
