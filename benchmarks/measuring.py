"""What the benchmarks share: test data, measurements of time, memory and error, and the printing of results."""

import ctypes
import gc
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robustagg.text import align

Call = Callable[[], object]

_MAX_WEISZFELD_ITERATIONS = 500
_RESET_PEAK_MEMORY = "5"
"""What Linux takes, in /proc/self/clear_refs, as the order to forget a process's peak memory."""


class Verdict(NamedTuple):
    """A measured figure, and what it is held to.

    Attributes:
        description: What was measured.
        measured: The figure.
        limit: The worst value that passes, or None if the figure is only reported.
        aim: A better value, which is reported if it is reached.
        higher_is_better: Whether `limit` and `aim` are lower bounds, and not upper ones.
    """

    description: str
    measured: float
    limit: float | None
    aim: float | None = None
    higher_is_better: bool = False

    def meets(self, bound: float | None) -> bool:
        """Return whether the figure is at least as good as `bound`, if there is one."""
        if bound is None:
            return True
        if self.higher_is_better:
            return self.measured >= bound
        return self.measured <= bound

    def table_row(self) -> list[str]:
        """Return the description, the figure, the limit, the aim, and whether they were met."""
        bounds = [self._format_bound(self.limit), self._format_bound(self.aim)]
        return [self.description, f"{self.measured:.2f}", *bounds, self._status()]

    def _format_bound(self, bound: float | None) -> str:
        if bound is None:
            return ""
        sign = "≥" if self.higher_is_better else "≤"
        return f"{sign} {bound}"

    def _status(self) -> str:
        if not self.meets(self.limit):
            return "MISSED"
        if self.aim and self.meets(self.aim):
            return "met, aim too"
        if self.limit is None:
            return "reported"
        return "met"


def client_models(n: int, d: int, seed: int = 0) -> Tensor:
    """Return (n, d) models: a common one plus each client's own step, a tenth as long, give or take a third."""
    generator = torch.Generator().manual_seed(seed)
    models = torch.randn(n, d, generator=generator)
    step_sizes = torch.linspace(0.07, 0.13, n)
    # These work in place, since the models may take gigabytes.
    models.mul_(step_sizes[:, None])
    models.add_(torch.randn(d, generator=generator))
    return models


def models_with_outliers(n: int, d: int) -> tuple[Tensor, Tensor]:
    """Return (n, d) client models, and the (d,) global model that they started from.

    A fifth of the clients' steps are five times as long as the others, so reputation shortens them.
    """
    models = client_models(n, d)
    offset = 0.05 * torch.randn(d, generator=torch.Generator().manual_seed(1))
    global_model = models.mean(0) + offset
    for model in models[: n // 5]:
        model.add_(torch.randn(d), alpha=0.5)
    return models, global_model


def median_times(calls: Mapping[str, Call], repeats: int) -> dict[str, float]:
    """Return each call's median time in seconds, by name."""
    return median_times_after_setup(calls, repeats, set_up=lambda call: call)


def median_times_after_setup(
    contenders: Mapping[str, Any], repeats: int, set_up: Callable[[Any], Call]
) -> dict[str, float]:
    """Return the median time in seconds of the call that `set_up` makes for each contender, by name.

    `set_up` runs before every call, so that it can prepare fresh input, and is not timed. The contenders take turns,
    so that a slow spell of the machine falls on all alike.
    """
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, contender in contenders.items():
            call = set_up(contender)
            start = time.perf_counter()
            call()
            samples[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in samples.items()}


@contextmanager
def busy_process() -> Iterator[None]:
    """Keep one core occupied, as the clients of a Flower simulation do."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def with_extra_memory(call: Callable[[], Any]) -> tuple[Any, int]:
    """Return the call's result, and the bytes by which it raised resident memory at its peak.

    This needs Linux with glibc.
    """
    gc.collect()
    # Memory that the allocator holds on to would be reused unseen.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text(_RESET_PEAK_MEMORY)
    resident_before = _status_bytes("VmRSS")
    result = call()
    peak = _status_bytes("VmHWM")
    return result, peak - resident_before


def _status_bytes(field: str) -> int:
    """Return a figure from /proc/self/status, whose lines look like "VmRSS:  1234 kB"."""
    lines = Path("/proc/self/status").read_text().splitlines()
    line = next(line for line in lines if line.startswith(field))
    kilobytes = int(line.split()[1])
    return 1024 * kilobytes


def error_meter(points: Tensor) -> Callable[[Tensor], float]:
    """Return a function that gives a (d,) vector's distance from the true median of the (n, d) points, in spreads.

    A spread is the points' median distance from their geometric median.
    """
    true_median, spread = _weiszfeld(points.double())

    def error_of(value: Tensor) -> float:
        return float(torch.dist(value.double(), true_median) / spread)

    return error_of


def _weiszfeld(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the geometric median and the spread, by Weiszfeld's iteration, which shares no code with robustagg."""
    median = points.mean(0)
    for _ in range(_MAX_WEISZFELD_ITERATIONS):
        distances = torch.stack([torch.dist(point, median) for point in points])
        spread = distances.median()
        weights = 1 / distances
        previous = median
        median = weights @ points / weights.sum()
        if torch.dist(previous, median) < 1e-11 * spread:
            return median, spread
    raise RuntimeError("the reference median did not converge")


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a title, and under it the header and the rows in aligned columns."""
    print(f"\n{title}\n{align([header, *rows])}", flush=True)


def print_times(title: str, times: Mapping[str, float], heading: str = "", decimals: int = 0) -> None:
    """Print times, given in seconds by name, as a table of milliseconds. `heading` stands above the names."""
    rows = [[name, f"{1e3 * seconds:.{decimals}f}"] for name, seconds in times.items()]
    print_table(title, [heading, "ms"], rows)
