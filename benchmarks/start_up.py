"""How much longer than later ones the first large call takes, with an empty cache of kernels and with a full one."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.measuring import Verdict, print_table

_PROGRAM = """
import sys, time, torch, robustagg

points = torch.randn(int(sys.argv[1]), int(sys.argv[2]))

def timed_call():
    start = time.perf_counter()
    robustagg.aggregate(points)
    return time.perf_counter() - start

first = timed_call()
second = timed_call()
print(first - second)
"""


def run() -> Iterator[Verdict]:
    """Measure the first call with few clients and with many, which need different kernels."""
    for n, d in ((10, 1_000_000), (500, 20_000)):
        with tempfile.TemporaryDirectory() as cache_folder:
            with_empty_cache = _extra_seconds_of_first_call(n, d, cache_folder)
            with_full_cache = _extra_seconds_of_first_call(n, d, cache_folder)
        rows = [["empty", f"{with_empty_cache:.1f}"], ["full", f"{with_full_cache:.1f}"]]
        print_table(f"First call, {n} clients", ["cache", "extra seconds"], rows)
        yield Verdict(f"first call, {n} clients: seconds of compiling", with_empty_cache, limit=5)


def _extra_seconds_of_first_call(n: int, d: int, cache_folder: str) -> float:
    command = [sys.executable, "-c", _PROGRAM, str(n), str(d)]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache_folder}
    return float(subprocess.check_output(command, env=environment))
