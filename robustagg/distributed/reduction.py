"""`all_reduce_median`, and the reduction of one flat tensor that it shares with the hook.

An ordinary round takes four exchanges:

1. A header from each rank: a checksum of its arguments, a sample of its values, and where it abstains.
2. The slices, after which each rank holds some of the coordinates of every tensor (`slices.py`).
3. Each rank's term of the Gram matrix (`fast_path.py`).
4. The slices of the result.

Any other round is done from the slices, with rank 0 as the leader (`leader.py`).
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from robustagg.distributed.communication import Communicator, Outcome, attempt, require_same
from robustagg.distributed.fast_path import allows_fast_path, try_fast_path
from robustagg.distributed.leader import options_for_rank, run_with_leader
from robustagg.distributed.slices import RankInput, Slices, SpanGroup
from robustagg.errors import TooFewUpdates, quote
from robustagg.inputs.batch import NOT_FINITE
from robustagg.inputs.containers import SINGLE_ARRAY
from robustagg.inputs.reference import ZERO, is_zero, unusable
from robustagg.inputs.weights import read_weights
from robustagg.options import Options, shows_options
from robustagg.passes import SAMPLED_COLUMNS, is_finite
from robustagg.pipeline import BatchResult, banned_indices, commit, sync_with_audit
from robustagg.report import Aggregation

_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)

GroupResult = BatchResult | TooFewUpdates
"""The result for one group of spans, or the reason why it has none."""


class Reduction(NamedTuple):
    """What `reduce_tensor` did.

    Attributes:
        input: This rank's arguments. `input.flat` now holds the median.
        groups: The groups of spans that had a voter.
        results: One for each group.
    """

    input: RankInput
    groups: Sequence[SpanGroup]
    results: Sequence[GroupResult]


@shows_options(Options.defaults())
def all_reduce_median(
    tensor: Tensor,
    group: dist.ProcessGroup | None = None,
    *,
    weights: Any = None,
    origin: Tensor | None = None,
    reference: Tensor | None = None,
    **options: Any,
) -> Aggregation:
    """Replace `tensor` on every rank with the geometric median of all ranks' tensors.

    This is a robust `torch.distributed.all_reduce`, in which each rank is a client. Every rank of the group must call
    it, with the same arguments apart from the values in `tensor`, and all end with the same bits. A rank whose tensor
    holds NaN or inf is left out of the median, and gets the result like any other.

    The tensor is a single entry, so no statistics are found in it. If you flatten a model, leave out those such as
    BatchNorm's, whose size can hide what a rank did to the weights.

    Args:
        tensor: This rank's update, which is overwritten. It must be dense, and of float16, bfloat16, float32 or
            float64. For a DTensor, pass its `to_local()`.
        group: The process group. By default, all ranks.
        weights: One number for each rank of the group, not negative. By default they are equal.
        origin: The tensor that the ranks started from, shaped like `tensor`. It is the centre for clipping, and what a
            reputation measures each update from. By default zero.
        reference: An update from clean examples, shaped like `tensor`, which steers the weights of `reputation`. If it
            cannot be used, the round warns and goes on without it.
        **options: These options of `robustagg.aggregate`, which explains them in full:
            reputation: A `Reputation` to use and update, one on each rank. A client's id is its rank in the group.
            audit: A folder in which to record each round. Only rank 0 writes to it.
            pre: Steps before the median, such as `AdaptiveClipping`.
            tol: Stop at this residual.
            max_steps: Stop after this many steps, converged or not.
            graph: Solve on an emulated peer graph. It does not change which ranks exchange messages.
            mixing: How the peers of `graph` weigh their neighbours.
            groups, coordinatewise: These only bring a warning, since the tensor is a single entry.

    Returns:
        An `Aggregation` whose `value` is `tensor` itself. A client's index in it is its rank in the group.

    Raises:
        TypeError, ValueError: If an argument is wrong on any rank, if the ranks' arguments differ, or if no rank's
            tensor is usable. The error is raised on every rank, and the tensors keep their values.

    Example:
        In a script that `torchrun` starts on five ranks:

        >>> dist.init_process_group("gloo")
        >>> tensor = torch.full((3,), torch.nan if dist.get_rank() == 4 else 1.0)
        >>> report = all_reduce_median(tensor)
        >>> tensor
        tensor([1., 1., 1.])
        >>> report.rejected
        {4: 'holds NaN or inf'}
    """
    communicator = Communicator(group, getattr(tensor, "device", None))

    def prepare() -> RankInput:
        rank_input = read_rank_input(communicator, tensor, weights, origin, options)
        if rank_input.options.groups is not None or rank_input.options.coordinatewise:
            rank_input.options.warn(
                "all_reduce_median ignores groups and coordinatewise, since its tensor is a single entry. Call it once "
                "for each group, or use aggregate_shards."
            )
        usable_reference = _read_reference(reference, rank_input, tensor.shape)
        sync_with_audit(rank_input.options)
        banned_ranks = banned_indices(rank_input.options, range(communicator.size))
        return rank_input._replace(reference=usable_reference, banned=banned_ranks)

    reduction = reduce_tensor(communicator, prepare)
    (result,) = reduction.results
    assert not isinstance(result, TooFewUpdates)  # Without spans, that is raised.
    commit(result, reduction.input.options)
    write_back(reduction.input.flat, tensor)
    return replace(result.aggregation, value=tensor)


def read_rank_input(
    communicator: Communicator, tensor: Tensor, weights: Any, origin: Tensor | None, options: dict[str, Any]
) -> RankInput:
    """Check this rank's arguments, which `all_reduce_median` describes, and flatten its tensor. This sends nothing.

    Raises:
        TypeError, ValueError: If an argument is wrong.
    """
    _check_tensor(tensor)
    shape = tuple(tensor.shape)
    if origin is not None and not (isinstance(origin, Tensor) and origin.shape == shape):
        raise ValueError(f"origin must be a tensor of shape {shape}, got {quote(origin)}")
    flat = tensor.detach().to(communicator.data_device).contiguous().view(-1)
    checked_options = Options.from_keywords(options, others=("origin", "weights", "reference"))
    return RankInput(
        flat=flat,
        weights=read_weights(weights, communicator.size),
        origin=origin,
        options=options_for_rank(checked_options, communicator.rank),
        shape_and_dtype=(shape, str(tensor.dtype)),
    )


def reduce_tensor(
    communicator: Communicator,
    prepare: Callable[[], RankInput],
    spans: Sequence[range] = (),
    median_per_span: bool = False,
) -> Reduction:
    """Overwrite each rank's flat tensor with the median. An error is raised on every rank, and changes no tensor.

    Args:
        communicator: The ranks, which must all call this.
        prepare: Returns this rank's arguments. It is called here so that an error in it reaches every rank.
        spans: Ranges that cover the flat tensor, on each of which a rank may abstain. If they are given, a group with
            too few usable updates raises nothing: the caller finds the error among the results, and fills its spans.
        median_per_span: Give each span a median of its own. Otherwise spans with the same voters share one.

    Returns:
        The arguments that `prepare` gave, and the result for each group of spans.
    """
    prepared = attempt(lambda: Slices(communicator, prepare()))
    samples, voters_by_span = _exchange_headers(communicator, prepared, len(spans))
    slices: Slices = prepared.result
    if spans:
        groups = _group_spans(spans, voters_by_span, median_per_span)
    else:
        whole_tensor = range(len(slices.input.flat))
        groups = [SpanGroup([whole_tensor], voters=(True,) * communicator.size)]
    if not groups:
        return Reduction(slices.input, groups=[], results=[])

    slices.scatter(groups)
    results: Sequence[GroupResult] | None = None
    if allows_fast_path(slices):
        results = try_fast_path(slices, groups, samples)
    if results is None:
        results = _reduce_with_leader(slices, groups, allow_too_few=bool(spans))
    slices.keep_result()
    return Reduction(slices.input, groups, results)


def write_back(flat: Tensor, tensor: Tensor) -> None:
    """Copy the result into the caller's tensor, unless `flat` is a view of that tensor already."""
    if flat.device != tensor.device or not tensor.is_contiguous():
        tensor.detach().copy_(flat.view(tensor.shape))


