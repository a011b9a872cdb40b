"""Take the median of the ranks' slices without a leader, in the last two of a round's four exchanges.

An ordinary round needs only one thing from the other ranks' coordinates: their part of the Gram matrix. So the ranks
sum that in advance. Each then runs the pipeline by itself, and reaches the same coefficients. If the pipeline asks for
anything more, such as a second measurement, all ranks give up, and the round is done again with a leader.
"""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from robustagg.defences.mixing import Bucketing
from robustagg.distributed.communication import attempt
from robustagg.distributed.slices import Slices, SpanGroup
from robustagg.geometry.measurement import central_row
from robustagg.geometry.review import first_plan
from robustagg.inputs.batch import NOT_FINITE, UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.options import Options
from robustagg.passes import ORIGIN, Passes, Plan, distances_from_middle
from robustagg.pipeline import BatchResult, extra_rows, run_passes

_MAX_RANKS = 64
"""Each rank receives every rank's Gram matrix, so what it receives grows with the cube of their number."""


class _NeedsLeader(Exception):
    """The pipeline needs more from the other ranks than was exchanged in advance."""


def allows_fast_path(slices: Slices) -> bool:
    """Return whether a reduction with these options, and of this size, may try the fast path."""
    options = slices.input.options
    # A reputation and a random generator have state, which a failed try could change and which may differ by rank.
    has_state = bool(options.reputation) or any(isinstance(step, Bucketing) for step in options.pre)
    if has_state or options.graph is not None:
        return False
    rank_count = slices.communicator.size
    # No slice may be empty, since a rank reports failure in the first value of its slice.
    return rank_count <= _MAX_RANKS and rank_count <= len(slices.input.flat)


def try_fast_path(slices: Slices, groups: Sequence[SpanGroup], samples: Tensor) -> list[BatchResult] | None:
    """Take each group's median, and share the result's slices among the ranks.

    Args:
        slices: This rank's slice of every tensor, after `scatter`.
        groups: The spans that get a median each.
        samples: The same few values of every rank's whole tensor. Shape (ranks, SAMPLED_COLUMNS).

    Returns:
        A result for each group. If any rank could not finish, None on every rank. The peers' slices of this rank's
        tensor are overwritten either way.
    """
    communicator = slices.communicator
    # Steps before the median need a row for the origin too.
    max_rows = communicator.size + int(slices.input.options.solves_once)
    partial_grams = np.zeros((len(groups), max_rows, max_rows))
    with torch.inference_mode():
        outcome = attempt(_measure_groups, slices, groups, samples, partial_grams)
    grams = communicator.all_gather(torch.from_numpy(partial_grams)).sum(0)
    if outcome.error is None:
        outcome = attempt(_solve_groups, outcome.result, grams)

    # A rank that could not finish shares NaN as its result, so that all learn of it without a further exchange.
    if outcome.error is not None:
        slices.result[0] = torch.nan
    slices.share_result()
    if outcome.error is None and not any(result[0].isnan() for result in slices.peer_results()):
        return outcome.result
    slices.result[0] = 0  # If no rank votes on this position, nothing else would overwrite the NaN.
    return None


class _FastPathPasses(Passes):
    """Passes over one rank's slice that answer from what was exchanged in advance, or else raise `_NeedsLeader`."""

    def __init__(self, batch: UpdateBatch, outputs: Mapping[Key, Tensor], samples: Tensor, options: Options) -> None:
        extras = {ORIGIN: batch.origin}
        super().__init__(batch.sources, extras, outputs, groups=[list(outputs)], unbounded=(), pool=_give_up)
        self._batch = batch
        self._samples = samples
        self._options = options
        self._foreseen_plan: Plan  # Set by `measure_partial_gram`.
        self._summed_gram: Tensor  # Set by `solve_with_gram`.

    def measure_partial_gram(self) -> Tensor:
        """Foresee the pipeline's first measurement, and return this rank's term of its Gram matrix."""
        batch = self._batch
        plan = first_plan(self, batch.usable_indices, extra_rows(batch, self._options), 0, self._options.solves_once)
        centre, _ = central_row(self, plan, batch.usable_weights, sampled=True)
        self._foreseen_plan = plan._replace(centre=centre)
        return torch.stack([part.gram() for part in self._parts(self._foreseen_plan)]).sum(0)

    def solve_with_gram(self, padded_gram: Tensor) -> BatchResult:
        """Run the pipeline, given the sum of all ranks' terms. That matrix may have unused rows and columns."""
        row_count = len(self._foreseen_plan.rows)
        self._summed_gram = padded_gram[:row_count, :row_count]
        return run_passes(self._batch, self._options, self)

    def distances_from_middle(self, plan: Plan, weights: Tensor, sampled: bool) -> Tensor:
        """Use the samples that all ranks hold, so that all choose the same centre."""
        if not sampled:
            raise _NeedsLeader
        return distances_from_middle(self._samples[list(plan.clients)], weights)

    def products(self, plan: Plan) -> Tensor:
        """Return the Gram matrix that was summed in advance."""
        if plan != self._foreseen_plan:
            raise _NeedsLeader
        return self._summed_gram

    def non_finite(self, rows: Sequence[int], group: int | None) -> list[int]:
        """Answer only for the statistics, of which a flat tensor has none."""
        if group is not None:
            raise _NeedsLeader
        return []

    def _anywhere(self, condition: bool) -> bool:
        """Let each rank choose its own precision, since each judges afterwards whether that was enough."""
        return condition


def _give_up(*_: object) -> NoReturn:
    raise _NeedsLeader


def _measure_groups(
    slices: Slices, groups: Sequence[SpanGroup], samples: Tensor, partial_grams: np.ndarray
) -> list[_FastPathPasses]:
    """Write this rank's term of each group's Gram matrix into a corner of `partial_grams`, and return the passes."""
    # A rank whose sample shows NaN or inf can be rejected now. One that hides it elsewhere makes the fast path fail.
    is_finite = samples.isfinite().all(1).tolist()
    passes_by_group = []
    for group, padded_gram in zip(groups, partial_grams, strict=True):
        batch, outputs = slices.make_batch(group)
        non_finite_voters = [rank for rank, votes in enumerate(group.voters) if votes and not is_finite[rank]]
        batch = batch.without(dict.fromkeys(non_finite_voters, NOT_FINITE))
        passes = _FastPathPasses(batch, outputs, samples, slices.input.options)
        gram = passes.measure_partial_gram()
        padded_gram[: len(gram), : len(gram)] = gram.numpy()
        passes_by_group.append(passes)
    return passes_by_group


def _solve_groups(passes_by_group: Sequence[_FastPathPasses], grams: Tensor) -> list[BatchResult]:
    return [passes.solve_with_gram(gram) for passes, gram in zip(passes_by_group, grams, strict=True)]
