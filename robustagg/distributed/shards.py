"""Each rank holds some of the columns of every update, and the ranks pool n × n numbers."""

import pickle
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import torch
import torch.distributed as dist

from robustagg.distributed.dtensors import as_distributed, as_local, echoes, plain_keys, share_replicas
from robustagg.distributed.ranks import Ranks, attempt, require_same
from robustagg.errors import UnusableUpdate
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key, unpack
from robustagg.inputs.reference import ZERO, is_unchanged, read_reference, unusable
from robustagg.inputs.screening import screen
from robustagg.options import OptionArguments, Options, read_options
from robustagg.pipeline import accept, banned, begin, run_round
from robustagg.report import Aggregation


class _Findings(NamedTuple):
    """What one rank's screening found."""

    rejected: dict[int, str]
    weights: list[float]
    rule: tuple[bool, ...]
    ids: Sequence[Hashable] | None
    labels: list[Hashable]
    plain: set[Key]
    reference_fault: str | None
    reference_is_zero: tuple[bool, bool]
    """Whether this rank's part equals the origin, and whether it is all zeros."""


@torch.no_grad()
def aggregate_shards(
    shards: Any,
    weights: Any = None,
    *,
    group: dist.ProcessGroup | None = None,
    origin: Any = None,
    ids: Sequence[Hashable] | None = None,
    reference: Any = None,
    **options: Unpack[OptionArguments],
) -> Aggregation:
    """`robustagg.aggregate` for updates that no one machine holds whole. Every rank of the group must call it.

    Args:
        shards: This rank's part of every client's update, in any form that `aggregate` takes. The clients must be in
            the same order on every rank. A client that is rejected on one rank is rejected on all. Among DTensors, as
            in a state dict of FSDP2, what several ranks hold counts once, and so do plain tensors.
        weights, ids: The same on every rank, as are the options but `coordinatewise`, which names this rank's entries.
        origin, reference: This rank's part of each.
        audit: Only the first rank keeps it.

    Returns:
        A report whose `value` is this rank's part of the median. Its other fields are the same on every rank.
    """

    def prepare() -> tuple[UpdateBatch, Options, dict[Key, Any], _Findings]:
        checked = read_options(options, others=("origin", "ids", "reference"))
        checked = Ranks(group, None).own_options(checked)
        begin(checked)
        batch = screen(shards, weights, origin, checked.coordinatewise, ids, partial(banned, checked), as_local)
        batch, fault = (batch, None) if reference is None else _with_reference(batch, reference, checked)
        found = _Findings(
            dict(batch.rejected),
            batch.weights.tolist(),
            (checked.solves_once, bool(checked.reputation), reference is None),
            batch.ids,
            list(batch.parameters(checked.groups)),
            plain_keys(batch),
            fault,
            (is_unchanged(batch.reference or {}, batch.origin), is_unchanged(batch.reference or {}, {})),
        )
        return batch, checked, batch.allocate(), pickle.loads(pickle.dumps(found))

    prepared, error = attempt(prepare)
    devices = [out.device for out in prepared[2].values()] if prepared else []
    team = Ranks(group, devices[0] if devices else None)
    findings: list[_Findings] = team.gather((prepared and prepared[3], error))
    batch, checked, outputs, _ = prepared
    require_same("the number of clients in shards", [len(found.weights) for found in findings])
    for name, what in (
        ("weights", "weights"),
        ("ids", "ids"),
        ("rule", "whether pre, graph, reputation or reference is given"),
    ):
        require_same(what, [getattr(found, name) for found in findings])

    batch = batch.without({client: reason for found in findings for client, reason in found.rejected.items()})
    everywhere = [key for key in outputs if all(key in found.plain for found in findings)]
    unheard, own = echoes(batch, everywhere, team.rank), batch.parameters(checked.groups)
    labels = dict.fromkeys(label for found in findings for label in found.labels)
    groups = [[key for key in own.get(label, ()) if key not in unheard] for label in labels]
    if reference is not None and (fault := _reference_fault(findings)):
        checked.warn(unusable(fault))
        batch = replace(batch, reference=None)
    heard = {key: out for key, out in outputs.items() if key not in unheard}
    proposal = run_round(batch, heard, checked, groups, team)
    share_replicas(batch, outputs, everywhere, team)
    accept(proposal, checked)
    return replace(proposal.report, value=batch.pack(as_distributed(batch, outputs)))


def _with_reference(batch: UpdateBatch, reference: object, options: Options) -> tuple[UpdateBatch, str | None]:
    options.require_reputation("reference")
    try:
        return replace(batch, reference=read_reference(as_local(unpack(reference)), batch)), None
    except UnusableUpdate as fault:
        return batch, str(fault)


def _reference_fault(findings: Sequence[_Findings]) -> str | None:
    """One part may well be unchanged, as a frozen layer is."""
    zero = any(map(all, zip(*(found.reference_is_zero for found in findings), strict=True)))
    return next((found.reference_fault for found in findings if found.reference_fault), ZERO if zero else None)
