"""Solve a measured group of entries for one coefficient per client, and report on the groups' solutions.

A *row* is a client that was measured, in the order of `batch.usable_indices`, or an extra vector after those, such as
the origin. The report goes by the caller's indices instead, which include the rejected clients.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.defences.steps import mixing_matrix
from robustagg.defences.suspects import far_clients
from robustagg.errors import TooFewUpdates
from robustagg.geometry.measurement import Measurement
from robustagg.geometry.subspace import solve_streaming
from robustagg.inputs.batch import UpdateBatch
from robustagg.options import Options
from robustagg.passes import Passes
from robustagg.report import Aggregation
from robustagg.reputation import MeasuredUpdates, WeightedMean, state_of, weigh_clients
from robustagg.solver.central import Median, solve_central
from robustagg.solver.graphs import graph_laplacian
from robustagg.solver.objective import WeightedPoints, row_norms
from robustagg.solver.peers import solve_on_graph

_SMALLEST_GROUP_FOR_SUSPECTS = 10
"""Among fewer parameters, an honest client is often many times as far out as a typical one."""


class GroupSolution(NamedTuple):
    """The result for one group of entries, before it is written out."""

    measurement: Measurement
    result: Median
    """What is reported: each row's share in the result and its distance from it, with the solver's figures."""
    row_coefficients: Tensor
    """What `Passes.combine` makes the result from."""
    weighted_mean: WeightedMean | None = None
    """With a reputation, what it made of the round."""

    @property
    def geometric_median(self) -> Median:
        """The median itself. It is the `result`, unless a reputation moved on from there."""
        if self.weighted_mean:
            return self.weighted_mean.median
        return self.result

    def marked_unconverged(self) -> "GroupSolution":
        return self._replace(result=self.result._replace(converged=False))


def solve_group(passes: Passes, measurement: Measurement, batch: UpdateBatch, options: Options) -> GroupSolution:
    """Find the coefficients of one group of entries, by the rule that the options select."""
    if options.reputation:
        return _solve_with_reputation(passes, measurement, batch, options)
    if measurement.plan.streaming:
        median = solve_streaming(passes, measurement, options.tol, options.max_steps)
        return GroupSolution(measurement, median, median.coefficients * measurement.point_scales)

    points = measurement.points()
    if options.solves_once:
        try:
            median, coefficients = _solve_after_steps(points, batch, options)
        except TooFewUpdates as shortage:
            # The steps do not know who was rejected, or why.
            raise TooFewUpdates(str(shortage), batch.rejected) from None
    else:
        median = solve_central(WeightedPoints(points, measurement.weights), options.tol, options.max_steps)
        coefficients = median.coefficients
    return GroupSolution(measurement, median, coefficients * measurement.point_scales)


def _solve_with_reputation(
    passes: Passes, measurement: Measurement, batch: UpdateBatch, options: Options
) -> GroupSolution:
    assert options.reputation
    updates = MeasuredUpdates(passes, measurement, options.tol, options.max_steps)
    state = state_of(options.reputation)
    ids = batch.ids_of(batch.usable_indices)
    mean = weigh_clients(state, updates, ids, batch.usable_weights.numpy(), batch.usable_applied_weights())
    result = mean.median._replace(coefficients=torch.from_numpy(mean.influence), distances=mean.distances)
    return GroupSolution(measurement, result, mean.row_coefficients, mean)


def _solve_after_steps(points: Tensor, batch: UpdateBatch, options: Options) -> tuple[Median, Tensor]:
    """Apply the `pre` steps to the (rows, coordinates) points, and solve centrally or on the peer graph.

    Returns:
        The median, described in terms of the original rows, and the coefficients that combine those into it.
    """
    known_faulty = len(batch.rejected) - batch.num_absent
    mixing, weights = mixing_matrix(options.pre, points, batch.usable_weights, batch.num_clients, known_faulty)
    if options.graph is None:
        mixing, weights = _merge_equal_rows(mixing, weights)
        median = solve_central(WeightedPoints(mixing @ points, weights), options.tol, options.max_steps)
    else:
        laplacian = graph_laplacian(options.graph, batch.num_clients, options.mixing)
        # A rejected client's peer has no weight, but still relays its neighbours' estimates.
        mixing = _with_zeros_for_rejected(mixing, batch)
        weights = _with_zeros_for_rejected(weights, batch)
        mixed = WeightedPoints(mixing @ points, weights)
        origin = points[-1]
        median = solve_on_graph(mixed, laplacian, origin, options.tol, options.max_steps)

    influence = median.coefficients @ mixing
    median = median._replace(coefficients=influence, distances=row_norms(points - median.estimate))
    if options.graph is None:
        return median, influence
    # Peers may stop before they are at rest, and then their estimate is not quite this combination.
    remainder = median.estimate - influence @ points
    return median, influence + _coefficients_of(remainder, points)


def _merge_equal_rows(mixing: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct rows of a mixing matrix, each with the sum of its weights.

    Clients with the same neighbours mix to the same point, which rounding must not pull apart.
    """
    distinct, positions = mixing.unique(dim=0, return_inverse=True)
    merged_weights = weights.new_zeros(len(distinct)).index_add_(0, positions, weights)
    return distinct, merged_weights


