"""Data, clocks and verdicts that the benchmarks share."""

import ctypes
import gc
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robustagg.text import align


class Verdict(NamedTuple):
    work: str
    measured: float
    must: float
    aim: float | None = None
    at_least: bool = False

    def meets(self, target: float) -> bool:
        return self.measured >= target if self.at_least else self.measured <= target

    def row(self) -> list[str]:
        sign = "≥" if self.at_least else "≤"
        status = (
            "MISSED" if not self.meets(self.must) else "met, aim too" if self.aim and self.meets(self.aim) else "met"
        )
        return [
            self.work,
            f"{self.measured:.2f}",
            f"{sign} {self.must}",
            f"{sign} {self.aim}" if self.aim else "",
            status,
        ]


def client_models(n: int, d: int, seed: int = 0) -> Tensor:
    """One model, and each client's own step from it: a tenth as long, give or take a third."""
    generator = torch.Generator().manual_seed(seed)
    steps = torch.randn(n, d, generator=generator).mul_(torch.linspace(0.07, 0.13, n)[:, None])
    return steps.add_(torch.randn(d, generator=generator))


def median_times(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Seconds per call. The calls take turns, so that a slow spell of the machine falls on all alike."""
    return median_times_after_setup({name: partial(partial, call) for name, call in calls.items()}, rounds)


def median_times_after_setup(setups: Mapping[str, Callable[[], Callable[[], object]]], rounds: int) -> dict[str, float]:
    """The same for calls that need fresh input. Each setup returns the call, and is not timed itself."""
    times: dict[str, list[float]] = {name: [] for name in setups}
    for _ in range(rounds):
        for name, setup in setups.items():
            call = setup()
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(each) for name, each in times.items()}


@contextmanager
def busy_process() -> Iterator[None]:
    """Keep one core occupied, as the clients of a Flower simulation do."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def with_extra_memory(call: Callable[[], Any]) -> tuple[Any, int]:
    """The result, and the bytes by which the call raised resident memory at its peak. Needs Linux with glibc."""
    gc.collect()
    # Memory that the allocator holds on to would be reused unseen.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status_bytes("VmRSS")
    result = call()
    return result, _status_bytes("VmHWM") - before


def error_meter(points: Tensor) -> Callable[[Tensor], float]:
    """Distance from the true median in spreads. The truth is from Weiszfeld's iteration, run out in float64."""
    rows = points.double()
    truth = rows.mean(0)
    for _ in range(500):
        distances = torch.stack([torch.dist(row, truth) for row in rows])
        previous, truth = truth, (1 / distances) @ rows / (1 / distances).sum()
        if torch.dist(previous, truth) < 1e-11 * distances.median():
            return lambda value: float(torch.dist(value.double(), truth) / distances.median())
    raise RuntimeError("the reference median did not converge")


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(f"\n{title}\n{align([header, *rows])}", flush=True)


def _status_bytes(field: str) -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return 1024 * int(line.split()[1])
