"""Warnings that a round is less protected than its caller may expect. The functions and the servers share them.

Each takes a `warn` that is called as a logger's methods are: with a message, and the values for its `%` fields.
"""

from collections.abc import Callable, Mapping

from torch import Tensor

from robustagg.errors import BANNED
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.inputs.reference import is_unchanged
from robustagg.inputs.statistics import integer_parameters
from robustagg.options import Options
from robustagg.report import Aggregation

FEWEST_FOR_ROBUSTNESS = 3
"""Among fewer usable results, any one can steer the median."""
SOLE_INFLUENCE = 1 - 1e-9
"""A client with more influence than this is the result."""

Warn = Callable[..., None]


def warn_if_too_few_are_left(warn: Warn, stage: str, num_usable: int, num_expected: int) -> None:
    """Warn if losing some clients has left so few that one of them can steer the result."""
    if 0 < num_usable < min(FEWEST_FOR_ROBUSTNESS, num_expected):
        warn("%s: With fewer than three usable replies, any one can steer the result.", stage)


def warn_if_f_is_used_up(warn: Warn, options: Options, num_faulty: int) -> None:
    """Warn if the clients that were rejected are all the faulty ones that a step before the median allows for."""
    if any(0 < getattr(step, "f", 0) <= num_faulty for step in options.pre):
        warn("%d rejected replies use up f, so `pre` expects no further faulty client.", num_faulty)


def warn_of_sole_influence(warn: Warn, label: object) -> None:
    warn(
        "The median is simply the model of node %s, and the others had no part in it. That happens when one "
        "node holds half of the weight, or lies between the others. To learn from all, add "
        "reputation=Reputation().",
        label,
    )


def warn_of_weak_call(batch: UpdateBatch, outputs: Mapping[Key, Tensor], result: Aggregation, options: Options) -> None:
    """Give the warnings that apply to a call of `aggregate`.

    A function is also used on plain points, where some of this is nothing unusual. So fewer than three updates bring a
    warning only after rejections, or with a reputation. A median that is one of the updates brings one only for models,
    or if the weights are the cause.
    """

    def warn(message: str, *values: object) -> None:
        options.warn(message % values)

    num_usable = batch.num_clients - len(result.rejected)
    num_faulty = sum(reason != BANNED for reason in result.rejected.values())
    num_expected = num_usable + num_faulty
    if options.reputation is not None:
        num_expected = max(num_expected, FEWEST_FOR_ROBUSTNESS)
    if num_faulty > num_usable:
        warn("Most updates were rejected, so the rest may be the faulty ones. Consider skipping this round.")
    else:
        warn_if_too_few_are_left(warn, "aggregate", num_usable, num_expected)
    warn_if_f_is_used_up(warn, options, num_faulty)

    if batch.statistics and integer_parameters(batch.layout.specs):
        warn(
            "Most of the model is integers, which take the coordinate-wise median and stay out of the distances, so no "
            "suspect or reputation goes by them. If they are quantised weights, convert them to floats."
        )
    if _has_moved_nowhere(batch, outputs):
        warn(
            "The model may not move: the result equals origin, as it does when most clients return that unchanged. "
            "Check that they train, and that origin is a copy of the model from before their training."
        )
    elif options.reputation is None:
        leader = _sole_client(batch, result)
        if leader is not None:
            warn_of_sole_influence(warn, batch.ids_of([leader])[0])


def _has_moved_nowhere(batch: UpdateBatch, outputs: Mapping[Key, Tensor]) -> bool:
    if not batch.origin:
        return False
    parameters = {key: output for key, output in outputs.items() if key not in batch.statistics}
    return bool(parameters) and is_unchanged(parameters, batch.origin)


def _sole_client(batch: UpdateBatch, result: Aggregation) -> int | None:
    """Return the index of the client that is the whole result, if it has most of the weight or is a model's update."""
    influence = result.influence.numpy()
    leader = int(influence.argmax())
    if influence[leader] <= SOLE_INFLUENCE:
        return None
    others_differ = (result.distances.numpy()[batch.weights.numpy() > 0] > 0).any()
    if not others_differ:
        return None

    usable = batch.without(result.rejected)
    has_most_weight = usable.usable_weights[usable.usable_indices.index(leader)] > 0.5
    is_model = len(batch.sources) > 1 or bool(batch.origin)
    return leader if has_most_weight or is_model else None