def _check_tensor(tensor: object) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"tensor must be a torch.Tensor, got {quote(tensor)}")
    if tensor.layout != torch.strided or tensor.dtype not in _DTYPES:
        raise TypeError(f"tensor must be dense and of a real floating dtype, got {tensor.layout} and {tensor.dtype}")
    if hasattr(tensor, "to_local"):
        raise TypeError("tensor must not be a DTensor; pass its to_local(), and the group of the ranks with that part")
    if any(size > 1 and stride == 0 for size, stride in zip(tensor.shape, tensor.stride(), strict=True)):
        raise ValueError("tensor must be writable, but it is expanded; pass its clone()")


def _read_reference(reference: object, rank_input: RankInput, shape: torch.Size) -> Tensor | None:
    """Return the reference if it can be used. If not, warn and return None."""
    if reference is None:
        return None
    rank_input.options.require_reputation("reference")
    origin = rank_input.origin
    if not (isinstance(reference, Tensor) and reference.shape == shape and reference.is_floating_point()):
        fault = f"is no float tensor of shape {tuple(shape)}"
    elif not is_finite(reference):
        fault = NOT_FINITE
    elif is_zero({SINGLE_ARRAY: reference}, {} if origin is None else {SINGLE_ARRAY: origin}):
        fault = ZERO
    else:
        return reference
    rank_input.options.warn(unusable(fault))
    return None


