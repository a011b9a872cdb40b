"""The pipeline: screen, measure, decide, combine."""

from collections.abc import Mapping

import torch
from torch import Tensor

from robustagg.decision.outcome import combine, true_influence
from robustagg.decision.reduced import decide_reduced
from robustagg.decision.review import MOST_ATTEMPTS, first_plan, measure_as_planned, next_plan
from robustagg.decision.subspace import decide_streaming
from robustagg.options import Options
from robustagg.report import Aggregation
from robustagg.updates.containers import Key
from robustagg.updates.roster import Roster


def run_pipeline(roster: Roster, options: Options, outputs: Mapping[Key, Tensor] | None = None) -> Aggregation:
    """Aggregate screened updates, into `outputs` (contiguous, one per entry) if they are given."""
    outputs = roster.allocate() if outputs is None else outputs
    with torch.inference_mode():
        plan = first_plan(roster, options)
        roster.reject_non_finite_statistics()
        while True:
            frame = measure_as_planned(roster, plan)
            decision = decide_streaming(frame, options) if plan.streaming else decide_reduced(frame, roster, options)
            revised = next_plan(roster, plan, frame, decision.median, options.tol)
            if revised is None or revised.attempt == MOST_ATTEMPTS:
                break
            plan = revised
        combine(frame, decision, roster.parameter_outputs(outputs))
        roster.write_statistics(outputs)
    median = decision.median
    return Aggregation(
        value=roster.pack(outputs),
        influence=roster.by_client(true_influence(frame, median), missing=0.0),
        distances=roster.by_client(frame.true_distances(median.distances), missing=torch.nan),
        rejected=dict(sorted(roster.rejected.items())),
        residual=median.residual,
        steps=median.steps,
        converged=median.converged and revised is None,
        disagreement=None if median.disagreement is None else frame.true_distance(median.disagreement),
    )
