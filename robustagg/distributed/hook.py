"""The communication hook for DistributedDataParallel (DDP)."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from robustagg.distributed.communication import Communicator
from robustagg.distributed.reduction import GroupResult, read_rank_input, reduce_tensor, write_back
from robustagg.distributed.slices import RankInput, SpanGroup
from robustagg.errors import TooFewUpdates
from robustagg.options import Options

_HOOK_CHANNEL = 1
"""Keeps the messages of the hook's thread apart from those of an `all_reduce_median` on the main thread."""

_PREFIX_LENGTH = 64
_NEED_HISTORY = ("reputation", "reference", "audit")


def median_hook(
    state: dist.ProcessGroup | Mapping[str, Any] | None, bucket: dist.GradBucket
) -> torch.futures.Future[Tensor]:
    """Make DistributedDataParallel take the geometric median of the ranks' gradients, in place of their mean.

    Pass it to `register_comm_hook` on every rank. DDP then calls it for each bucket of gradients, and each bucket gets
    a median of its own. Gradients hold no statistics, so it does not look for entries that dwarf the rest.

    A rank abstains on a parameter that its backward pass did not reach, as after `join()` or if the parameter was
    unused. Ranks that hold NaN or inf are left out. But if they are most of the ranks that do not abstain, the
    gradients become NaN on all ranks, so that a `GradScaler` skips the step.

    Args:
        state: The first argument to `register_comm_hook`. None for the default process group, or the model's process
            group, or a dictionary with any of these keys:
            group: The model's process group.
            weights: One number for each rank, not negative.
            groups: "entries" gives each parameter a median of its own.
            pre, tol, max_steps, graph, mixing: As for `all_reduce_median`.
        bucket: The gradients to reduce, which DDP supplies.

    Returns:
        A future for the bucket's reduced gradients. On the CPU, the reduction runs beside the backward pass.

    Raises:
        TypeError, ValueError: From `backward()` on every rank, if `state` is wrong on any, or differs between them. It
            may not hold `reputation`, `reference` or `audit`, since DDP changes the buckets between steps.

    Example:
        In a script that `torchrun` starts:

        >>> dist.init_process_group("gloo")
        >>> model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(4, 1))
        >>> model.register_comm_hook({"groups": "entries"}, median_hook)
        >>> model(torch.randn(8, 4)).sum().backward()
    """
    arguments = dict(state) if isinstance(state, Mapping) else {"group": state}
    if isinstance(bucket, tuple):
        # DDP's Python reducer passes one gradient and its parameter. It ignores the future, so this cannot wait.
        gradient = bucket[0]
        return _reduce_now(arguments, gradient, sizes=[gradient.numel()], votes=[True])

    buffer = bucket.buffer()
    gradients = [buffer] if buffer.is_sparse else bucket.gradients()
    sizes = [gradient.numel() for gradient in gradients]
    # Zeros that were computed, as behind a layer that starts at zero, are a vote. The zeros that DDP fills in are not.
    votes = [_has_nonzero(gradient) or _backward_reaches(bucket, index) for index, gradient in enumerate(gradients)]
    if buffer.is_cpu and Communicator(arguments.get("group"), buffer.device).data_device == buffer.device:
        return _reduce_in_background(arguments, buffer, sizes, votes)
    # A GPU's work is queued on the caller's stream, and NCCL must be called in the same order on every rank.
    return _reduce_now(arguments, buffer, sizes, votes)


def _has_nonzero(gradient: Tensor) -> bool:
    values = gradient._values() if gradient.is_sparse else gradient.reshape(-1)
    # The first few values nearly always settle it.
    return bool(values[:_PREFIX_LENGTH].any() or values.any())


def _backward_reaches(bucket: dist.GradBucket, index: int) -> bool:
    """Return whether a backward pass is running that computes the gradient of this parameter of the bucket."""
    is_in_backward = torch._C._current_graph_task_id() >= 0
    if not is_in_backward:
        return False
    parameter = bucket.parameters()[index]
    return torch._C._will_engine_execute_node(get_gradient_edge(parameter).node)


def _reduce_now(
    arguments: dict[str, Any], buffer: Tensor, sizes: Sequence[int], votes: Sequence[bool]
) -> torch.futures.Future[Tensor]:
    reduced = _reduce_uncompiled(arguments, buffer, sizes, votes)
    devices: list[Any] = [] if reduced.is_cpu else [reduced.device]
    future: torch.futures.Future[Tensor] = torch.futures.Future(devices=devices)
    future.set_result(reduced)
    return future


