"""The last pass, and the report on it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from robustagg.decision import Decision
from robustagg.defences.suspects import far_clients
from robustagg.inputs.batch import UpdateBatch
from robustagg.passes import Passes
from robustagg.report import Aggregation

_SMALLEST_TELLING_GROUP = 10
"""Among fewer parameters, an honest client is often many times as far out as a typical one."""


def combine(passes: Passes, decisions: Sequence[Decision], batch: UpdateBatch) -> Aggregation:
    """Write each group's result into the passes' outputs. The report's `value` is left for the caller to fill in."""
    for geometry, _, row_coefficients, _ in decisions:
        passes.combine(geometry.plan, row_coefficients, geometry.unit)
    passes.write_statistics(batch.clients, batch.shares)

    count, medians, judgement = len(batch.clients), [each.median for each in decisions], decisions[0].judgement
    influence = np.array([each.geometry.true_influence(each.median.coefficients).numpy()[:count] for each in decisions])
    distances = np.array([each.geometry.true_distances(each.median.distances).numpy()[:count] for each in decisions])
    sizes = passes.group_sizes() if len(decisions) > 1 else [1]
    overall = np.hypot.reduce(distances)
    suspects = judgement.verdicts.suspects if judgement else _suspects(overall, distances, sizes, batch.shares.numpy())
    reasons = suspects | judgement.verdicts.different | judgement.verdicts.slighted if judgement else {}
    disagreements = [
        each.geometry.true_distance(apart) for each in decisions if (apart := each.median.disagreement) is not None
    ]
    with torch.inference_mode(False):
        return Aggregation(
            value=None,
            influence=_by_client(
                np.divide(sizes, sum(sizes)) @ influence if any(sizes) else influence[0], batch, missing=0.0
            ),
            distances=_by_client(overall, batch, missing=np.nan),
            rejected=dict(sorted(batch.rejected.items())),
            residual=max(median.residual for median in medians),
            steps=sum(median.steps for median in medians),
            converged=all(median.converged for median in medians),
            disagreement=float(np.hypot.reduce(disagreements)) if disagreements else None,
            suspects={batch.clients[row]: suspects[row] for row in sorted(suspects)},
            trust=_by_client(judgement.trust, batch, missing=0.0) if judgement else None,
            reasons={batch.clients[row]: reasons[row] for row in sorted(reasons)},
        )


def _suspects(overall: np.ndarray, by_group: np.ndarray, sizes: Sequence[int], weights: np.ndarray) -> dict[int, str]:
    suspects: dict[int, str] = {}
    for distances, size in zip(by_group, sizes, strict=True):
        if size >= _SMALLEST_TELLING_GROUP:
            found = far_clients(distances, weights, beyond_doubt=True)
            suspects |= {row: f"{reason}, in one group of entries" for row, reason in found.items()}
    return suspects | far_clients(overall, weights)


def _by_client(rows: np.ndarray, batch: UpdateBatch, missing: float) -> Tensor:
    """One number per row, spread out to the caller's indices."""
    if not batch.rejected:
        return torch.from_numpy(rows)
    numbers = np.full(batch.total, missing)
    numbers[list(batch.clients)] = rows
    return torch.from_numpy(numbers)
