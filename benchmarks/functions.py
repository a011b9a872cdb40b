"""`geometric_median` beside the two packages on PyPI, as sizes grow, and under attack.

A size such as 32 × 4M is the number of clients times the number of parameters.
"""

import statistics
from collections.abc import Callable, Iterator
from functools import partial

import torch
from geom_median.torch import compute_geometric_median
from torch import Tensor
from torch_geometric_median import geometric_median as peer_geometric_median

import robustagg
from benchmarks.measuring import (
    Verdict,
    client_models,
    error_meter,
    median_times,
    print_table,
    print_times,
    with_extra_memory,
)

_OTHER_MEDIANS: dict[str, Callable[[Tensor], Tensor]] = {
    "geom-median": lambda points: compute_geometric_median(points).median,
    "torch-geometric-median": lambda points: peer_geometric_median(points).median,
}
_MEDIANS = {"robustagg": robustagg.geometric_median, **_OTHER_MEDIANS}
_PLAIN_READ = "one plain read"
"""The label of `Tensor.sum`, which reads every value once. No aggregation can be faster."""
_SEEDS = 3


def against_peers() -> Iterator[Verdict]:
    """Compare time, error and memory with the other packages, on large rounds and on a small one."""
    _compare_packages(32, 4_000_000, repeats=1)
    speedup = _compare_packages(1000, 100_000, repeats=2)
    yield Verdict("1,000 × 100k: times faster than the faster peer", speedup, limit=5, higher_is_better=True)
    speedup = _compare_packages(17, 25_000, repeats=100)
    yield Verdict("17 × 25k: time over the faster peer's", 1 / speedup, limit=1.75)
    # Calls in a row find their code and data in the cache, which favours the smaller packages.
    speedup = _compare_packages(17, 25_000, repeats=7, calls_in_a_row=20)
    yield Verdict("17 × 25k, 20 calls in a row: time over the faster peer's", 1 / speedup, limit=1.75)


def _compare_packages(n: int, d: int, repeats: int, calls_in_a_row: int = 1) -> float:
    """Print a table of all packages on n × d values, and return how many times faster ours is than the next best."""
    accuracy_cells = _error_and_memory_cells(client_models(n, d))
    accuracy_cells[_PLAIN_READ] = ["", ""]

    # The other packages stop when their objective repeats in float32, which varies with the data.
    seconds_by_seed = [_seconds_per_call(client_models(n, d, seed), repeats, calls_in_a_row) for seed in range(_SEEDS)]

    mean_seconds = {}
    rows = []
    for name, cells in accuracy_cells.items():
        times = [seconds[name] for seconds in seconds_by_seed]
        mean_seconds[name] = statistics.fmean(times)
        time_range = f"{1e3 * min(times):.2f} to {1e3 * max(times):.2f}"
        rows.append([name, f"{1e3 * mean_seconds[name]:.2f}", time_range, *cells])
    title = f"{n:,} clients × {d:,} parameters, {calls_in_a_row} call(s) in a row"
    print_table(title, ["", "ms", "by data set", "error in spreads", "extra MB"], rows)

    fastest_other = min(mean_seconds[name] for name in _OTHER_MEDIANS)
    return fastest_other / mean_seconds["robustagg"]


def _error_and_memory_cells(points: Tensor) -> dict[str, list[str]]:
    error_of = error_meter(points)
    cells = {}
    for name, median in _MEDIANS.items():
        value, extra_bytes = with_extra_memory(partial(median, points))
        cells[name] = [f"{error_of(value):.0e}", f"{extra_bytes / 1e6:.0f}"]
    return cells


def _seconds_per_call(points: Tensor, repeats: int, calls_in_a_row: int) -> dict[str, float]:
    calls = {name: partial(median, points) for name, median in _MEDIANS.items()}
    calls[_PLAIN_READ] = points.sum
    loops = {name: partial(_call_repeatedly, call, calls_in_a_row) for name, call in calls.items()}
    seconds_per_loop = median_times(loops, repeats)
    return {name: seconds / calls_in_a_row for name, seconds in seconds_per_loop.items()}


def _call_repeatedly(call: Callable[[], object], count: int) -> None:
    for _ in range(count):
        call()


def in_plain_reads() -> Iterator[Verdict]:
    """Compare a large round's time with that of reading it once, and half precision with float32."""
    points = client_models(32, 4_000_000)
    calls = {
        _PLAIN_READ: points.sum,
        "float32": partial(robustagg.aggregate, points),
        "bfloat16": partial(robustagg.aggregate, points.bfloat16()),
        "float16": partial(robustagg.aggregate, points.half()),
    }
    times = median_times(calls, repeats=21)
    print_times("32 × 4M", times)
    yield Verdict("32 × 4M: plain reads", times["float32"] / times[_PLAIN_READ], limit=9)
    for dtype in ("bfloat16", "float16"):
        yield Verdict(f"32 × 4M, {dtype}: time over float32's", times[dtype] / times["float32"], limit=1, aim=0.6)


def scaling() -> Iterator[Verdict]:
    """Measure how the time grows with ten times the parameters, and with ten times the clients."""
    sizes_by_axis = {
        "parameters": [(32, 400_000), (32, 4_000_000)],
        "clients": [(400, 20_000), (4000, 20_000)],
    }
    for axis, sizes in sizes_by_axis.items():
        calls = {f"{n:,} × {d:,}": partial(robustagg.aggregate, client_models(n, d)) for n, d in sizes}
        times = median_times(calls, repeats=9)
        print_times(f"Ten times the {axis}", times, heading="size", decimals=1)
        small_time, large_time = times.values()
        yield Verdict(f"ten times the {axis}: growth in time", large_time / small_time, limit=15, aim=10)


def under_attack() -> Iterator[Verdict]:
    """Measure how far a minority can slow a round down, with values that are hard on the arithmetic."""
    clean = client_models(20, 4_000_000)
    noise = torch.randn(9, clean.shape[1], generator=torch.Generator().manual_seed(1))
    faulty_values = {
        "NaN": torch.nan,
        "1e30": 1e30,
        "denormals": noise * 1e-41,
        "near-duplicates": clean.mean(0) + 1e-6 * noise,
    }
    calls = {"clean": partial(robustagg.aggregate, clean)}
    for name, values in faulty_values.items():
        attacked = clean.clone()
        attacked[1:18:2] = values  # Nine rows, spread among the honest ones.
        calls[name] = partial(robustagg.aggregate, attacked)

    times = median_times(calls, repeats=7)
    print_times("9 of 20 × 4M send", times, heading="what")
    for name in faulty_values:
        yield Verdict(f"9 of 20 send {name}: time over clean", times[name] / times["clean"], limit=4, aim=2)


def backward_pass() -> Iterator[Verdict]:
    """Compare the time of the differentiable median's backward pass with that of its forward pass."""
    for n, d, limit in ((32, 4_000_000, 10), (1000, 100_000, 5), (17, 25_000, 5)):
        points = client_models(n, d).requires_grad_()
        output_gradient = torch.randn(d)
        forward = partial(robustagg.geometric_median, points, differentiable=True)
        backward = partial(torch.autograd.grad, forward(), points, output_gradient, retain_graph=True)

        times = median_times({"forward": forward, "backward": backward}, repeats=7)
        size = f"{n:,} × {d:,}"
        print_times(f"differentiable=True, {size}", times, decimals=1)
        yield Verdict(f"{size}: backward pass over forward", times["backward"] / times["forward"], limit)