def _exchange_headers(
    communicator: Communicator, prepared: Outcome, span_count: int
) -> tuple[Tensor, list[list[bool]]]:
    """Exchange the headers, and raise on every rank if one failed to prepare or their arguments differ.

    Returns:
        A sample of each rank's tensor, of shape (ranks, SAMPLED_COLUMNS). And for each span, whether each rank votes.
    """
    field_lengths = [1, SAMPLED_COLUMNS, span_count]  # The checksum, the sample and the votes.
    if prepared.error is None:
        slices: Slices = prepared.result
        checksum = 1 + zlib.crc32(repr(_shared_arguments(slices)).encode())  # 0 stands for a failure.
        header = [checksum, *_sample(slices.input.flat), *slices.input.votes]
    else:
        header = [0] * sum(field_lengths)
    headers = communicator.all_gather(torch.tensor(header, dtype=torch.float64, device="cpu"))
    checksums, samples, votes = headers.split(field_lengths, dim=1)
    if not checksums.all() or (checksums != checksums[0]).any():
        _compare_arguments(communicator, prepared)
    return samples, votes.bool().T.tolist()


def _shared_arguments(slices: Slices) -> tuple[object, object, object]:
    """Return what must be equal on every rank: the tensor's shape and dtype, the weights, and the options."""
    rank_input = slices.input
    options = rank_input.options
    option_summary = (
        [(type(step).__name__, getattr(step, "f", None)) for step in options.pre],
        options.tol,
        options.max_steps,
        options.solves_once,
        bool(options.reputation),
        rank_input.reference is None,
        not allows_fast_path(slices),
    )
    return rank_input.shape_and_dtype, rank_input.weights.tolist(), option_summary


def _compare_arguments(communicator: Communicator, prepared: Outcome) -> None:
    """Exchange the arguments in full, and raise a rank's own error or one that says what differs."""
    outcome = prepared
    if prepared.error is None:
        outcome = Outcome(_shared_arguments(prepared.result))
    shapes_and_dtypes, weights, options = zip(*communicator.all_gather_or_raise(outcome), strict=True)
    require_same("tensor's shape and dtype", shapes_and_dtypes)
    require_same("weights", weights)
    require_same("the options", options)


def _sample(flat: Tensor) -> list[float]:
    """Return SAMPLED_COLUMNS evenly spaced values, padded with zeros if the tensor is too short."""
    # An odd step does not keep landing in one column of a matrix whose width is a power of two.
    step = max(len(flat) // SAMPLED_COLUMNS, 1) | 1
    values = flat[::step][:SAMPLED_COLUMNS].tolist()
    padding = [0.0] * (SAMPLED_COLUMNS - len(values))
    return values + padding


def _group_spans(
    spans: Sequence[range], voters_by_span: Sequence[Sequence[bool]], median_per_span: bool
) -> list[SpanGroup]:
    """Group the spans that share a median. A span on which every rank abstains is in no group."""
    groups: dict[object, SpanGroup] = {}
    for span, voters in zip(spans, voters_by_span, strict=True):
        if not any(voters):
            continue
        label = span if median_per_span else tuple(voters)
        if label not in groups:
            groups[label] = SpanGroup(spans=[], voters=tuple(voters))
        groups[label].spans.append(span)
    return list(groups.values())


def _reduce_with_leader(slices: Slices, groups: Sequence[SpanGroup], allow_too_few: bool) -> list[GroupResult]:
    """Take each group's median with rank 0 leading, and share the result's slices among the ranks."""
    try:
        results = [_reduce_group_with_leader(slices, group, allow_too_few) for group in groups]
    except Exception:
        slices.restore()  # A failed fast path has overwritten most of every tensor.
        raise
    slices.share_result()
    return results


def _reduce_group_with_leader(slices: Slices, group: SpanGroup, allow_too_few: bool) -> GroupResult:
    batch, outputs = slices.make_batch(group)
    outcome = attempt(run_with_leader, slices.communicator, batch, outputs, slices.input.options, [list(outputs)])
    if allow_too_few and isinstance(outcome.error, TooFewUpdates):
        return outcome.error
    return outcome.unwrap()
