"""`aggregate_shards`: each rank holds some of the coordinates of every update, and the ranks pool n × n numbers."""

import pickle
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from robustagg.distributed.communication import Communicator, Outcome, attempt, require_same
from robustagg.distributed.dtensors import (
    broadcast_replicated_keys,
    plain_keys_among_dtensors,
    replicated_keys_to_skip,
    unwrap_dtensors,
    wrap_dtensors,
)
from robustagg.distributed.leader import options_for_rank, run_with_leader
from robustagg.dominant_entries import dominant_entries_warning
from robustagg.errors import UnusableUpdate
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import SINGLE_ARRAY, Key, unpack
from robustagg.inputs.dominance import dominant_in, survey_entries
from robustagg.inputs.reference import ZERO, is_unchanged, read_reference, unusable
from robustagg.inputs.screening import screen
from robustagg.inputs.statistics import has_parameter_name
from robustagg.options import Options, shows_options
from robustagg.pipeline import banned_indices, commit, sync_with_audit
from robustagg.report import Aggregation


class _RankSummary(NamedTuple):
    """What one rank tells the others, once it has screened its shards."""

    rejected: dict[int, str]
    weights: list[float]
    ids: Sequence[Hashable] | None
    option_flags: tuple[bool, ...]
    group_labels: list[Hashable]
    plain_keys: set[Key]
    parameter_shapes: dict[Key, tuple[int, ...]]
    reference_fault: str | None
    reference_equals_origin: bool
    reference_is_all_zeros: bool


class _Screened(NamedTuple):
    """What one rank prepares before it sends anything."""

    batch: UpdateBatch
    options: Options
    outputs: dict[Key, Tensor]
    summary: _RankSummary


@shows_options(Options.defaults())
@torch.no_grad()
def aggregate_shards(
    shards: Any,
    weights: Any = None,
    *,
    group: dist.ProcessGroup | None = None,
    origin: Any = None,
    ids: Sequence[Hashable] | None = None,
    reference: Any = None,
    **options: Any,
) -> Aggregation:
    """Take the geometric median of updates that are spread over the ranks, as when no machine can hold a whole model.

    Each rank passes its part of every client's update, and gets its part of what `robustagg.aggregate` would give for
    the whole updates. The shards stay where they are. Every rank of the group must call this, with the same arguments
    unless noted below. A client that is rejected on one rank is rejected on all.

    Args:
        shards: This rank's part of every client's update, in any form that `aggregate` takes. The clients must be in
            the same order on every rank. Updates may hold DTensors, as FSDP2's state dicts do. An entry that several
            ranks hold then counts once, whether it is a replicated DTensor or a plain tensor among them.
        weights: One number for each client, not negative. By default they are equal.
        group: The process group. By default, all ranks.
        origin: This rank's part of the model that the clients started from. It fixes the expected keys and shapes, the
            centre for clipping, and what a reputation measures each update from. By default zero.
        ids: What `reputation` knows each client by. By default its index in `shards`.
        reference: This rank's part of an update from clean examples, which steers the weights of `reputation`. If any
            rank's part cannot be used, the round warns and goes on without it.
        **options: These options of `robustagg.aggregate`, which explains them in full:
            reputation: A `Reputation` to use and update, one on each rank.
            audit: A folder in which to record each round. Only rank 0 writes to it.
            groups: "entries", or a function from an entry's key to a label. Entries with the same label share a median,
                on whichever ranks they are.
            coordinatewise: Which of this rank's entries take the coordinate-wise median. It may differ between ranks.
            pre: Steps before the median, such as `AdaptiveClipping`.
            tol: Stop at this residual.
            max_steps: Stop after this many steps, converged or not.
            graph: Solve on an emulated peer graph of the clients.
            mixing: How the peers of `graph` weigh their neighbours.

    Returns:
        An `Aggregation` whose `value` is this rank's part of the median, shaped like one of its shards. The other
        fields describe the whole updates, and are the same on every rank.

    Raises:
        TypeError, ValueError: If an argument is wrong on any rank, if the ranks disagree on the clients, or if no
            update is usable. The error is raised on every rank.

    Warns:
        RuntimeWarning: If a few entries dwarf the rest of the model. They stay in the distances, even with
            `reputation`, until you list them in `coordinatewise`.

    Example:
        In a script that `torchrun` starts, where each rank holds 1,000 parameters of each of 20 clients:

        >>> dist.init_process_group("gloo")
        >>> shards = torch.randn(20, 1000)
        >>> report = aggregate_shards(shards)
        >>> report.value.shape, report.influence.shape
        (torch.Size([1000]), torch.Size([20]))
    """
    prepared = attempt(_screen_shards, shards, weights, group, origin, ids, reference, options)
    communicator, summaries = _exchange_summaries(group, prepared)
    batch, checked_options, outputs, _ = prepared.result
    _require_same_arguments(summaries)
    for summary in summaries:
        batch = batch.without(summary.rejected)
    shapes = {key: shape for summary in summaries for key, shape in summary.parameter_shapes.items()}
    batch = replace(batch, shapes_everywhere=shapes)

    replicated_plain_keys = [key for key in outputs if all(key in summary.plain_keys for summary in summaries)]
    skipped_keys = replicated_keys_to_skip(batch, replicated_plain_keys, communicator.rank)
    own_outputs = {key: output for key, output in outputs.items() if key not in skipped_keys}
    groups = _align_groups(batch, checked_options, summaries, skipped_keys)
    if reference is not None:
        batch = _drop_unusable_reference(batch, checked_options, summaries)

    result = run_with_leader(communicator, batch, own_outputs, checked_options, groups)
    broadcast_replicated_keys(batch, outputs, replicated_plain_keys, group)
    notes = []
    if _has_unknown_names(shapes):
        usable = batch.without(result.aggregation.rejected)
        notes = _notes_on_dominant_entries(communicator, usable, groups, bool(checked_options.reputation))
    commit(result, checked_options, notes=notes)
    for note in notes:
        checked_options.warn(note)
    value = batch.pack(wrap_dtensors(batch, outputs))
    return replace(result.aggregation, value=value)


