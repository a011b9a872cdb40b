"""The public functions, and the pipeline that follows screening: measure, decide, combine."""

from dataclasses import replace
from typing import Any, Unpack

import torch

from robustagg.combination import combine
from robustagg.decision import decide
from robustagg.errors import TooFewUpdates
from robustagg.geometry.measure import measure
from robustagg.geometry.review import MOST_ATTEMPTS, first_plan, review_centre, review_median
from robustagg.inputs.round import Round
from robustagg.inputs.screening import screen
from robustagg.options import OptionArguments, Options, read_options
from robustagg.passes import Passes
from robustagg.report import Aggregation, warn_of_trouble


@torch.inference_mode()
def run_pipeline(round: Round, passes: Passes, options: Options) -> Aggregation:
    """Write the round's median into the passes' outputs, and give the report. This loop holds every retry."""
    options.check_size(round.total)
    plan, guess = first_plan(passes, round.clients, options.needs_matrix), True
    faulty = passes.non_finite(round.clients, None)
    while True:
        if 2 * len(faulty) > len(round.clients) and passes.excuse_infinities(round.clients):
            faulty, guess = passes.non_finite(round.clients, None), True
        if faulty:
            round = round.without_non_finite(faulty)
            plan, guess = plan._replace(rows=round.clients + plan.rows[len(plan.clients) :]), True
        geometry = measure(passes, plan, round.shares, guess)
        if isinstance(geometry, list):
            faulty = geometry
            continue
        if not (better := review_centre(passes, geometry)):
            try:
                decision = decide(passes, geometry, round, options)
            except TooFewUpdates as shortage:
                raise TooFewUpdates(str(shortage), round.rejected) from None
            better = review_median(passes, geometry, decision.median, options.tol)
        if better is None or better.attempt == MOST_ATTEMPTS:
            return combine(passes, geometry, decision, round, settled=better is None)
        plan, guess, faulty = better, False, []


def aggregate(
    updates: Any, weights: Any = None, *, origin: Any = None, **options: Unpack[OptionArguments]
) -> Aggregation:
    """The geometric median of the clients' updates, with a report on each client and on the solver.

    A client with NaN, inf, the wrong keys or shapes, or an unusable dtype is rejected alone. Inputs are never changed.

    Args:
        updates: An (n, ...) tensor or ndarray, or one item per client: a tensor, an ndarray, a list of numbers, a list
            of tensors or ndarrays, a state dict or a module. In a list or dict, None is a gradient of zeros.
        weights: One number per client, not negative. Clients that hold half of the weight can steer the result.
        origin: The model that the clients started from. It fixes the expected keys and shapes, the centre for clipping
            and the peers' start. By default zero, with the keys and shapes that most updates share.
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
    checked = read_options(options)
    round = screen(updates, weights, origin, checked.coordinatewise)
    outputs = round.allocate()
    return replace(run_pipeline(round, round.passes(outputs), checked), value=round.pack(outputs))


def geometric_median(
    updates: Any, weights: Any = None, *, origin: Any = None, **options: Unpack[OptionArguments]
) -> Any:
    """The geometric median of the clients' updates, shaped like one of them. See `aggregate` for the arguments.

    Warns:
        RejectedUpdateWarning: If an update was left out.
        ConvergenceWarning: If the solver stopped short.
    """
    result = aggregate(updates, weights, origin=origin, **options)
    warn_of_trouble(result)
    return result.value
