"""How much longer than later ones the first large call takes, with an empty cache and with a full one."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.measuring import Verdict, print_table

_PROGRAM = """
import time, torch, robustagg
points = torch.randn({}, {})
times = [time.perf_counter(), *((robustagg.aggregate(points), time.perf_counter())[1] for _ in range(2))]
print(2 * times[1] - times[0] - times[2])
"""


def run() -> Iterator[Verdict]:
    for n, d in ((10, 1_000_000), (500, 20_000)):
        with tempfile.TemporaryDirectory() as cache:
            command, environment = (
                [sys.executable, "-c", _PROGRAM.format(n, d)],
                os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            cold, warm = (float(subprocess.check_output(command, env=environment)) for _ in range(2))
        print_table(
            f"First call, {n} clients", ["cache", "extra seconds"], [["empty", f"{cold:.1f}"], ["full", f"{warm:.1f}"]]
        )
        yield Verdict(f"first call, {n} clients: seconds of compiling", cold, 5)
