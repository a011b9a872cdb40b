"""Reduce one flat tensor over the ranks: deal each a slice of all of them, take the median, and share the results.

An ordinary round takes four exchanges: a header, the slices, the Gram matrices, and the results. Any other round is
done again from the slices, with the first rank leading.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
import torch.distributed as dist
from torch import Tensor

from robustagg.distributed.ranks import Ranks, attempt, require_same
from robustagg.distributed.slices import Job, Part, Result, Slices
from robustagg.errors import TooFewUpdates, quote
from robustagg.inputs.batch import NOT_FINITE
from robustagg.inputs.containers import BARE
from robustagg.inputs.reference import ZERO, is_zero, unusable
from robustagg.inputs.weights import read_weights
from robustagg.options import OptionArguments, read_options
from robustagg.passes import SAMPLED_COLUMNS, is_finite
from robustagg.pipeline import accept, begin
from robustagg.report import Aggregation

_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
_AGREED = ("tensor's shape and dtype", "weights", "the options")


def reduce(
    team: Ranks, prepare: Callable[[], Job], runs: Sequence[range] = (), apart: bool = False
) -> list[tuple[Part, Result]]:
    """If it raises, it does so on every rank, and leaves the tensors as they were.

    Args:
        runs: Stretches that cover the tensor, on each of which a rank may abstain. With them, a part that has too few
            usable updates is the caller's to deal with.
        apart: Give each run a median of its own.
    """
    prepared, error = attempt(lambda: Slices(team, prepare()))
    header = (
        prepared.header()
        if prepared
        else torch.zeros(1 + SAMPLED_COLUMNS + len(runs), dtype=torch.float64, device="cpu")
    )
    headers = team.stack(header)
    if not (headers[:, 0].all() and (headers[:, 0] == headers[0, 0]).all()):
        for what, values in zip(
            _AGREED, zip(*team.gather((prepared and prepared.terms(), error)), strict=True), strict=True
        ):
            require_same(what, list(values))
    slices: Slices = prepared
    samples, voting = headers[:, 1 : 1 + SAMPLED_COLUMNS], headers[:, 1 + SAMPLED_COLUMNS :].bool().T.tolist()
    parts: dict[object, Part] = {}
    for run, voters in zip(runs or [range(len(slices.job.flat))], voting or [[True] * team.size], strict=True):
        if any(voters):
            parts.setdefault(run if apart else tuple(voters), Part([], tuple(voters))).runs.append(run)
    if not parts:
        return []
    slices.deal(list(parts.values()))
    results = slices.try_ordinary(list(parts.values()), samples)
    if results is None:
        try:
            results = [slices.led(part, may_fail=bool(runs)) for part in parts.values()]
        except Exception:
            slices.restore()
            raise
        slices.share()
    slices.keep()
    return list(zip(parts.values(), results, strict=True))


def all_reduce_median(
    tensor: Tensor,
    group: dist.ProcessGroup | None = None,
    *,
    weights: Any = None,
    origin: Tensor | None = None,
    reference: Tensor | None = None,
    **options: Unpack[OptionArguments],
) -> Aggregation:
    """Replace `tensor` on every rank with the geometric median of all ranks' tensors, the same to the bit.

    A rank that holds NaN or inf is rejected. If the aggregation must raise, it raises on every rank and leaves the
    tensors as they were. In the report, and for a `reputation` (one on each rank), the clients are the group's ranks.
    `origin` and `reference` must be the same on every rank. The first rank keeps the `audit`.
    """
    team, jobs = Ranks(group, getattr(tensor, "device", None)), []

    def prepare() -> Job:
        job = job_for(team, tensor, weights, origin, options)
        jobs.append(job._replace(reference=_usable_reference(reference, job, tensor.shape)))
        begin(job.options)
        return jobs[0]

    ((_, result),) = reduce(team, prepare)
    assert not isinstance(result, TooFewUpdates)
    accept(result, jobs[0].options)
    write_back(jobs[0].flat, tensor)
    return replace(result.report, value=tensor)


def job_for(team: Ranks, tensor: Tensor, weights: Any, origin: Tensor | None, options: OptionArguments) -> Job:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"tensor must be a torch.Tensor, got {quote(tensor)}")
    if tensor.layout != torch.strided or tensor.dtype not in _DTYPES:
        raise TypeError(f"tensor must be dense and of a real floating dtype, got {tensor.layout} and {tensor.dtype}")
    if hasattr(tensor, "to_local"):
        raise TypeError("tensor must not be a DTensor; pass its to_local(), and the group of the ranks with that part")
    if any(size > 1 and not stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True)):
        raise ValueError("tensor must be writable, but it is expanded; pass its clone()")
    if origin is not None and not (isinstance(origin, Tensor) and origin.shape == tensor.shape):
        raise ValueError(f"origin must be a tensor of shape {(*tensor.shape,)}, got {quote(origin)}")
    flat = tensor.detach().to(team.wire).contiguous().view(-1)
    checked = team.own_options(read_options(options, others=("origin", "weights", "reference")))
    return Job(flat, read_weights(weights, team.size), origin, checked, (tuple(tensor.shape), str(tensor.dtype)))


def _usable_reference(reference: object, job: Job, shape: torch.Size) -> Tensor | None:
    if reference is None:
        return None
    job.options.require_reputation("reference")
    if not (isinstance(reference, Tensor) and reference.shape == shape and reference.is_floating_point()):
        fault = f"is no float tensor of shape {(*shape,)}"
    elif not is_finite(reference):
        fault = NOT_FINITE
    elif is_zero({BARE: reference}, {} if job.origin is None else {BARE: job.origin}):
        fault = ZERO
    else:
        return reference
    job.options.warn(unusable(fault))
    return None


def write_back(flat: Tensor, tensor: Tensor) -> None:
    if flat.device != tensor.device or not tensor.is_contiguous():
        tensor.detach().copy_(flat.view(tensor.shape))