def _reduce_uncompiled(*arguments: Any) -> Tensor:
    """Call `_reduce_bucket`, and keep `torch.compile` from tracing it."""
    if torch.compiler.is_compiling():
        return torch.compiler.disable(_reduce_bucket)(*arguments)
    return _reduce_bucket(*arguments)


def _reduce_in_background(
    arguments: dict[str, Any], buffer: Tensor, sizes: Sequence[int], votes: Sequence[bool]
) -> torch.futures.Future[Tensor]:
    finished: torch.futures.Future[Any] = torch.futures.Future()
    task = _worker(os.getpid()).submit(_reduce_bucket, arguments, buffer, sizes, votes)
    task.add_done_callback(finished.set_result)
    # A callback at the end of the backward pass raises an error as it is. The future would wrap it in a RuntimeError.
    with suppress(RuntimeError):  # A rank that has joined is in no backward pass.
        torch.autograd.Variable._execution_engine.queue_callback(task.result)  # type: ignore[arg-type]
    return finished.then(lambda _: task.result())


@cache
def _worker(process_id: int) -> ThreadPoolExecutor:
    """Return this process's one thread, with which every rank takes the buckets in the same order.

    The cache goes by the process's id, since a forked child does not inherit its parent's threads.
    """
    return ThreadPoolExecutor(max_workers=1, thread_name_prefix="robustagg")


@torch.no_grad()
def _reduce_bucket(arguments: dict[str, Any], buffer: Tensor, sizes: Sequence[int], votes: Sequence[bool]) -> Tensor:
    """Overwrite a bucket's gradients with their median over the ranks.

    Args:
        arguments: The hook's state, as a dictionary.
        buffer: The gradients, one after another.
        sizes: The number of values in each gradient.
        votes: For each gradient, False if this rank abstains.

    Returns:
        `buffer` itself.
    """
    options: Any = dict(arguments)
    communicator = Communicator(options.pop("group", None), buffer.device, _HOOK_CHANNEL)
    weights = options.pop("weights", None)
    origin = options.pop("origin", None)
    dense = buffer.to_dense()

    def prepare() -> RankInput:
        _check_hook_options(options)
        options.pop("reference", None)  # It can only be None by now.
        rank_input = read_rank_input(communicator, dense, weights, origin, options)
        return rank_input._replace(votes=votes)

    median_per_span = options.get("groups") == "entries"
    reduction = reduce_tensor(communicator, prepare, _consecutive_spans(sizes), median_per_span)
    for group, result in zip(reduction.groups, reduction.results, strict=True):
        _handle_rejections(reduction.input, group, result)
    write_back(reduction.input.flat, dense)
    if buffer.is_sparse:
        buffer.copy_(dense.to_sparse(max(buffer.sparse_dim(), 1)))
    return buffer


def _check_hook_options(options: Mapping[str, Any]) -> None:
    keeps_history = any(options.get(name) is not None for name in _NEED_HISTORY)
    if keeps_history or options.get("groups") not in (None, "entries"):
        raise ValueError(
            'the hook takes no reputation or audit, no reference, and no groups but "entries", since DDP chooses and '
            "changes the buckets; call all_reduce_median on all the gradients in one tensor"
        )
    known = ["group", "weights", "origin", *(name for name in Options.defaults() if name not in _NEED_HISTORY)]
    unknown = options.keys() - {*known, *_NEED_HISTORY}
    if unknown:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}; the hook's options are {', '.join(known)}")


def _consecutive_spans(sizes: Sequence[int]) -> list[range]:
    spans = []
    start = 0
    for size in sizes:
        spans.append(range(start, start + size))
        start += size
    return spans


def _handle_rejections(rank_input: RankInput, group: SpanGroup, result: GroupResult) -> None:
    """Make a group's gradients NaN if most of its voters overflowed, and zero if none of its voters has any weight.

    Raises:
        TooFewUpdates: If the group has no median for any other reason.
    """
    rejected = result.rejected if isinstance(result, TooFewUpdates) else result.aggregation.rejected
    voters = [rank for rank, votes in enumerate(group.voters) if votes]
    rejected_voters = [rank for rank in voters if rank in rejected]
    if 2 * len(rejected_voters) > len(voters):
        # Following the few finite ranks would hide the overflow, and hand the step to whoever corrupted them.
        _fill(rank_input.flat, group.spans, torch.nan)
    elif isinstance(result, TooFewUpdates):
        if rank_input.weights[voters].any():
            raise result
        _fill(rank_input.flat, group.spans, 0)


def _fill(flat: Tensor, spans: Sequence[range], value: float) -> None:
    for span in spans:
        flat[span.start : span.stop] = value