def _with_zeros_for_rejected(rows: Tensor, batch: UpdateBatch) -> Tensor:
    padded = rows.new_zeros(batch.num_clients, *rows.shape[1:])
    padded[list(batch.usable_indices)] = rows
    return padded


def _coefficients_of(vector: Tensor, points: Tensor) -> Tensor:
    """Return coefficients that combine the points into this vector, which lies in their span."""
    lengths = row_norms(points)
    lengths[lengths == 0] = torch.inf
    # Singular values below the cut are the square roots of the Gram matrix's rounding errors.
    return vector @ torch.linalg.pinv(points / lengths[:, None], rtol=1e-7) / lengths


def build_report(passes: Passes, solutions: Sequence[GroupSolution], batch: UpdateBatch) -> Aggregation:
    """Return the report on all the groups together. Its `value` is left for the caller to fill in."""
    group_sizes = passes.group_sizes() if len(solutions) > 1 else [1]
    influence = _overall_influence(solutions, group_sizes, len(batch.usable_indices))
    distances_by_group = _distances_by_group(solutions, len(batch.usable_indices))
    distances = np.hypot.reduce(distances_by_group)

    mean = solutions[0].weighted_mean
    if mean:
        reasons = {row: verdict.reason for row, verdict in mean.verdicts.items()}
        suspects = {row: reasons[row] for row, verdict in mean.verdicts.items() if verdict.status == "suspect"}
    else:
        suspects = _suspects_in_groups(distances_by_group, group_sizes, batch.usable_weights.numpy())
        suspects |= far_clients(distances, batch.usable_weights.numpy())
        reasons = {}

    # The caller gets ordinary tensors, which it may change or use in autograd.
    with torch.inference_mode(False):
        return Aggregation(
            value=None,
            influence=_numbers_by_index(influence, batch, for_rejected=0.0),
            distances=_numbers_by_index(distances, batch, for_rejected=np.nan),
            rejected=dict(sorted(batch.rejected.items())),
            residual=max(solution.result.residual for solution in solutions),
            steps=sum(solution.result.steps for solution in solutions),
            converged=all(solution.result.converged for solution in solutions),
            disagreement=_peer_disagreement(solutions),
            suspects=_reasons_by_index(suspects, batch),
            trust=_numbers_by_index(mean.trust, batch, for_rejected=0.0) if mean else None,
            reasons=_reasons_by_index(reasons, batch),
        )


def _overall_influence(solutions: Sequence[GroupSolution], group_sizes: Sequence[int], clients: int) -> np.ndarray:
    """Return each client's mean share in the groups' results, weighted by their numbers of parameters."""
    by_group = []
    for solution in solutions:
        influence = solution.measurement.true_influence(solution.result.coefficients)
        by_group.append(influence.numpy()[:clients])
    if not any(group_sizes):
        return by_group[0].copy()
    return np.divide(group_sizes, sum(group_sizes)) @ np.array(by_group)


def _distances_by_group(solutions: Sequence[GroupSolution], clients: int) -> np.ndarray:
    """Return the (groups, clients) distances from the result, in the updates' own units."""
    by_group = []
    for solution in solutions:
        distances = solution.measurement.true_distances(solution.result.distances)
        by_group.append(distances.numpy()[:clients])
    return np.array(by_group)


def _suspects_in_groups(by_group: np.ndarray, group_sizes: Sequence[int], weights: np.ndarray) -> dict[int, str]:
    """Return the rows that are far out in one group, with the reasons. The overall distance can hide them."""
    suspects = {}
    for distances, size in zip(by_group, group_sizes, strict=True):
        if size >= _SMALLEST_GROUP_FOR_SUSPECTS:
            for row, reason in far_clients(distances, weights, beyond_doubt=True).items():
                suspects[row] = f"{reason}, in one group of entries"
    return suspects


def _peer_disagreement(solutions: Sequence[GroupSolution]) -> float | None:
    by_group = []
    for solution in solutions:
        if solution.result.disagreement is not None:
            by_group.append(solution.measurement.true_distance(solution.result.disagreement))
    if not by_group:
        return None
    return float(np.hypot.reduce(by_group))


def _numbers_by_index(by_row: np.ndarray, batch: UpdateBatch, for_rejected: float) -> Tensor:
    if not batch.rejected:
        return torch.from_numpy(by_row)
    by_index = np.full(batch.num_clients, for_rejected)
    by_index[list(batch.usable_indices)] = by_row
    return torch.from_numpy(by_index)


def _reasons_by_index(by_row: Mapping[int, str], batch: UpdateBatch) -> dict[int, str]:
    return {batch.usable_indices[row]: by_row[row] for row in sorted(by_row)}
