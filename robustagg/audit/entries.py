"""What the trail says of one client in one round. It holds no value of any model."""

import math
from typing import Any, Literal, NamedTuple

from robustagg.defences.suspects import NEARLY_ALL
from robustagg.errors import BANNED
from robustagg.inputs.batch import UpdateBatch
from robustagg.report import Aggregation
from robustagg.reputation import RoundVerdict, WeightedMean

Status = Literal["ok", "differs", "held back", "suspect", "rejected", "banned", "idle", "no reply", "not sampled"]
_FURTHER = "lies further from the median than others, and the median gives such clients less weight"


class Entry(NamedTuple):
    name: str
    status: Status
    share: float = 0.0
    """What plain averaging would have given it, among the usable updates."""
    influence: float = 0.0
    trust: float | None = None
    distance: float | None = None
    reason: str | None = None
    progress_gap: float | None = None
    """How far its implied progress is from the typical client's. It is about −1 if its loss has not fallen at all."""
    node: str | None = None
    """The framework's id, if a name stands for it."""
    metrics: dict[str, float] | None = None
    """What it reported about itself. See `site_metrics`."""

    def stored(self) -> dict[str, Any]:
        """Five digits are more than a person needs, and keep the trail small."""
        return {
            field: (float(f"{value:.5g}") if math.isfinite(value) else None) if isinstance(value, float) else value
            for field, value in zip(self._fields, self, strict=True)
            if value is not None or field in ("trust", "distance")
        }


def entries_of(report: Aggregation, batch: UpdateBatch, mean: WeightedMean | None) -> list[Entry]:
    """Return an entry for each client, by its index. `batch` must hold every rejection."""
    names = [str(client) for client in batch.ids_of(range(batch.num_clients))]
    trust = [None] * batch.num_clients if report.trust is None else report.trust.tolist()
    influence = report.influence.tolist()
    distances = report.distances.tolist()

    entries = {}
    for index, reason in report.rejected.items():
        status: Status = "banned" if reason == BANNED else "rejected"
        entries[index] = Entry(names[index], status, trust=trust[index], reason=reason)
    for row, (index, share) in enumerate(zip(batch.usable_indices, batch.usable_weights.tolist(), strict=True)):
        entries[index] = Entry(
            name=names[index],
            status=_status(index in report.suspects, mean.verdicts.get(row) if mean else None),
            share=share,
            influence=influence[index],
            trust=trust[index],
            distance=distances[index],
            reason=_reason(report, index, got_less=influence[index] < NEARLY_ALL * share),
            progress_gap=float(mean.progress_gap[row]) if mean else None,
        )
    return [entries[index] for index in range(batch.num_clients)]


def _status(is_suspect: bool, verdict: RoundVerdict | None) -> Status:
    if is_suspect:
        return "suspect"
    if verdict and verdict.status in ("differs", "held back"):
        return verdict.status
    return "ok"


def _reason(report: Aggregation, index: int, got_less: bool) -> str | None:
    reason = report.suspects.get(index) or report.reasons.get(index)
    if reason is None and got_less:
        return _FURTHER
    return reason
