"""Aggregate the metrics that the clients report, so that no minority can move or remove one."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from robustagg.errors import finite_number, quote
from robustagg.federation.client_weights import client_weights, num_examples
from robustagg.federation.clients import ClientResult
from robustagg.federation.idle import is_too_far, may_abstain, without_examples
from robustagg.options import ServerOptions
from robustagg.solver.medians import coordinate_median

Shape = tuple[int, ...]
"""A metric's shape: () for a number, and (length,) for a list."""
LEGACY_LOSS = "EvaluateRes.loss"
"""On Flower's legacy API the loss travels with the metrics, under a name that leaves the clients' own "loss" alone."""
MetricsFunction = Callable[[list[Any]], Mapping[str, Any]]
"""The user's own aggregation. It is given the `original` of each accepted result."""


def aggregate_metrics(
    accepted: Sequence[ClientResult], function: MetricsFunction | None, options: ServerOptions
) -> dict[str, Any]:
    """Return what the user's function makes of the metrics, or their medians if there is none or it raises."""
    if function and accepted:
        try:
            originals = [result.original for result in _with_complete_metrics(accepted)]
            return dict(function(originals))
        except Exception as error:  # One client's odd metrics must not end the run.
            options.warn(f"Using medians, since the metrics aggregation function raised {quote(error, 200)}")
    return median_metrics(accepted, options)


def median_metrics(accepted: Sequence[ClientResult], options: ServerOptions) -> dict[str, Any]:
    """Return the weighted median of each metric that most clients report.

    Idle clients abstain, as they do for the model, except where that would let a minority inflate a metric.
    """
    if not accepted:
        return {}
    medians = _weighted_medians(accepted, options)

    idle = {index for index, result in enumerate(accepted) if result.is_idle}
    if not may_abstain(len(idle), len(accepted)):
        idle = without_examples(dict(enumerate(accepted)))
    if not idle:
        return medians

    active = [result for index, result in enumerate(accepted) if index not in idle]
    for name, median in _weighted_medians(active, options).items():
        active_norms = [_norm(result.metrics.get(name)) for result in active]
        if not is_too_far(_norm(median), active_norms, len(idle)):
            medians[name] = median
    return medians


def malformed_metrics(results: Sequence[ClientResult]) -> dict[int, str | None]:
    """Return for each index why that result's metrics do not fit those of the accepted majority, or None if they do."""
    shapes = _agreed_shapes([result for result in results if not result.rejection])
    return {index: _metric_fault(result, shapes) for index, result in enumerate(results)}


def _agreed_shapes(results: Sequence[ClientResult]) -> dict[str, Shape]:
    """Return the metrics that more than half of the results have, and at least half give finite and in one shape."""
    num_reporting: Counter[str] = Counter()
    votes: Counter[tuple[str, Shape | None]] = Counter()
    for result in results:
        for name, value in result.metrics.items():
            num_reporting[name] += 1
            votes[name, _shape_of(value)] += 1

    shapes = {}
    for (name, shape), count in votes.items():
        if shape is not None and 2 * count >= len(results) and 2 * num_reporting[name] > len(results):
            shapes[name] = shape
    return shapes


def _metric_fault(result: ClientResult, shapes: Mapping[str, Shape]) -> str | None:
    for name, shape in shapes.items():
        if name in result.metrics and _shape_of(result.metrics[name]) != shape:
            wanted = f"a list of {shape[0]} finite numbers" if shape else "a finite number"
            return f"reports {quote(name)} = {quote(result.metrics[name])}, where most report {wanted}"
    return None


def _with_complete_metrics(results: Sequence[ClientResult]) -> list[ClientResult]:
    """Return the results that a user's function can rely on: with every agreed metric, and a count if most have one."""
    shapes = _agreed_shapes(results)
    with_count = [result for result in results if num_examples(result) is not None]
    if 2 * len(with_count) >= len(results):
        results = with_count
    complete = [result for result in results if shapes.keys() <= result.metrics.keys()]
    return [result for result in complete if not _metric_fault(result, shapes)]


def _weighted_medians(results: Sequence[ClientResult], options: ServerOptions) -> dict[str, Any]:
    weights = client_weights(results, options)
    medians = {}
    for name, shape in _agreed_shapes(results).items():
        voters = [index for index, result in enumerate(results) if _shape_of(result.metrics.get(name)) == shape]
        values = _float64([_as_floats(results[index].metrics[name]) for index in voters])
        voters_weights = _float64([weights[index] for index in voters])
        if not voters_weights.any():
            voters_weights = torch.ones_like(voters_weights)
        medians[name] = coordinate_median(values, voters_weights).view(shape).tolist()
    return medians


def _shape_of(value: object) -> Shape | None:
    """Return the shape of a finite number or of a list of them, and None for anything else."""
    if isinstance(value, list):
        if all(finite_number(item) is not None for item in value):
            return (len(value),)
        return None
    if finite_number(value) is None:
        return None
    return ()


def _norm(value: object) -> float:
    if _shape_of(value) is None:
        return 0.0
    return math.hypot(*_as_floats(value))


def _as_floats(value: Any) -> list[float]:
    if isinstance(value, list):
        return [float(item) for item in value]
    return [float(value)]


def _float64(values: list) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
