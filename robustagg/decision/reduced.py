"""The route through the Gram matrix: pre-aggregate and solve on n points with at most n coordinates."""

import torch
from torch import Tensor

from robustagg.decision.frame import Frame
from robustagg.decision.outcome import Decision
from robustagg.options import Options
from robustagg.preaggregation import mixing_matrix
from robustagg.solver.central import solve_central
from robustagg.solver.cloud import Cloud, row_norms
from robustagg.solver.graphs import graph_laplacian
from robustagg.solver.peers import solve_on_graph
from robustagg.updates.roster import Roster


def decide_reduced(frame: Frame, roster: Roster, options: Options) -> Decision:
    return roster.parameters.shards.lead(lambda: _decide(frame, roster, options))


def _decide(frame: Frame, roster: Roster, options: Options) -> Decision:
    points = frame.points()
    if not options.needs_matrix:
        return Decision(solve_central(Cloud(points, frame.weights), options.tol, options.max_steps))

    known_faulty = len(roster.rejected) - roster.silent
    mixing, weights = mixing_matrix(options.pre, points, roster.weights, roster.total, known_faulty)
    if options.graph is None:
        mixing, weights = _merge_equal_rows(mixing, weights)
        median = solve_central(Cloud(mixing @ points, weights), options.tol, options.max_steps)
    else:
        laplacian = graph_laplacian(options.graph, roster.total, options.mixing)
        mixing, weights = _with_relays(mixing, roster), _with_relays(weights, roster)
        median = solve_on_graph(Cloud(mixing @ points, weights), laplacian, points[-1], options.tol, options.max_steps)
    influence = median.coefficients @ mixing
    correction = None if options.graph is None else _express(median.estimate - influence @ points, points)
    return Decision(median._replace(coefficients=influence, distances=row_norms(points - median.estimate)), correction)


def _merge_equal_rows(mixing: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Clients with the same neighbours mix to the same point, which rounding must not pull apart."""
    distinct, positions = mixing.unique(dim=0, return_inverse=True)
    return distinct, weights.new_zeros(len(distinct)).index_add_(0, positions, weights)


def _with_relays(rows: Tensor, roster: Roster) -> Tensor:
    """A row for every node of the graph, with zeros for the rejected clients."""
    everyone = rows.new_zeros(roster.total, *rows.shape[1:])
    everyone[roster.clients] = rows
    return everyone


def _express(vector: Tensor, points: Tensor) -> Tensor:
    """Coefficients that combine the points into this vector of their span."""
    lengths = row_norms(points)
    lengths[lengths == 0] = torch.inf
    # Singular values below the cut are the square roots of the Gram matrix's rounding errors.
    return vector @ torch.linalg.pinv(points / lengths[:, None], rtol=1e-7) / lengths
