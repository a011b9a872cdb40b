"""The steps of a round that the functions, the strategies and the collectives all share.

In order, a caller runs `sync_with_audit`, screens the updates into a batch, runs `aggregate_batch`, and runs `commit`
if it uses the result. `aggregate_batch` changes no lasting state, so an attempt that is discarded teaches nothing.

Think of the updates as a matrix, with a *row* for each client and a *column* for each parameter. A *plan* says how to
measure that matrix: in which precision, and from which client's update, which is called the *centre*. Measuring from a
client that is near the others keeps rounding small. The first centre is only a guess, so a review afterwards may ask
for another plan, and the group of entries is then measured again.
"""

import logging
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from robustagg.audit import folder
from robustagg.audit.entries import Entry, entries_of
from robustagg.coefficients import GroupSolution, build_report, solve_group
from robustagg.geometry.measurement import Measurement, NonFiniteUpdates, measure
from robustagg.geometry.review import MOST_ATTEMPTS, first_plan, review_centre, review_median
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.options import Options, ServerOptions
from robustagg.passes import ORIGIN, REFERENCE, Passes, Plan, Pool, safe_after_fork
from robustagg.report import Aggregation
from robustagg.reputation import StateUpdate, state_of

_LOGGER = logging.getLogger("robustagg")


class BatchResult(NamedTuple):
    """What `aggregate_batch` found. Nothing is learnt or recorded of it until `commit`."""

    aggregation: Aggregation
    """The report. Its `value` is None, since the result was written into the caller's tensors."""
    state_update: StateUpdate | None
    """With a reputation, what it should learn from this round."""
    audit_entries: Sequence[Entry]
    """With an audit, one for each client, by index."""
    groups: Sequence[Sequence[Key]]
    """The keys of the parameters that shared each median."""


class Team(Protocol):
    """Processes that each hold some of the columns of every update. `distributed` implements it."""

    @property
    def pool(self) -> Pool:
        """The function that merges the processes' partial results of a pass."""

    def lead(self, passes: Passes, work: Callable[[Passes], BatchResult]) -> BatchResult:
        """Run `work` in one process, while the others make the passes that it asks for. All get its result."""


def sync_with_audit(options: Options, inform: Callable[[str], None] = _LOGGER.info) -> None:
    """Resume the reputation from the audit's folder, and apply the decisions that the operator left.

    Args:
        options: They hold the reputation and the audit's folder.
        inform: Is told if the reputation has been restored, whether from that folder or by the user.
    """
    if not options.reputation:
        return
    if options.audit is not None:
        folder.catch_up(Path(options.audit), options.reputation, options.warn)
    notice = state_of(options.reputation).take_restoration_notice()
    if notice:
        inform(notice)


def banned_indices(options: Options, ids: Collection[Hashable]) -> list[int]:
    """Return the indices of those `ids` that the operator has banned."""
    if not options.reputation:
        return []
    return state_of(options.reputation).overrides.banned_indices(ids)


def aggregate_batch(
    batch: UpdateBatch,
    outputs: Mapping[Key, Tensor],
    options: Options,
    groups: Iterable[Sequence[Key]] | None = None,
    team: Team | None = None,
) -> BatchResult:
    """Aggregate a batch of screened updates, and write the result into `outputs`.

    Args:
        batch: The updates.
        outputs: A contiguous tensor for each entry.
        options: How to aggregate.
        groups: The keys of the parameters that share each median. By default they follow from `options.groups`.
        team: The processes, if this one holds only some of the columns.

    Raises:
        TooFewUpdates: If too few are left once those with NaN or inf are rejected.
    """
    if groups is None:
        groups = batch.parameters(options.groups).values()
    if team is None:
        return run_passes(batch, options, batch.passes(outputs, groups))
    passes = batch.passes(outputs, groups, team.pool)
    return team.lead(passes, partial(run_passes, batch, options))


def commit(result: BatchResult, options: Options, server_round: int | None = None, notes: Sequence[str] = ()) -> None:
    """Let the reputation learn from a result that will be used, and record the round in the audit.

    Args:
        result: The round's result.
        options: They hold the reputation and the audit's folder.
        server_round: The framework's own number for the round.
        notes: Remarks for the operator, to be kept with the round.
    """
    if options.reputation and result.state_update:
        state = state_of(options.reputation)
        for warning in state.warnings_about_ids(result.state_update):
            options.warn(warning)
        state.apply(result.state_update)
    record_round(result.audit_entries, options, server_round, notes)


def record_round(
    entries: Sequence[Entry],
    options: Options,
    server_round: int | None,
    notes: Sequence[str],
    why_kept: str | None = None,
) -> None:
    """Record a round in the audit, if there is one. A round that kept the previous model does this, and no `commit`."""
    if options.audit is not None:
        is_watched = isinstance(options, ServerOptions) and not options.enforce
        about = {"server_round": server_round, "enforced": not is_watched, "why_kept": why_kept, "notes": list(notes)}
        folder.record(Path(options.audit), entries, options.reputation, about, options.warn)
    elif options.reputation:
        state_of(options.reputation).overrides.clear_pending()


