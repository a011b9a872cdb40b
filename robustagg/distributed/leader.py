"""Run a round whose coordinates are spread over the ranks, with rank 0 as the leader.

Only the leader runs the pipeline, so that rounding or a random draw cannot send the ranks different ways. Whenever the
pipeline calls a method of `Passes`, the leader broadcasts that call. Every rank then makes the pass over its own
coordinates, and the partial results are pooled. At the end the leader broadcasts its result or its error.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor

from robustagg.distributed.communication import Communicator, Outcome, attempt
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.options import Options
from robustagg.passes import Passes
from robustagg.pipeline import BatchResult, aggregate_batch


def run_with_leader(
    communicator: Communicator,
    batch: UpdateBatch,
    outputs: Mapping[Key, Tensor],
    options: Options,
    groups: Sequence[Sequence[Key]],
) -> BatchResult:
    """Aggregate a round together with the other ranks, which must all call this. An error is raised on all of them.

    Args:
        communicator: The ranks that hold the other coordinates.
        batch: This rank's coordinates of every client's update.
        outputs: The tensors to write this rank's coordinates of the result into.
        options: This rank's options. Those of the leader are the ones that count.
        groups: This rank's keys in each group of parameters. Every rank lists the same groups, even if empty here.

    Returns:
        The leader's result, on every rank.
    """
    return aggregate_batch(batch, outputs, options, groups, _LedTeam(communicator))


def options_for_rank(options: Options, rank: int) -> Options:
    """Return the options without `audit` on every rank but the leader, so that a round is recorded only once."""
    if rank == 0:
        return options
    return replace(options, audit=None)


class _PassCall(NamedTuple):
    """A call of a method of `Passes`, which the leader asks every rank to make."""

    method: str
    arguments: tuple[object, ...]
    keywords: dict[str, object]

    def apply_to(self, passes: Passes) -> Any:
        return getattr(passes, self.method)(*self.arguments, **self.keywords)


class _LedTeam:
    """The pipeline's `Team`, for the ranks of a process group.

    A pass may fail on one rank alone, say for lack of memory. So the ranks check for errors before each pooling and at
    the end of each pass. A rank that fails skips to its last check, which meets whichever check the others reach next.
    """

    def __init__(self, communicator: Communicator) -> None:
        self._communicator = communicator
        self._shared_error: Exception | None = None  # Set once all ranks know that the current pass has failed.

    def lead(self, passes: Passes, work: Callable[[Passes], BatchResult]) -> BatchResult:
        """Run `work` on the leader while the others make the passes that it asks for. Return its result everywhere."""
        if self._communicator.rank != 0:
            return self._follow(passes)
        leader_passes = _LeaderPasses(passes, self._broadcast_and_run)
        outcome = attempt(work, cast(Passes, leader_passes))
        self._communicator.broadcast_object(outcome)
        return outcome.unwrap()

    def pool(self, partial: Tensor, operation: Literal["sum", "max", "join"]) -> Tensor:
        """Merge the ranks' partial results within a pass. "join" concatenates them along the last axis."""
        self._raise_if_any_rank_failed(own_error=None)
        if operation == "join":
            return torch.cat(self._communicator.all_gather_or_raise(Outcome(partial)), dim=-1)
        return self._communicator.all_reduce(partial, operation)

    def _follow(self, passes: Passes) -> BatchResult:
        while True:
            message = self._communicator.broadcast_object()
            if isinstance(message, Outcome):
                return message.unwrap()
            # An error can be dropped here: the leader gets the same one, and ends the round with it.
            with torch.inference_mode():
                attempt(self._run_pass, passes, message)

    def _broadcast_and_run(self, passes: Passes, call: _PassCall) -> Any:
        self._communicator.broadcast_object(call)
        return self._run_pass(passes, call)

    def _run_pass(self, passes: Passes, call: _PassCall) -> Any:
        self._shared_error = None
        outcome = attempt(call.apply_to, passes)
        if self._shared_error is not None:
            raise self._shared_error  # It came up in `pool`, so the others will make no further check.
        self._raise_if_any_rank_failed(outcome.error)
        return outcome.result

    def _raise_if_any_rank_failed(self, own_error: Exception | None) -> None:
        has_failed = torch.tensor([float(own_error is not None)], device="cpu")
        if not self._communicator.all_reduce(has_failed, "max"):
            return
        error = attempt(self._communicator.all_gather_or_raise, Outcome(error=own_error)).error
        assert error is not None
        self._shared_error = error
        raise error


class _LeaderPasses:
    """Stands in for the leader's `Passes`, and hands each method call to `run_on_all_ranks`.

    The methods' arguments must be picklable.
    """

    def __init__(self, passes: Passes, run_on_all_ranks: Callable[[Passes, _PassCall], Any]) -> None:
        self._passes = passes
        self._run_on_all_ranks = run_on_all_ranks

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._passes, name)
        if not callable(attribute):
            return attribute

        def method(*arguments: object, **keywords: object) -> Any:
            return self._run_on_all_ranks(self._passes, _PassCall(name, arguments, keywords))

        return method
