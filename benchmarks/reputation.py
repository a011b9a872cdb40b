"""Aggregation with reputation beside the plain median, when a fifth of the clients send steps that are too long."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import robustagg
from benchmarks.measuring import Verdict, median_times, models_with_outliers, print_table, with_extra_memory


class _Case(NamedTuple):
    """A round of n clients and d parameters. `limit` and `aim` bound reputation's time over the plain median's."""

    n: int
    d: int
    repeats: int
    limit: float
    aim: float


_CASES = (
    _Case(n=10, d=11_000_000, repeats=15, limit=1.3, aim=1.1),
    _Case(n=32, d=4_000_000, repeats=15, limit=1.3, aim=1.1),
    _Case(n=1000, d=100_000, repeats=5, limit=2.5, aim=1.5),
    _Case(n=10_000, d=20_000, repeats=5, limit=2.5, aim=1.5),
    _Case(n=17, d=25_000, repeats=301, limit=1.6, aim=1.2),
)


def run() -> Iterator[Verdict]:
    """Measure what reputation adds to the time, and how its memory grows with the number of clients."""
    rows = []
    megabytes_by_n = {}
    for case in _CASES:
        times, extra_bytes = _measure(case)
        megabytes = extra_bytes / 1e6
        megabytes_by_n[case.n] = megabytes
        size = f"{case.n:,} × {case.d:,}"
        rows.append([size, f"{1e3 * times['plain']:.1f}", f"{1e3 * times['reputation']:.1f}", f"{megabytes:.0f}"])
        ratio = times["reputation"] / times["plain"]
        yield Verdict(f"{size}: reputation over the plain median", ratio, case.limit, case.aim)

    print_table("With reputation", ["size", "plain, ms", "reputation, ms", "extra MB"], rows)
    growth = megabytes_by_n[10_000] / megabytes_by_n[1000]
    yield Verdict("ten times the clients under reputation: growth in memory", growth, limit=10)


def _measure(case: _Case) -> tuple[dict[str, float], int]:
    """Return the seconds per call, under "plain" and "reputation", and the extra bytes that reputation takes."""
    points, global_model = models_with_outliers(case.n, case.d)
    plain = partial(robustagg.aggregate, points, origin=global_model)
    with_reputation = partial(plain, reputation=robustagg.Reputation())

    with_reputation()  # The first round allocates the reputation's own state.
    result, extra_bytes = with_extra_memory(with_reputation)
    # Reputation must have had work to do: each of the long steps counts for less than any other.
    num_outliers = case.n // 5
    assert result.influence[:num_outliers].max() < result.influence[num_outliers:].min()

    times = median_times({"plain": plain, "reputation": with_reputation}, case.repeats)
    return times, extra_bytes