def record_evaluation(entries: Sequence[Entry], options: Options, server_round: int) -> None:
    """Add the metrics in these entries to the audit's record of the training round with this number."""
    if options.audit is not None and entries:
        folder.record_evaluation(Path(options.audit), entries, server_round, options.warn)


def extra_rows(batch: UpdateBatch, options: Options) -> tuple[int, ...]:
    """Return the rows that must be measured beside the clients' updates."""
    if batch.reference is not None:
        return (ORIGIN, REFERENCE)
    if options.reputation or options.solves_once:
        return (ORIGIN,)
    return ()


@safe_after_fork
@torch.inference_mode()
def run_passes(batch: UpdateBatch, options: Options, passes: Passes) -> BatchResult:
    """Measure the updates' Gram matrix, solve for a coefficient per client, and write the linear combination."""
    options.check_size(batch.num_clients)
    batch, solutions = _solve_without_non_finite(passes, batch, options)

    for solution in solutions:
        passes.combine(solution.measurement.plan, solution.row_coefficients, solution.measurement.log2_unit)
    passes.write_statistics(batch.usable_indices, batch.usable_weights)

    aggregation = build_report(passes, solutions, batch)
    weighted_mean = solutions[0].weighted_mean  # A reputation allows only one group.
    state_update = weighted_mean.state_update if weighted_mean else None
    audit_entries = () if options.audit is None else entries_of(aggregation, batch, weighted_mean)
    return BatchResult(aggregation, state_update, audit_entries, passes.groups)


def _solve_without_non_finite(
    passes: Passes, batch: UpdateBatch, options: Options
) -> tuple[UpdateBatch, list[GroupSolution]]:
    """Solve every group, and start again whenever clients turn out to hold NaN or inf. Return the batch without them.

    Only the statistics are searched beforehand. In the parameters, measuring shows such values at no extra cost.
    """
    solve_groups = _solve_once if options.solves_once else _solve_until_precise
    non_finite = passes.non_finite(batch.usable_indices, group=None)  # The statistics are in no group.
    while True:
        # An inf that most clients hold in the same places is a buffer, such as an attention mask, and is no fault.
        if 2 * len(non_finite) > len(batch.usable_indices) and passes.allow_shared_infinities(batch.usable_indices):
            non_finite = passes.non_finite(batch.usable_indices, group=None)
        if non_finite:
            batch = batch.without_non_finite(non_finite)
        try:
            by_group = solve_groups(passes, batch, options)
        except NonFiniteUpdates as error:
            non_finite = error.clients
        else:
            return batch, [by_group[group] for group in sorted(by_group)]


def _solve_until_precise(passes: Passes, batch: UpdateBatch, options: Options) -> dict[int, GroupSolution]:
    """Solve each group, and measure and solve it again until the measurement was precise enough for the answer."""
    solutions = {}
    plans = _first_plans(passes, batch, options)
    while plans:
        measurements = _measure_groups(passes, plans, batch)
        plans = []
        for measurement in measurements:
            solution = solve_group(passes, measurement, batch, options)
            better_plan = review_median(passes, measurement, solution.geometric_median, options.tol)
            if better_plan and better_plan.attempt == MOST_ATTEMPTS:
                solution = solution.marked_unconverged()
            elif better_plan:
                plans.append(better_plan)
            solutions[measurement.plan.group] = solution
    return solutions


def _solve_once(passes: Passes, batch: UpdateBatch, options: Options) -> dict[int, GroupSolution]:
    """Measure each group until its centre is near the other clients, and only then solve it.

    Steps before the median may draw random numbers, and a peer graph takes long, so neither is solved twice.
    """
    solutions = {}
    plans = _first_plans(passes, batch, options)
    while plans:
        measurements = _measure_groups(passes, plans, batch)
        plans = []
        for measurement in measurements:
            better_plan = review_centre(passes, measurement)
            if better_plan:
                plans.append(better_plan)
            else:
                solutions[measurement.plan.group] = solve_group(passes, measurement, batch, options)
    return solutions


def _first_plans(passes: Passes, batch: UpdateBatch, options: Options) -> list[Plan]:
    extras = extra_rows(batch, options)
    groups = range(len(passes.groups))
    return [first_plan(passes, batch.usable_indices, extras, group, options.solves_once) for group in groups]


def _measure_groups(passes: Passes, plans: Sequence[Plan], batch: UpdateBatch) -> list[Measurement]:
    """Return a measurement for each plan, or raise one NonFiniteUpdates for the clients that any of them found out."""
    measurements = []
    non_finite: set[int] = set()
    for plan in plans:
        try:
            measurements.append(measure(passes, plan, batch.usable_weights, guess_centre=plan.attempt == 0))
        except NonFiniteUpdates as error:
            non_finite.update(error.clients)
    if non_finite:
        raise NonFiniteUpdates(sorted(non_finite))
    return measurements
