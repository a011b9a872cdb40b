"""The median of the clients' metrics."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch

from robustagg.errors import quote
from robustagg.federation.idle import is_beyond_reach, without_examples
from robustagg.federation.replies import Reply
from robustagg.federation.weights import Weighting, finite_number, usable_count
from robustagg.solver.medians import coordinate_median

Form = tuple[int, ...]
"""() for a number, and (length,) for a list."""
MetricsFunction = Callable[[list[Any]], Mapping[str, Any]]
"""The user's own aggregation, given the originals of the accepted replies."""


def summarise(
    replies: Sequence[Reply],
    idle: Collection[int],
    function: MetricsFunction | None,
    weighting: Weighting,
    warn: Callable[[str], None],
) -> dict[str, Any]:
    """The accepted replies' metrics, by the user's function or else as medians. `idle` are places in `replies`."""
    places = [index for index, reply in enumerate(replies) if not reply.fault]
    accepted = [replies[index] for index in places]
    if function and accepted:
        try:
            return dict(function([reply.original for reply in with_complete_metrics(accepted)]))
        except Exception as error:  # One client's odd metrics must not end the run.
            warn(f"Using medians, since the metrics aggregation function raised {quote(error, 200)}")
    return medians_of_active(accepted, weighting, [place for place, index in enumerate(places) if index in idle])


def medians_of_active(accepted: Sequence[Reply], weighting: Weighting, idle: Collection[int] = ()) -> dict[str, Any]:
    """`idle` are places in `accepted`. Those nodes abstain, except where a metric would be beyond reach."""
    idle = set(idle) if 0 < 2 * len(idle) <= len(accepted) else without_examples(dict(enumerate(accepted)))
    everyones = median_metrics(accepted, weighting.weights(accepted)) if accepted else {}
    if not idle:
        return everyones
    active = [reply for index, reply in enumerate(accepted) if index not in idle]
    return everyones | within_reach(median_metrics(active, weighting.weights(active)), active, len(idle))


def agreed_forms(replies: Sequence[Reply]) -> dict[str, Form]:
    """The metrics that more than half of the replies have, and at least half give finite and in one form."""
    present = Counter(key for reply in replies for key in reply.metrics)
    votes = Counter((key, _form_of(value)) for reply in replies for key, value in reply.metrics.items())
    return {
        key: form
        for (key, form), count in votes.items()
        if form is not None and 2 * count >= len(replies) and 2 * present[key] > len(replies)
    }


def with_complete_metrics(replies: Sequence[Reply]) -> list[Reply]:
    """Those that a user's function can rely on: every agreed metric in order, and a count if most have one."""
    forms = agreed_forms(replies)
    counted = [reply for reply in replies if usable_count(reply) is not None]
    candidates = counted if 2 * len(counted) >= len(replies) else replies
    return [reply for reply in candidates if forms.keys() <= reply.metrics.keys() and not metric_fault(reply, forms)]


def metric_fault(reply: Reply, forms: Mapping[str, Form]) -> str | None:
    for key, form in forms.items():
        if key in reply.metrics and _form_of(reply.metrics[key]) != form:
            wanted = f"a list of {form[0]} finite numbers" if form else "a finite number"
            return f"reports {quote(key)} = {quote(reply.metrics[key])}, where most report {wanted}"
    return None


def median_metrics(replies: Sequence[Reply], weights: Sequence[float]) -> dict[str, float | list[float]]:
    medians: dict[str, float | list[float]] = {}
    for key, form in agreed_forms(replies).items():
        voters = [index for index, reply in enumerate(replies) if _form_of(reply.metrics.get(key)) == form]
        values = _vector([replies[index].metrics[key] for index in voters]).view(len(voters), form[0] if form else 1)
        shares = _vector([weights[index] for index in voters])
        medians[key] = coordinate_median(values, shares if shares.any() else shares + 1).view(form).tolist()
    return medians


def within_reach(medians: Mapping[str, Any], voters: Sequence[Reply], idle: int) -> dict[str, Any]:
    """Those of the voters' medians that a minority of all the nodes cannot have inflated."""

    def size(value: Any) -> float:
        return 0.0 if _form_of(value) is None else math.hypot(*_vector([value]).tolist())

    return {
        key: median
        for key, median in medians.items()
        if not is_beyond_reach(size(median), [size(reply.metrics.get(key)) for reply in voters], idle)
    }


def _vector(values: list) -> torch.Tensor:
    flat = [float(number) for value in values for number in (value if isinstance(value, list) else [value])]
    return torch.tensor(flat, dtype=torch.float64, device="cpu")


def _form_of(value: object) -> Form | None:
    if isinstance(value, list):
        return (len(value),) if all(finite_number(item) is not None for item in value) else None
    return None if finite_number(value) is None else ()