def _screen_shards(
    shards: Any,
    weights: Any,
    group: dist.ProcessGroup | None,
    origin: Any,
    ids: Sequence[Hashable] | None,
    reference: Any,
    option_arguments: dict[str, Any],
) -> _Screened:
    """Check this rank's arguments and screen its shards. This sends nothing, and may raise on this rank alone."""
    options = Options.from_keywords(option_arguments, others=("origin", "ids", "reference"))
    options = options_for_rank(options, Communicator(group, device=None).rank)
    sync_with_audit(options)
    batch = screen(
        shards, weights, origin, options.coordinatewise, ids, partial(banned_indices, options), unwrap_dtensors
    )

    reference_fault = None
    if reference is not None:
        options.require_reputation("reference")
        try:
            local_reference = unwrap_dtensors(unpack(reference))
            batch = replace(batch, reference=read_reference(local_reference, batch))
        except UnusableUpdate as fault:
            reference_fault = str(fault)

    summary = _RankSummary(
        rejected=dict(batch.rejected),
        weights=batch.weights.tolist(),
        ids=batch.ids,
        option_flags=(options.solves_once, bool(options.reputation), reference is None),
        group_labels=list(batch.parameters(options.groups)),
        plain_keys=plain_keys_among_dtensors(batch),
        parameter_shapes=batch.parameter_shapes(),
        reference_fault=reference_fault,
        reference_equals_origin=is_unchanged(batch.reference or {}, batch.origin),
        reference_is_all_zeros=is_unchanged(batch.reference or {}, {}),
    )
    outputs = batch.allocate()
    # An id or a label that cannot be pickled must fail here, while its error can still reach the other ranks.
    summary = pickle.loads(pickle.dumps(summary))
    return _Screened(batch, options, outputs, summary)


def _exchange_summaries(group: dist.ProcessGroup | None, prepared: Outcome) -> tuple[Communicator, list[_RankSummary]]:
    """Return the round's communicator and every rank's summary. If a rank failed to prepare, raise on all of them."""
    device = None
    outcome = prepared
    if prepared.error is None:
        screened: _Screened = prepared.result
        device = next((output.device for output in screened.outputs.values()), None)
        outcome = Outcome(screened.summary)
    communicator = Communicator(group, device)
    return communicator, communicator.all_gather_or_raise(outcome)


def _require_same_arguments(summaries: Sequence[_RankSummary]) -> None:
    require_same("the number of clients in shards", [len(summary.weights) for summary in summaries])
    require_same("weights", [summary.weights for summary in summaries])
    require_same("ids", [summary.ids for summary in summaries])
    option_flags = [summary.option_flags for summary in summaries]
    require_same("whether pre, graph, reputation or reference is given", option_flags)


def _align_groups(
    batch: UpdateBatch, options: Options, summaries: Sequence[_RankSummary], skipped_keys: Collection[Key]
) -> list[list[Key]]:
    """Return this rank's keys in each group that any rank has, with the groups in the same order on every rank."""
    own_keys_by_label = batch.parameters(options.groups)
    all_labels = dict.fromkeys(label for summary in summaries for label in summary.group_labels)
    groups = []
    for label in all_labels:
        own_keys = own_keys_by_label.get(label, [])
        groups.append([key for key in own_keys if key not in skipped_keys])
    return groups


def _has_unknown_names(keys: Collection[Key]) -> bool:
    """Return whether any of these keys leaves open whether its entry is a parameter or a statistic."""
    return not all(key == SINGLE_ARRAY or has_parameter_name(key) for key in keys)


def _notes_on_dominant_entries(
    communicator: Communicator, batch: UpdateBatch, groups: Sequence[Sequence[Key]], has_reputation: bool
) -> list[str]:
    """Return a warning if a few entries dwarf the rest, on whichever ranks they are. Every rank must call this.

    Nothing is remembered, since ranks that disagree on the statistics could not aggregate together.
    """
    own_surveys = attempt(lambda: [survey_entries(batch, keys, has_reputation) for keys in groups])
    surveys_by_rank = communicator.all_gather_or_raise(own_surveys)
    dominant = []
    for surveys in zip(*surveys_by_rank, strict=True):
        dominant += dominant_in(surveys, has_reputation)
    if not dominant:
        return []
    return [dominant_entries_warning(dominant)]


def _drop_unusable_reference(batch: UpdateBatch, options: Options, summaries: Sequence[_RankSummary]) -> UpdateBatch:
    fault = _find_reference_fault(summaries)
    if fault is None:
        return batch
    options.warn(unusable(fault))
    return replace(batch, reference=None)


def _find_reference_fault(summaries: Sequence[_RankSummary]) -> str | None:
    for summary in summaries:
        if summary.reference_fault:
            return summary.reference_fault
    # One rank's part may well be unchanged, as a frozen layer is. Only the whole must not be.
    equals_origin = all(summary.reference_equals_origin for summary in summaries)
    is_all_zeros = all(summary.reference_is_all_zeros for summary in summaries)
    if equals_origin or is_all_zeros:
        return ZERO
    return None
