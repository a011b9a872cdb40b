"""Tell the operator about the nodes: round by round, and in a table when the run ends."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from logging import INFO, WARNING
from typing import Any

from flwr.common import log

from robustagg.errors import list_some, quote
from robustagg.flower.replies import Reply
from robustagg.text import align

FEWEST_FOR_ROBUSTNESS = 3
_MOST_ROWS = 30
_MOST_NODES = 10_000
_TROUBLES = ("rejected", "suspect", "idle", "no reply")


@dataclass(frozen=True)
class RoundReport:
    """What happened to each node in a training round. The dictionaries are keyed by node id."""

    rejected: dict[Any, str] = field(default_factory=dict)
    influence: dict[Any, float] = field(default_factory=dict)
    """Each node's coefficient in the aggregate: 0 if it was rejected or idle, or if the previous model was kept."""
    distances: dict[Any, float] = field(default_factory=dict)
    """Each accepted node's distance from the aggregate."""
    suspects: dict[Any, str] = field(default_factory=dict)
    """Nodes that were accepted but look wrong, with the reason."""
    trust: dict[Any, float] | None = None
    """With `reputation`, the factor from 0 to 1 on each node's weight. Empty if the previous model was kept."""


def log_replies(stage: str, replies: Sequence[Reply], unheard: Sequence[Hashable]) -> None:
    faults = [reply for reply in replies if reply.fault]
    log(INFO, "%s: Accepted %d of %d replies", stage, len(replies) - len(faults), len(replies))
    if len(replies) > 1 and len(faults) == len(replies) and len({reply.fault for reply in faults}) == 1:
        log(WARNING, "\t> Rejected all %d nodes: each reply %s", len(replies), faults[0].fault)
    else:
        for reply in faults:
            log(WARNING, "\t> Rejected node %s: its reply %s", _describe(reply.node), reply.fault)
    if unheard:
        log(WARNING, "\t> No reply from %d node(s): %s", len(unheard), list_nodes(unheard))
    if 0 < len(replies) - len(faults) < min(FEWEST_FOR_ROBUSTNESS, len(replies) + len(unheard)):
        log(WARNING, "%s: With fewer than three usable replies, any one can steer the result.", stage)


def list_nodes(nodes: Sequence[Hashable]) -> str:
    return list_some([_describe(node) for node in nodes], 10)


class Ledger:
    """Each node's record over a run."""

    def __init__(self) -> None:
        self._counts: dict[Hashable, Counter[str]] = {}
        self._influence: dict[Hashable, float] = {}
        self._reasons: dict[Hashable, str] = {}

    def enter(self, report: RoundReport, idle: Sequence[Hashable], unheard: Sequence[Hashable]) -> None:
        for node, reason in report.suspects.items():
            log(WARNING, "\t> Suspect node %s: it %s", _describe(node), reason)
        if idle:
            log(INFO, "\t> %d idle node(s): %s", len(idle), list_nodes(idle))
        for node in (*report.influence, *unheard):
            self._counts.setdefault(node, Counter())["rounds"] += 1
            self._influence[node] = self._influence.get(node, 0.0) + report.influence.get(node, 0.0)
        for trouble, nodes in zip(_TROUBLES, (report.rejected, report.suspects, idle, unheard), strict=True):
            for node in nodes:
                self._counts.setdefault(node, Counter())[trouble] += 1
        self._reasons |= report.suspects | report.rejected
        if len(self._counts) > 2 * _MOST_NODES:
            for node in self._worst_first()[_MOST_NODES:]:
                for record in (self._counts, self._influence, self._reasons):
                    record.pop(node, None)

    def close(self) -> None:
        """Log the table, and start afresh."""
        if not self._counts:
            return
        nodes = self._worst_first()
        rows = [["node", "rounds", *_TROUBLES, "mean influence", "last reason"], *map(self._row, nodes[:_MOST_ROWS])]
        log(INFO, "Nodes in the training rounds, the most troubled first:")
        for line in align(rows).splitlines():
            log(INFO, "\t%s", line)
        if len(nodes) > _MOST_ROWS:
            log(INFO, "\tand %d more", len(nodes) - _MOST_ROWS)
        self._counts, self._influence, self._reasons = {}, {}, {}

    def _worst_first(self) -> list[Hashable]:
        def severity(node: Hashable) -> tuple[int, int]:
            counts = self._counts[node]
            return counts["rejected"] + counts["suspect"], counts["idle"] + counts["no reply"]

        return sorted(self._counts, key=severity, reverse=True)

    def _row(self, node: Hashable) -> list[str]:
        counts: Mapping[str, int] = self._counts[node]
        influence = f"{self._influence.get(node, 0.0) / max(counts['rounds'], 1):.1%}"
        numbers = [str(counts[name]) for name in ("rounds", *_TROUBLES)]
        return [_describe(node), *numbers, influence, self._reasons.get(node, "")]


def _describe(node: Hashable) -> str:
    return "(unknown)" if node is None else quote(node)
