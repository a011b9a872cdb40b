"""Each rank holds some of the columns of every update, and the ranks pool n × n numbers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import torch
import torch.distributed as dist
from torch import Tensor

from robustagg.aggregation import run_pipeline
from robustagg.distributed.group import Ranks
from robustagg.errors import quote
from robustagg.inputs.arrays import Slot
from robustagg.inputs.containers import BARE, Key
from robustagg.inputs.round import Round
from robustagg.inputs.screening import screen
from robustagg.options import OptionArguments, Options, read_options
from robustagg.report import Aggregation


def aggregate_shards(
    shards: Any,
    weights: Any = None,
    *,
    group: dist.ProcessGroup | None = None,
    origin: Any = None,
    **options: Unpack[OptionArguments],
) -> Aggregation:
    """`robustagg.aggregate` for updates that no one machine holds whole. Every rank of the group must call it.

    Args:
        shards: This rank's part of every client's update, in any form that `aggregate` takes. The clients must be in
            the same order on every rank. A client that is rejected on one rank is rejected on all.
        weights: The same on every rank, as are the options but `coordinatewise`, which names this rank's entries.
        origin: This rank's part of the origin.

    Returns:
        A report whose `value` is this rank's part of the median. Its other fields are the same on every rank.
    """
    team = Ranks(group)
    round, checked = _agree_on_round(team, shards, weights, origin, options)
    outputs = round.allocate()
    return replace(_run(team, round, checked, outputs), value=round.pack(outputs))


def _run(team: Ranks, round: Round, options: Options, outputs: Mapping[Key, Tensor]) -> Aggregation:
    return team.lead(
        round.passes(outputs, round.parameters().values(), {}, team.pool),
        lambda passes: run_pipeline(round, passes, options),
    )[0]


def _agree_on_round(
    team: Ranks, shards: Any, weights: Any, origin: Any, options: OptionArguments
) -> tuple[Round, Options]:
    """Screen this rank's shards, and adopt the other ranks' rejections and errors."""
    prepared: list[tuple[Round, Options]] = []

    def prepare() -> tuple[dict[int, str], list[float], bool]:
        checked = read_options(options)
        round = screen(shards, weights, origin, checked.coordinatewise)
        prepared.append((round, checked))
        return dict(round.rejected), round.weights.tolist(), bool(checked.extra_rows)

    findings = team.gather(prepare)
    _require_same("the number of clients in shards", [len(given) for _, given, _ in findings])
    _require_same("weights", [given for _, given, _ in findings])
    _require_same("whether pre or graph is given", [needs_matrix for _, _, needs_matrix in findings])
    round, checked = prepared[0]
    return round.without({client: reason for found, _, _ in findings for client, reason in found.items()}), checked


def all_reduce_median(
    tensor: Tensor,
    group: dist.ProcessGroup | None = None,
    *,
    weights: Any = None,
    origin: Tensor | None = None,
    **options: Unpack[OptionArguments],
) -> Aggregation:
    """Replace `tensor` on every rank with the geometric median of all ranks' tensors, the same to the bit.

    A rank that holds NaN or inf is rejected. If the aggregation must raise, it raises on every rank and leaves the
    tensors as they were. In the report, the clients are the group's ranks.
    """
    team = Ranks(group)
    _require_same("tensor's shape and dtype", team.gather(lambda: _describe(tensor, origin)))
    flat = tensor.detach().contiguous().view(-1)
    parts = flat.tensor_split(team.size)
    own = parts[team.rank]

    slices = Slot((team.size, len(own)), flat.dtype, flat.device, "torch").allocate()
    dist.all_to_all_single(slices.view(-1), flat, [len(own)] * team.size, [len(part) for part in parts], group)
    own_origin = None if origin is None else origin.reshape(-1).tensor_split(team.size)[team.rank]
    result = _run(team, *_agree_on_round(team, slices, weights, own_origin, options), {BARE: own})
    team.share_parts(parts)
    if not tensor.is_contiguous():
        tensor.detach().copy_(flat.view(tensor.shape))
    return replace(result, value=tensor)


def _describe(tensor: Tensor, origin: Tensor | None) -> tuple[tuple[int, ...], str]:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"tensor must be a torch.Tensor, got {quote(tensor)}")
    if tensor.layout != torch.strided or not tensor.is_floating_point():
        raise TypeError(f"tensor must be dense and of a real floating dtype, got {tensor.layout} and {tensor.dtype}")
    if origin is not None and not (isinstance(origin, Tensor) and origin.shape == tensor.shape):
        raise ValueError(f"origin must be a tensor of shape {(*tensor.shape,)}, got {quote(origin)}")
    return tuple(tensor.shape), str(tensor.dtype)


def _require_same(what: str, by_rank: list[Any]) -> None:
    for rank, value in enumerate(by_rank):
        if value != by_rank[0]:
            found = f"{quote(by_rank[0])} on rank 0 and {quote(value)} on rank {rank}"
            raise ValueError(f"{what} must be the same on every rank, got {found}")
