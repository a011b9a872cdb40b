"""Each rank holds some of the columns of every update, and the ranks pool n × n numbers."""

import pickle
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import torch
import torch.distributed as dist

from robustagg.aggregation import run_pipeline
from robustagg.distributed.dtensors import as_distributed, as_local, echoes, plain_keys, share_replicas
from robustagg.distributed.ranks import Ranks, attempt, require_same
from robustagg.inputs.containers import Key
from robustagg.inputs.round import Round
from robustagg.inputs.screening import screen
from robustagg.inputs.weights import read_ids
from robustagg.options import OptionArguments, Options, read_options
from robustagg.report import Aggregation


class _Findings(NamedTuple):
    """What one rank's screening found."""

    rejected: dict[int, str]
    weights: list[float]
    extra_rows: tuple[int, ...]
    ids: Sequence[Hashable] | None
    labels: list[Hashable]
    plain: set[Key]


@torch.no_grad()
def aggregate_shards(
    shards: Any,
    weights: Any = None,
    *,
    group: dist.ProcessGroup | None = None,
    origin: Any = None,
    ids: Sequence[Hashable] | None = None,
    **options: Unpack[OptionArguments],
) -> Aggregation:
    """`robustagg.aggregate` for updates that no one machine holds whole. Every rank of the group must call it.

    Args:
        shards: This rank's part of every client's update, in any form that `aggregate` takes. The clients must be in
            the same order on every rank. A client that is rejected on one rank is rejected on all. Among DTensors, as
            in a state dict of FSDP2, what several ranks hold counts once, and so do plain tensors.
        weights, ids: The same on every rank, as are the options but `coordinatewise`, which names this rank's entries.
        origin: This rank's part of the origin.

    Returns:
        A report whose `value` is this rank's part of the median. Its other fields are the same on every rank.
    """

    def prepare() -> tuple[Round, Options, dict[Key, Any], _Findings]:
        checked = read_options(options)
        round = screen(shards, weights, origin, checked.coordinatewise, as_local)
        round = replace(round, ids=read_ids(ids, round.total))
        labels = list(round.parameters(checked.groups))
        found = _Findings(
            dict(round.rejected), round.weights.tolist(), checked.extra_rows, round.ids, labels, plain_keys(round)
        )
        return round, checked, round.allocate(), pickle.loads(pickle.dumps(found))

    prepared, error = attempt(prepare)
    devices = [out.device for out in prepared[2].values()] if prepared else []
    team = Ranks(group, devices[0] if devices else None)
    findings: list[_Findings] = team.gather((prepared and prepared[3], error))
    round, checked, outputs, _ = prepared
    require_same("the number of clients in shards", [len(found.weights) for found in findings])
    for name, what in (
        ("weights", "weights"),
        ("ids", "ids"),
        ("extra_rows", "whether pre, graph or reputation is given"),
    ):
        require_same(what, [getattr(found, name) for found in findings])

    round = round.without({client: reason for found in findings for client, reason in found.rejected.items()})
    everywhere = [key for key in outputs if all(key in found.plain for found in findings)]
    unheard, own = echoes(round, everywhere, team.rank), round.parameters(checked.groups)
    labels = dict.fromkeys(label for found in findings for label in found.labels)
    groups = [[key for key in own.get(label, ()) if key not in unheard] for label in labels]
    passes = round.passes(
        {key: out for key, out in outputs.items() if key not in unheard}, groups, checked.last_step, team.pool
    )
    report, lesson = team.lead(passes, lambda led: run_pipeline(round, led, checked))
    share_replicas(round, outputs, everywhere, team)
    if checked.reputation and lesson:
        checked.reputation._learn(lesson, round.step(outputs))
    return replace(report, value=round.pack(as_distributed(round, outputs)))
