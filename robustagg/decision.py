"""From a geometry to one coefficient per client."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from robustagg.defences.reputation.judgement import Judgement, judge
from robustagg.defences.steps import mixing_matrix
from robustagg.errors import TooFewUpdates
from robustagg.geometry.points import Geometry
from robustagg.geometry.subspace import solve_streaming
from robustagg.inputs.round import Round
from robustagg.options import Options
from robustagg.passes import Passes
from robustagg.solver.central import Median, solve_central
from robustagg.solver.cloud import Cloud, row_norms
from robustagg.solver.graphs import graph_laplacian
from robustagg.solver.peers import solve_on_graph


class Decision(NamedTuple):
    geometry: Geometry
    median: Median
    """With a coefficient and a distance for each row of the geometry."""
    recipe: Tensor | float
    """What `Passes.combine` makes the result from."""
    judgement: Judgement | None = None


def decide(passes: Passes, geometry: Geometry, round: Round, options: Options) -> Decision:
    if geometry.plan.streaming:
        median, divisor = solve_streaming(passes, geometry, options.tol, options.max_steps)
        return Decision(geometry, median, divisor or median.coefficients * geometry.stretch)
    points, solve = geometry.points(), partial(solve_central, tol=options.tol, max_steps=options.max_steps)
    if options.reputation:
        ids = [round.ids[client] for client in round.clients] if round.ids else round.clients
        judgement = judge(options.reputation, ids, points.numpy(), round.shares.numpy(), geometry.unit, solve)
        return Decision(geometry, judgement.median, judgement.median.coefficients * geometry.stretch, judgement)
    if options.extra_rows:
        try:
            median, coefficients = _solve_after_steps(points, round, options)
        except TooFewUpdates as shortage:
            raise TooFewUpdates(str(shortage), round.rejected) from None
    else:
        median = solve(Cloud(points, geometry.weights))
        coefficients = median.coefficients
    return Decision(geometry, median, coefficients * geometry.stretch)


def _solve_after_steps(points: Tensor, round: Round, options: Options) -> tuple[Median, Tensor]:
    """Gives the coefficients of the estimate too, since peers may stop before they are at rest."""
    mixing, weights = mixing_matrix(options.pre, points, round.shares, round.total, len(round.rejected) - round.silent)
    if options.graph is None:
        mixing, weights = _merge_equal_rows(mixing, weights)
        median = solve_central(Cloud(mixing @ points, weights), options.tol, options.max_steps)
    else:
        laplacian = graph_laplacian(options.graph, round.total, options.mixing)
        mixing, weights = _with_relays(mixing, round), _with_relays(weights, round)
        median = solve_on_graph(Cloud(mixing @ points, weights), laplacian, points[-1], options.tol, options.max_steps)
    influence = median.coefficients @ mixing
    median = median._replace(coefficients=influence, distances=row_norms(points - median.estimate))
    if options.graph is None:
        return median, influence
    return median, influence + _express(median.estimate - influence @ points, points)


def _merge_equal_rows(mixing: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Clients with the same neighbours mix to the same point, which rounding must not pull apart."""
    distinct, positions = mixing.unique(dim=0, return_inverse=True)
    return distinct, weights.new_zeros(len(distinct)).index_add_(0, positions, weights)


def _with_relays(rows: Tensor, round: Round) -> Tensor:
    """A row for every node of the graph, with zeros for the rejected clients."""
    everyone = rows.new_zeros(round.total, *rows.shape[1:])
    everyone[list(round.clients)] = rows
    return everyone


def _express(vector: Tensor, points: Tensor) -> Tensor:
    """Coefficients that combine the points into this vector of their span."""
    lengths = row_norms(points)
    lengths[lengths == 0] = torch.inf
    # Singular values below the cut are the square roots of the Gram matrix's rounding errors.
    return vector @ torch.linalg.pinv(points / lengths[:, None], rtol=1e-7) / lengths
