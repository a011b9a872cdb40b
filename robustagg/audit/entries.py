"""What the trail says of one client in one round. It holds no value of any model."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from robustagg.defences.reputation.judgement import Judgement
from robustagg.defences.suspects import NEARLY_ALL
from robustagg.errors import BANNED
from robustagg.inputs.batch import UpdateBatch
from robustagg.report import Aggregation

Status = Literal["ok", "differs", "suspect", "rejected", "banned", "idle", "no reply"]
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
    companion: str | None = None
    """The client that deviated from the median most like this one."""
    cosine: float | None = None
    """Between their deviations."""
    node: str | None = None
    """The framework's id, if a name stands for it."""

    def stored(self) -> dict[str, Any]:
        """Five digits are more than a person needs, and keep the trail small."""
        return {
            field: (float(f"{value:.5g}") if math.isfinite(value) else None) if isinstance(value, float) else value
            for field, value in zip(self._fields, self, strict=True)
            if value is not None or field in ("trust", "distance")
        }


def entries_of(report: Aggregation, batch: UpdateBatch, judgement: Judgement | None) -> list[Entry]:
    """By the caller's index. `round` has every rejection."""
    names = [str(client) for client in batch.ids_of(range(batch.total))]
    trust = [None] * batch.total if report.trust is None else report.trust.tolist()
    entries = {
        client: Entry(names[client], "banned" if reason == BANNED else "rejected", trust=trust[client], reason=reason)
        for client, reason in report.rejected.items()
    }
    figures = np.array([report.influence.numpy(), report.distances.numpy()]).T.tolist()
    different, companions = (judgement.verdicts.different, judgement.companions) if judgement else ({}, {})
    for row, (client, share) in enumerate(zip(batch.clients, batch.shares.tolist(), strict=True)):
        (influence, distance), (other, cosine) = figures[client], companions.get(row, (None, None))
        status: Status = "suspect" if client in report.suspects else "differs" if row in different else "ok"
        reason = report.suspects.get(client) or report.reasons.get(client)
        reason = reason or (_FURTHER if influence < NEARLY_ALL * share else None)
        companion = None if other is None else names[batch.clients[other]]
        entries[client] = Entry(
            names[client], status, share, influence, trust[client], distance, reason, companion, cosine
        )
    return [entries[client] for client in range(batch.total)]
