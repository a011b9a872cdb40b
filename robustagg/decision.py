"""From a geometry to one coefficient per client."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.defences.reputation.judgement import Judgement, judge
from robustagg.defences.reputation.memory import memory_of
from robustagg.defences.steps import mixing_matrix
from robustagg.errors import TooFewUpdates
from robustagg.geometry.measurement import Measurement
from robustagg.geometry.subspace import solve_streaming
from robustagg.geometry.survey import Survey
from robustagg.inputs.batch import UpdateBatch
from robustagg.options import Options
from robustagg.passes import Choice, Passes
from robustagg.solver.central import Median, solve_central
from robustagg.solver.graphs import graph_laplacian
from robustagg.solver.objective import WeightedPoints, row_norms
from robustagg.solver.peers import solve_on_graph


class Decision(NamedTuple):
    geometry: Measurement
    median: Median
    """With a coefficient and a distance for each row of the geometry."""
    row_coefficients: Tensor | float
    """What `Passes.combine` makes the result from."""
    judgement: Judgement | None = None

    @property
    def anchor(self) -> Median:
        """The geometric median itself. Under reputation, `median` describes the result instead."""
        return self.judgement.anchor if self.judgement else self.median


def decide(passes: Passes, geometry: Measurement, batch: UpdateBatch, options: Options) -> Decision:
    if options.reputation:
        return _decide_by_reputation(passes, geometry, batch, options)
    if geometry.plan.streaming:
        median, divisor = solve_streaming(passes, geometry, options.tol, options.max_steps)
        return Decision(geometry, median, divisor or median.coefficients * geometry.stretch)
    points = geometry.points()
    if options.solves_once:
        try:
            median, coefficients = _solve_after_steps(points, batch, options)
        except TooFewUpdates as shortage:
            raise TooFewUpdates(str(shortage), batch.rejected) from None
    else:
        median = solve_central(WeightedPoints(points, geometry.weights), options.tol, options.max_steps)
        coefficients = median.coefficients
    return Decision(geometry, median, coefficients * geometry.stretch)


def _decide_by_reputation(passes: Passes, geometry: Measurement, batch: UpdateBatch, options: Options) -> Decision:
    def sample(rows: np.ndarray, seed: int | None, count: int) -> tuple[Choice, np.ndarray]:
        return passes.sample([batch.clients[row] for row in rows.tolist()], seed, count)

    assert options.reputation
    survey, ids = Survey(passes, geometry, options.tol, options.max_steps), batch.ids_of(batch.clients)
    audited = options.audit is not None
    judgement = judge(memory_of(options.reputation), ids, batch.shares.numpy(), survey.scene, sample, audited)
    row_coefficients, distances = survey.locate(judgement.coefficients)
    influence = np.zeros(len(distances))
    influence[: len(ids)] = judgement.influence
    result = judgement.anchor._replace(coefficients=torch.from_numpy(influence), distances=distances)
    return Decision(geometry, result, row_coefficients, judgement)


def _solve_after_steps(points: Tensor, batch: UpdateBatch, options: Options) -> tuple[Median, Tensor]:
    """Gives the coefficients of the estimate too, since peers may stop before they are at rest."""
    mixing, weights = mixing_matrix(options.pre, points, batch.shares, batch.total, len(batch.rejected) - batch.silent)
    if options.graph is None:
        mixing, weights = _merge_equal_rows(mixing, weights)
        median = solve_central(WeightedPoints(mixing @ points, weights), options.tol, options.max_steps)
    else:
        laplacian = graph_laplacian(options.graph, batch.total, options.mixing)
        mixing, weights = _with_relays(mixing, batch), _with_relays(weights, batch)
        median = solve_on_graph(
            WeightedPoints(mixing @ points, weights), laplacian, points[-1], options.tol, options.max_steps
        )
    influence = median.coefficients @ mixing
    median = median._replace(coefficients=influence, distances=row_norms(points - median.estimate))
    if options.graph is None:
        return median, influence
    return median, influence + _express(median.estimate - influence @ points, points)


def _merge_equal_rows(mixing: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Clients with the same neighbours mix to the same point, which rounding must not pull apart."""
    distinct, positions = mixing.unique(dim=0, return_inverse=True)
    return distinct, weights.new_zeros(len(distinct)).index_add_(0, positions, weights)


def _with_relays(rows: Tensor, batch: UpdateBatch) -> Tensor:
    """A row for every node of the graph, with zeros for the rejected clients."""
    everyone = rows.new_zeros(batch.total, *rows.shape[1:])
    everyone[list(batch.clients)] = rows
    return everyone


def _express(vector: Tensor, points: Tensor) -> Tensor:
    """Coefficients that combine the points into this vector of their span."""
    lengths = row_norms(points)
    lengths[lengths == 0] = torch.inf
    # Singular values below the cut are the square roots of the Gram matrix's rounding errors.
    return vector @ torch.linalg.pinv(points / lengths[:, None], rtol=1e-7) / lengths
