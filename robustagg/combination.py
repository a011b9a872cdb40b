"""The last pass, and the report on it."""

import torch
from torch import Tensor

from robustagg.decision import Decision
from robustagg.defences.suspects import far_clients
from robustagg.geometry.points import Geometry
from robustagg.inputs.round import Round
from robustagg.passes import Passes
from robustagg.report import Aggregation


def combine(passes: Passes, geometry: Geometry, decision: Decision, round: Round, settled: bool) -> Aggregation:
    """Write the result into the passes' outputs. The report's `value` is left for the caller to fill in."""
    passes.combine(geometry.plan, decision.recipe, geometry.unit)
    passes.write_statistics(round.clients, round.shares)
    median = decision.median
    distances = geometry.true_distances(median.distances)
    suspects = far_clients(distances, geometry.weights)
    with torch.inference_mode(False):
        return Aggregation(
            value=None,
            influence=_by_client(geometry.true_influence(median.coefficients), round, missing=0.0),
            distances=_by_client(distances, round, missing=torch.nan),
            rejected=dict(sorted(round.rejected.items())),
            residual=median.residual,
            steps=median.steps,
            converged=median.converged and settled,
            disagreement=None if median.disagreement is None else geometry.true_distance(median.disagreement),
            suspects={round.clients[row]: reason for row, reason in suspects.items()},
        )


def _by_client(rows: Tensor, round: Round, missing: float) -> Tensor:
    """One number per row, spread out to the caller's indices."""
    if len(round.clients) == round.total:
        return rows[: round.total].clone()
    numbers = rows.new_full((round.total,), missing)
    numbers[list(round.clients)] = rows[: len(round.clients)]
    return numbers
