"""The public reports: `Aggregation` from a function, and `RoundReport` from a strategy."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from robustagg.errors import BANNED, ConvergenceWarning, RejectedUpdateWarning, list_reasons


@dataclass(frozen=True, eq=False)
class Aggregation:
    """The geometric median of a round's updates, and how it came about. Clients go by their index in `updates`.

    Attributes:
        value: The median, shaped like one update.
        influence: (n,). Each client's share in `value`, and 0 if it was rejected. The sum is 1, less what clipping
            gave the origin.
        distances: (n,). Each client's distance from `value` over the parameters, and NaN if it was rejected.
        rejected: The index of each rejected client, with the reason.
        residual: The norm of the smallest subgradient over the total weight: 0 at the exact median, and at most 1.
        steps: The solver's steps. On a graph, the exchanges with neighbours.
        converged: Whether the accuracy that was asked for was reached.
        disagreement: On a graph, the largest distance of a peer's estimate from `value`. Otherwise None.
        suspects: The index of each client that was accepted but looks wrong, with the reason.
        trust: (n,). With `reputation`, the factor from 0 to 1 on each client's weight, and 0 if it was rejected.
            Otherwise None.
        reasons: With `reputation`, why each accepted client that differs, or counted for less than its share, did so.
    """

    value: Any
    influence: Tensor
    distances: Tensor
    rejected: dict[int, str]
    residual: float
    steps: int
    converged: bool
    disagreement: float | None = None
    suspects: dict[int, str] = field(default_factory=dict)
    trust: Tensor | None = None
    reasons: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class RoundReport:
    """What happened to each node in a training round. Every dictionary is keyed by node id.

    With `enforce=False`, `influence`, `distances`, `trust` and `reasons` describe the aggregate that enforcing would
    have made in this round. The suspects then kept their full weight, and only the `rejected` were left out.

    Attributes:
        rejected: The nodes that were left out, with the reason.
        influence: Each node's share in the aggregate: 0 if it was rejected or idle, or if the previous model was kept.
        distances: Each accepted node's distance from the aggregate.
        suspects: The nodes that were accepted but look wrong, with the reason.
        trust: With `reputation`, the factor from 0 to 1 on each node's weight, and empty if the previous model was
            kept. Otherwise None.
        reasons: With `reputation`, why each accepted node that differs, or counted for less than its share, did so.
        names: What the log and the audit call each node that was asked: its name, or else its id as text.
    """

    rejected: dict[Any, str] = field(default_factory=dict)
    influence: dict[Any, float] = field(default_factory=dict)
    distances: dict[Any, float] = field(default_factory=dict)
    suspects: dict[Any, str] = field(default_factory=dict)
    trust: dict[Any, float] | None = None
    reasons: dict[Any, str] = field(default_factory=dict)
    names: dict[Any, str] = field(default_factory=dict)


def warn_of_trouble(result: Aggregation) -> None:
    """Warn of rejected updates and of a solver that stopped short, for an entry point that returns no report.

    The warnings point at that entry point's caller.
    """
    rejected = {index: reason for index, reason in result.rejected.items() if reason != BANNED}
    if rejected:
        message = f"{len(rejected)} of {len(result.influence)} updates were rejected: {list_reasons(rejected)}"
        warnings.warn(message, RejectedUpdateWarning, stacklevel=3)
    if not result.converged:
        stopped = f"the solver stopped at residual {result.residual:.2g} after {result.steps} steps"
        warnings.warn(f"{stopped}; raise max_steps or tol", ConvergenceWarning, stacklevel=3)
