"""The option `client_weights`: how far the number of examples that a client claims is believed."""

import math
from collections.abc import Sequence

import numpy as np

from robustagg.errors import finite_number, quote
from robustagg.federation.clients import ClientResult
from robustagg.options import ServerOptions

_BISECTIONS = 64


def client_weights(results: Sequence[ClientResult], options: ServerOptions) -> list[float]:
    """Return a weight from 0 to 1 for each of these accepted results."""
    if options.client_weights == "uniform":
        return [1.0] * len(results)
    counts = np.array([num_examples(result) for result in results], dtype=float)
    if not counts.any():
        options.warn("Every client claims 0 examples, so all are weighted equally.")
        return [1.0] * len(results)
    if options.client_weights == "capped":
        faulty = (len(counts) - 1) // 2  # The largest minority.
        if options.max_faulty is not None:
            faulty = min(faulty, options.max_faulty)
        counts = cap_counts(counts, faulty)
    return list(counts / counts.max())


def cap_counts(counts: np.ndarray, faulty: int) -> np.ndarray:
    """Truncate the counts at the highest level at which no `faulty` clients hold too much of the weight.

    They may hold up to halfway from their fair share to ½. Just under ½ would keep the median finite, but the bound
    on its error grows without limit there.
    """
    allowed_share = (faulty / len(counts) + 0.5) / 2
    descending = sorted(counts.tolist(), reverse=True)

    def is_safe(level: float) -> bool:
        capped = [min(count, level) / level for count in descending]
        return sum(capped[:faulty]) <= allowed_share * sum(capped)

    low = float(counts[counts > 0].min())
    high = float(counts.max())
    if is_safe(high):
        return counts
    if not is_safe(low):
        # So many claim nothing that no cap can help.
        return np.ones_like(counts)
    for _ in range(_BISECTIONS):
        # The geometric mean, since the claims can span hundreds of orders of magnitude.
        middle = math.sqrt(low) * math.sqrt(high)
        if is_safe(middle):
            low = middle
        else:
            high = middle
    return np.minimum(counts, low)


def example_count_fault(result: ClientResult, options: ServerOptions) -> str | None:
    """Return why a result's claimed number of examples gets it rejected, or None. One that is not used never does."""
    is_used = options.client_weights != "uniform" or not options.enforce
    if not is_used or num_examples(result) is not None:
        return None
    return f"claims {quote(result.claimed_examples)} examples, where a number of at least 0 is needed"


def num_examples(result: ClientResult) -> float | None:
    """Return the number of examples that a client claims, or None if that is not a finite number of at least 0."""
    count = finite_number(result.claimed_examples)
    if count is None or count < 0:
        return None
    return count
