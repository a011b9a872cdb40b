"""How one round changes each client's record, and the trust that follows.

The constants were tuned on Fashion-MNIST, on other seeds than docs/defences.md reports.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustagg.defences.reputation.memory import Record
from robustagg.defences.suspects import too_far
from robustagg.solver.cloud import upper_median, upper_quantile

_MEMORY = 0.8
_RESPONSE_MEMORY = 0.9
_NEAR_COPIES = (0.9, 0.98)
"""Squared cosines from which two clients begin to count as one, and fully do."""
_COMPANY_POWER = 1.5
_TOO_FAR = (2.5, 3.5)
_WIDEST_SPREAD = 0.8
"""That distances are judged by, as a share of the usual length of an update."""
_FURTHEST = 12.0
_PROBATION = 10
_ALLOWANCE_RATE = 0.1
_LARGEST_ALLOWANCE = 4.0
_REVERSED = (-0.25, 0.25)
_SUSPECT_RESPONSE = 0.6
_LEAST_RESPONSE_FACTOR = 0.02
_TELLING_SHARE = 0.4


class Records:
    """Several clients' records, as one array per field."""

    def __init__(self, records: Sequence[Record]) -> None:
        columns = np.array(records, dtype=float).reshape(-1, len(Record._fields)).T
        self.rounds, self.distance, self.allowance, self.company, self.copies = columns[:5]
        self.response, self.trust, self.along, self.last_round = columns[5:]


class Verdicts(NamedTuple):
    records: list[Record]
    suspects: dict[int, str]


def weigh(
    past: Records, offsets: np.ndarray, copies: np.ndarray, along: np.ndarray, weights: np.ndarray, usual: float
) -> Verdicts:
    """Give each client its new record, and name the suspects.

    Args:
        offsets: From a median.
        copies: Which pairs are equal.
        along: Each update's coordinate on the model's last step.
        usual: How long the updates of recent rounds were, in the offsets' unit.
    """
    lengths = np.linalg.norm(offsets, axis=1)
    spread = upper_median(lengths, weights)
    # Where half of a sampled round is faulty, they set its spread. If all updates have grown, so has the quartile.
    yardstick = max(min(spread, _WIDEST_SPREAD * usual), upper_quantile(lengths, weights, 0.25))
    ratios = lengths / spread
    near_copies, company = _company(offsets / np.maximum(lengths, 1e-300)[:, None], copies)
    # Honest clients with rare data lie far out too, but seldom several of them in one direction.
    reach = lengths / yardstick * company**_COMPANY_POWER
    excess = np.minimum(reach / past.allowance, _FURTHEST)
    distance, company = _running_mean(past, past.distance, excess), _running_mean(past, past.company, company)
    nearness = _fall(distance, *_TOO_FAR) * _fall(excess, _FURTHEST / 2, _FURTHEST)
    # A client whose data the model fits ever less well drifts outwards. Shutting it out would only drive it further.
    earned = _ALLOWANCE_RATE * nearness * (past.rounds >= _PROBATION)
    allowance = past.allowance + earned * (reach.clip(1, _LARGEST_ALLOWANCE) - past.allowance)
    response, equals = _response(past, along, weights), copies.sum(1)
    trust = nearness * np.maximum(_fall(response, *_REVERSED), _LEAST_RESPONSE_FACTOR)
    # Copying counts for longer only against a client that was away, or attackers could hold down many victims in turn.
    copied = np.where(np.isnan(past.along), np.maximum(equals, _running_mean(past, past.copies, equals)), equals)
    trust /= np.maximum(near_copies, copied) * copied * np.maximum(company, 1)

    suspects = {}
    for row in np.flatnonzero((nearness < 0.25) | (response > _SUSPECT_RESPONSE) | (equals > 1)):
        if nearness[row] < 0.25 and ratios[row] >= _TOO_FAR[1]:
            suspects[int(row)] = too_far(ratios[row])
        elif equals[row] > 1:
            suspects[int(row)] = (
                f"sends the same update as {equals[row] - 1} other client(s); one of them may be honest"
            )
        elif response[row] > _SUSPECT_RESPONSE:
            suspects[int(row)] = "keeps answering the model's steps the wrong way round, as if it reversed its updates"
        else:
            suspects[int(row)] = "has lately been far from the median" + ", together with others" * bool(
                company[row] > 1.2
            )
    rows = np.column_stack([past.rounds + 1, distance, allowance, company, copied, response, trust])
    return Verdicts([Record(*row) for row in rows.tolist()], suspects)


def fade(record: Record) -> Record:
    """A client that could not be judged moves towards a newcomer, so that no majority stays shut out."""
    distance, trust = (_MEMORY * value + 1 - _MEMORY for value in (record.distance, record.trust))
    return record._replace(distance=distance, trust=trust, response=_RESPONSE_MEMORY * record.response)


def _company(directions: np.ndarray, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many near-copies each client has, itself included, and how much other company over the typical amount."""
    alike = np.maximum(np.maximum(directions @ directions.T, 0) ** 2, copies)
    near_copies = (1 - _fall(alike, *_NEAR_COPIES)).sum(1)
    # Near-copies count once, or an attacker could make an honest client look far out by copying it.
    company = alike @ (1 / near_copies)
    return near_copies, company / upper_median(company, np.ones_like(company))


def _response(past: Records, along: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """An honest update changes against the model's step, since the client's loss curves upward."""
    signs = np.sign(along - past.along)
    known = ~np.isnan(signs)
    votes = weights * past.trust * known
    right, wrong = votes @ (signs < 0), votes @ (signs > 0)
    # Where too few show that, as while momentum builds up or when whole models come without origin, it tells nothing.
    if not right > _TELLING_SHARE * votes.sum():
        return past.response
    # A client that reverses its updates answers rightly half of the time once its loss is high, and would be forgiven.
    # So while it is in doubt, a wrong answer counts up to double, where such answers are rare.
    penalty = 2 if right >= 4 * wrong else max(right / (2 * wrong), 1)
    signs = np.where((signs > 0) & (past.response > _REVERSED[0]), penalty, signs)
    response = np.minimum(_RESPONSE_MEMORY * past.response + (1 - _RESPONSE_MEMORY) * signs, 1)
    return np.where(known, response, past.response)


def _running_mean(past: Records, before: np.ndarray, now: np.ndarray) -> np.ndarray:
    return np.where(past.rounds > 0, _MEMORY * before + (1 - _MEMORY) * now, now)


def _fall(values: np.ndarray, start: float, end: float) -> np.ndarray:
    """1 up to `start`, and 0 from `end`."""
    return ((end - values) / (end - start)).clip(0, 1)
