"""The one way to run a screened round, and the one way to accept it: `begin`, `run_round`, `accept`."""

import difflib
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from robustagg.audit import folder
from robustagg.audit.entries import Entry, entries_of
from robustagg.combination import combine
from robustagg.decision import decide
from robustagg.defences.reputation.memory import Lesson, Memory, memory_of
from robustagg.errors import quote
from robustagg.geometry.measurement import Measurement, NonFiniteUpdates, measure
from robustagg.geometry.review import MOST_ATTEMPTS, first_plan, review_centre, review_median
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.options import Options
from robustagg.passes import ORIGIN, REFERENCE, Passes, Plan, Pool, safe_after_fork
from robustagg.report import Aggregation


class Proposal(NamedTuple):
    """A round's outcome. Nothing has been learnt or recorded of it until it is accepted."""

    report: Aggregation
    lesson: Lesson | None = None
    entries: Sequence[Entry] = ()
    """With `audit`, one for each client."""
    groups: Sequence[Sequence[Key]] = ()
    """The parameters that shared a median."""


class Team(Protocol):
    """Processes that each hold some of the columns."""

    @property
    def pool(self) -> Pool: ...

    def lead(self, passes: Passes, work: Callable[[Passes], Proposal]) -> Proposal: ...


def begin(options: Options) -> None:
    """Before screening: resume from the audit's folder, and take up what the operator has left there."""
    if options.audit is not None and options.reputation:
        folder.catch_up(Path(options.audit), options.reputation, options.warn)


def banned(options: Options, ids: Collection[Hashable]) -> list[int]:
    return memory_of(options.reputation).having("ban", ids) if options.reputation else []


def run_round(
    batch: UpdateBatch,
    outputs: Mapping[Key, Tensor],
    options: Options,
    groups: Iterable[Sequence[Key]] | None = None,
    team: Team | None = None,
) -> Proposal:
    """Write the result into `outputs`."""
    passes = batch.passes(
        outputs, batch.parameters(options.groups).values() if groups is None else groups, team.pool if team else None
    )
    work = partial(run_passes, batch, options)
    return team.lead(passes, work) if team else work(passes)


def accept(proposal: Proposal, options: Options, number: int | None = None, notes: Sequence[str] = ()) -> None:
    """The result will be used: let the reputation learn from it, and record it. `number` is the framework's own."""
    if options.reputation and proposal.lesson:
        _check_acquaintance(memory := memory_of(options.reputation), proposal.lesson, options.warn)
        memory.learn(proposal.lesson)
    record(proposal.entries, options, number, notes)


def record(entries: Sequence[Entry], options: Options, number: int | None = None, notes: Sequence[str] = ()) -> None:
    """Called alone for a round that kept the previous model."""
    if options.audit is not None:
        folder.record(
            Path(options.audit),
            entries,
            options.reputation,
            {"server_round": number, "notes": list(notes)},
            options.warn,
        )
    elif options.reputation:
        memory_of(options.reputation).news.clear()


def extra_rows(batch: UpdateBatch, options: Options) -> tuple[int, ...]:
    """What must be measured beside the clients."""
    if batch.reference is not None:
        return ORIGIN, REFERENCE
    return (ORIGIN,) if options.reputation or options.solves_once else ()


@safe_after_fork
@torch.inference_mode()
def run_passes(batch: UpdateBatch, options: Options, passes: Passes) -> Proposal:
    """Measure, decide, combine.

    This loop holds every retry: without the clients that a pass showed to hold NaN, or with a better plan.
    """
    options.check_size(batch.total)
    once, extras = options.solves_once, extra_rows(batch, options)
    plans: list[Plan] = []
    faulty = passes.non_finite(batch.clients, None)
    while True:
        if 2 * len(faulty) > len(batch.clients) and passes.excuse_infinities(batch.clients):
            faulty, plans = passes.non_finite(batch.clients, None), []
        if faulty or not plans:
            batch, decisions = batch.without_non_finite(faulty) if faulty else batch, {}
            plans = [first_plan(passes, batch.clients, extras, group, once) for group in range(len(passes.groups))]
        measured, faulty = _measure_groups(passes, plans, batch.shares)
        plans = []
        for geometry in () if faulty else measured:
            if not (better := review_centre(passes, geometry) if once else None):
                decision = decisions[geometry.plan.group] = decide(passes, geometry, batch, options)
                better = None if once else review_median(passes, geometry, decision.anchor, options.tol)
            if better and better.attempt == MOST_ATTEMPTS:
                decisions[better.group] = decision._replace(median=decision.median._replace(converged=False))
            elif better:
                plans.append(better)
        if not (faulty or plans):
            report, judgement = (
                combine(passes, [decisions[group] for group in sorted(decisions)], batch),
                decision.judgement,
            )
            entries = () if options.audit is None else entries_of(report, batch, judgement)
            return Proposal(report, judgement and judgement.lesson, entries, passes.groups)


def _measure_groups(passes: Passes, plans: Sequence[Plan], weights: Tensor) -> tuple[list[Measurement], list[int]]:
    """Return the measurements that succeeded, and the indices of the clients in which any found NaN or inf."""
    measurements = []
    non_finite: set[int] = set()
    for plan in plans:
        try:
            measurements.append(measure(passes, plan, weights, guess_centre=not plan.attempt))
        except NonFiniteUpdates as error:
            non_finite.update(error.clients)
    return measurements, sorted(non_finite)


def _check_acquaintance(memory: Memory, lesson: Lesson, warn: Callable[[str], None]) -> None:
    if memory.restored and memory.records and memory.records.keys().isdisjoint(lesson.records):
        warn(
            f"The restored reputation knows none of this round's clients: it has ids such as "
            f"{quote(next(iter(memory.records)))}, and they have ids such as {quote(next(iter(lesson.records)))}. "
            "So all start as newcomers. Give them ids that last: names= in a strategy, or ids= in a function."
        )
    known = {str(client) for client in (*memory.records, *lesson.records)} if memory.news else set()
    for action, name in memory.news:
        for meant in difflib.get_close_matches(name, known, 1, 0.8) if name not in known else ():
            warn(f"The decision to {action} {quote(name)} names no client seen so far. Did you mean {quote(meant)}?")
