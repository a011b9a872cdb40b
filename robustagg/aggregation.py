"""The public functions, and the pipeline that follows screening: measure, decide, combine."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack, cast

import torch
from torch import Tensor

from robustagg.autograd import attach, suit_options
from robustagg.combination import combine
from robustagg.decision import decide
from robustagg.defences.reputation.memory import Lesson
from robustagg.geometry.measure import measure
from robustagg.geometry.points import Geometry
from robustagg.geometry.review import MOST_ATTEMPTS, first_plan, review_centre, review_median
from robustagg.inputs.containers import Key
from robustagg.inputs.round import Round
from robustagg.inputs.screening import screen
from robustagg.inputs.weights import read_ids
from robustagg.options import OptionArguments, Options, read_options
from robustagg.passes import Passes, Plan, safe_after_fork
from robustagg.report import Aggregation, warn_of_trouble


@safe_after_fork
@torch.inference_mode()
def run_pipeline(round: Round, passes: Passes, options: Options) -> tuple[Aggregation, Lesson | None]:
    """Write the result into the passes' outputs. Gives the report, and what a reputation may learn from the round.

    This loop holds every retry: without the clients that a pass showed to hold NaN, or with a better plan.
    """
    options.check_size(round.total)
    plans: list[Plan] = []
    faulty = passes.non_finite(round.clients, None)
    while True:
        if 2 * len(faulty) > len(round.clients) and passes.excuse_infinities(round.clients):
            faulty, plans = passes.non_finite(round.clients, None), []
        if faulty or not plans:
            round, decisions = round.without_non_finite(faulty) if faulty else round, {}
            plans = [
                first_plan(passes, round.clients, options.extra_rows, group) for group in range(len(passes.groups))
            ]
        measured = [measure(passes, plan, round.shares, guess_centre=not plan.attempt) for plan in plans]
        faulty = sorted({client for found in measured if isinstance(found, list) for client in found})
        plans = []
        for geometry in () if faulty else cast(list[Geometry], measured):
            if not (better := review_centre(passes, geometry)):
                decision = decisions[geometry.plan.group] = decide(passes, geometry, round, options)
                better = review_median(passes, geometry, decision.median, options.tol)
            if better and better.attempt == MOST_ATTEMPTS:
                decisions[better.group] = decision._replace(median=decision.median._replace(converged=False))
            elif better:
                plans.append(better)
        if not (faulty or plans):
            return combine(
                passes, [decisions[group] for group in sorted(decisions)], round
            ), decision.judgement and decision.judgement.lesson


def open_passes(round: Round, outputs: Mapping[Key, Tensor], options: Options) -> Passes:
    return round.passes(outputs, round.parameters(options.groups).values(), options.last_step)


def aggregate(
    updates: Any,
    weights: Any = None,
    *,
    origin: Any = None,
    ids: Sequence[Hashable] | None = None,
    differentiable: bool = False,
    **options: Unpack[OptionArguments],
) -> Aggregation:
    """The geometric median of the clients' updates, with a report on each client and on the solver.

    A client with NaN, inf, the wrong keys or shapes, or an unusable dtype is rejected alone. Inputs are never changed.

    Args:
        updates: An (n, ...) tensor or array, or one item per client: an array, a module, a state dict, or any nesting
            of containers. In a container, None is a gradient of zeros.
        weights: One number per client, not negative. Clients that hold half of the weight can steer the result.
        origin: The model that the clients started from. It fixes the expected keys and shapes, the centre for clipping
            and the peers' start. By default zero, with the keys and shapes that most updates share.
        reputation: A `Reputation` to use and update. The result is then a mean of the clients that have earned trust,
            within three spreads of the median, or else a short step if most of the round looks faulty. Give `origin`
            too if the updates are whole models.
        ids: What the reputation knows each client by. By default its position.
        groups: "entries", or a function from an entry's key to a label. Each group gets its own median.
        differentiable: Give the result an autograd graph to the updates and the weights.
        tol: Stop at this residual. By default the solver goes on until the error is about 1e-6 of the spread, which
            in a flat valley takes a far smaller residual.
        max_steps: Stop after this many steps, converged or not.
        graph: Solve on an emulated peer graph: a networkx graph, an adjacency matrix, or a function from n to either.
        mixing: How the peers weigh their neighbours: `solver.max_degree` or `solver.metropolis_hastings`.
        pre: Steps before the median, in order: `AdaptiveClipping`, `SpectralFiltering`, `NearestNeighborMixing`,
            `Bucketing`.
        coordinatewise: Keys or positions of the entries that take the coordinate-wise median, in place of the
            BatchNorm statistics that are found by default. Integer and bool entries always do.

    Raises:
        ValueError, TypeError: For the caller's mistakes, and when no update is usable.
    """
    checked = read_options(options, others=("origin", "ids", "differentiable"))
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        round = screen(updates, weights, origin, checked.coordinatewise)
    checked = suit_options(checked, round) if differentiable else checked
    round, outputs = replace(round, ids=read_ids(ids, round.total)), round.allocate()
    report, lesson = run_pipeline(round, passes := open_passes(round, outputs, checked), checked)
    if checked.reputation and lesson:
        checked.reputation._learn(lesson, round.step(outputs))
    if differentiable:
        outputs = attach(round.without(report.rejected), passes.groups, outputs, weights)
    return replace(report, value=round.pack(outputs))


def geometric_median(
    updates: Any,
    weights: Any = None,
    *,
    origin: Any = None,
    ids: Sequence[Hashable] | None = None,
    differentiable: bool = False,
    **options: Unpack[OptionArguments],
) -> Any:
    """The geometric median of the clients' updates, shaped like one of them. See `aggregate` for the arguments.

    Warns:
        RejectedUpdateWarning: If an update was left out.
        ConvergenceWarning: If the solver stopped short.
    """
    result = aggregate(updates, weights, origin=origin, ids=ids, differentiable=differentiable, **options)
    warn_of_trouble(result)
    return result.value
