"""One round under reputation: find the median, weigh the clients, and average them within reach of it."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from robustagg.defences.reputation.evidence import Records, Verdicts, fade, weigh
from robustagg.defences.reputation.memory import Lesson, Reputation
from robustagg.defences.reputation.overrun import set_aside, set_aside_at_first, usual_length
from robustagg.defences.suspects import far_clients
from robustagg.solver.central import Median
from robustagg.solver.cloud import Cloud, upper_median

WIDEST_REACH = 3.0
"""In spreads. Every update is clipped to within this of the median, so any mean of them lies within it too."""
_REACH = 1.5
_SAME = 0.01
"""Updates within this many spreads of each other are copies."""
_ROUNDING = 1e-4
"""An update that changed by less than this share of its length gave no response."""


class Judgement(NamedTuple):
    median: Median
    """The anchor, but with the coefficients of the result, and the distances from it."""
    trust: list[float]
    suspects: dict[int, str]
    """By row."""
    lesson: Lesson


def judge(
    reputation: Reputation,
    ids: Sequence[Hashable],
    points: np.ndarray,
    weights: np.ndarray,
    unit: int,
    solve: Callable[[Cloud], Median],
) -> Judgement:
    """`points` are the clients', then the origin, then the last step, all in units of 2**unit. Nothing is changed."""

    def median_of(rows: np.ndarray, shares: np.ndarray) -> Median:
        return solve(Cloud(torch.from_numpy(points[rows]), torch.from_numpy(shares / shares.sum())))

    records = [reputation._recall(client) for client in ids]
    updates = points[:-2] - points[-2]
    lengths, present = _true(np.linalg.norm(updates, axis=1), unit), np.flatnonzero(weights)
    anchor = median_of(present, weights[present])
    if reputation._lengths:
        known = Records([records[row] for row in present])
        stayed = known.last_round == reputation._rounds
        aside = set_aside(lengths[present], weights[present], known.trust, stayed, reputation._lengths)
    else:
        aside = set_aside_at_first(
            lengths[present], weights[present], _plausible(points[present], weights[present], anchor)
        )
    voters = np.delete(present, list(aside))
    anchor = median_of(voters, weights[voters]) if aside else anchor

    shares, distances, centre = weights[voters], anchor.distances.numpy(), anchor.estimate.numpy()
    past, spread = Records([records[row] for row in voters]), upper_median(distances, shares)
    coefficients = np.zeros(len(points))
    coefficients[voters] = anchor.coefficients.numpy()
    if spread > 0:
        copies = _copies(points[voters] - centre, spread, shares)
        # Copies pull the median their way, from where all the others would seem to move together.
        fair = median_of(voters, shares / copies.sum(1)).estimate.numpy() if copies.sum() > len(voters) else centre
        offsets = points[voters] - fair
        offsets = offsets if upper_median(np.linalg.norm(offsets, axis=1), shares) > 0 else points[voters] - centre
        now = _true(_along(updates[voters], points[-1]), unit)
        now = np.where(abs(now - past.along) <= _ROUNDING * lengths[voters], past.along, now)
        verdicts = weigh(past, offsets, copies, now, shares, _in_units(usual_length(reputation._lengths), unit))
        votes = shares * Records(verdicts.records).trust
        if votes.any():
            # Distrusted clients near the median would otherwise make the spread look small.
            trusted = upper_median(distances, shares * past.trust) if (shares * past.trust).any() else 0
            reach = min(_REACH * max(spread, trusted), WIDEST_REACH * spread)
            kept = votes / votes.sum() * (reach / np.maximum(distances, reach))
            coefficients[voters] = kept + max(1 - kept.sum(), 0) * coefficients[voters]
    else:
        verdicts = Verdicts([records[row] for row in voters], far_clients(distances, shares))

    result = coefficients @ points
    learnt = {int(row): fade(records[row]) for row in present[list(aside)]} | dict(
        zip(voters.tolist(), verdicts.records, strict=True)
    )
    along = _true(_along(updates, result - points[-2]), unit).tolist()
    trust = [record.trust for record in records]
    for row, record in learnt.items():
        trust[row] = record.trust if row in voters else 0.0
    suspects = {int(present[row]): reason for row, reason in aside.items()}
    suspects |= {int(voters[row]): reason for row, reason in verdicts.suspects.items()}
    lesson = Lesson(
        {ids[row]: record._replace(along=along[row]) for row, record in learnt.items()}, upper_median(lengths, weights)
    )
    outcome = anchor._replace(
        coefficients=torch.from_numpy(coefficients), distances=torch.from_numpy(np.linalg.norm(points - result, axis=1))
    )
    return Judgement(outcome, trust, suspects, lesson)


def _copies(offsets: np.ndarray, spread: float, weights: np.ndarray) -> np.ndarray:
    """Which pairs are equal. A group with half of the weight is no minority's trick, and is left alone."""
    products = offsets @ offsets.T
    squares = products.diagonal()
    # Far out, the products' rounding hides small distances, so the limit grows with it.
    limit = (_SAME * spread) ** 2 + 1e-12 * np.minimum(squares, squares[:, None])
    equal = squares + squares[:, None] - 2 * products <= limit
    minority = equal @ weights < weights.sum() / 2
    return (equal & minority & minority[:, None]) | np.eye(len(weights), dtype=bool)


def _plausible(points: np.ndarray, weights: np.ndarray, anchor: Median) -> np.ndarray:
    """Those that are no copies and lie within reach of the median, or anywhere if most clients sent one update."""
    distances = anchor.distances.numpy()
    spread = upper_median(distances, weights)
    if spread == 0:
        return distances > 0
    return (distances <= WIDEST_REACH * spread) & (_copies(points - anchor.estimate.numpy(), 0, weights).sum(1) == 1)


def _along(updates: np.ndarray, step: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(step)
    return updates @ (step / length) if length else np.full(len(updates), np.nan)


def _true(lengths: np.ndarray, unit: int) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.ldexp(lengths, unit).clip(-1e300, 1e300)


def _in_units(length: float, unit: int) -> float:
    """Never 0, so that it can divide."""
    return max(float(_true(np.array(length), -unit)), 1e-100)
