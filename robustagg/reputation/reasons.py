"""Say in plain words why a client counted for less than its share, and whether that makes it a suspect.

Each reason completes a sentence that begins with "it", for the client.
"""

from typing import Literal, NamedTuple

import numpy as np

from robustagg.defences.suspects import NEARLY_ALL, too_far
from robustagg.reputation.features import RoundFeatures
from robustagg.reputation.statistics import Records
from robustagg.reputation.weights import ORDINARY, Factors, Trust
from robustagg.solver.medians import upper_median

RoundStatus = Literal["suspect", "held back", "differs", "ok"]

SUSPECT_PROBABILITY = 0.02
"""A client is a suspect once the sign-flip test gives it less than this chance of not reversing."""
_SUSPECT_RADIUS_FACTOR = 0.5
_SHUT_OUT = 0.1
_HELD_BACK = 0.5
"""Of the typical client's trust."""

_REVERSES = "sends updates that change the wrong way round when the model moves, as reversed updates and noise do"
_LOSS_HAS_RISEN = "sends updates that imply that its loss has risen, while the others' fell"
_LOSS_FALLS_WITHOUT_END = (
    "sends updates that imply a far larger fall in its loss than the others', as a steady push in one direction does"
)


class RoundVerdict(NamedTuple):
    """What the rule makes of one client in one round.

    Attributes:
        status: A "suspect" has clear evidence against it. A client that is "held back" has at most half of the
            typical trust, on evidence that an honest client can give too. One that "differs" lies far from the median,
            but keeps its weight. Any other is "ok".
        reason: The main cause.
    """

    status: RoundStatus
    reason: str


class Evidence(NamedTuple):
    """All that the verdicts rest on, with one number for each client in each array."""

    features: RoundFeatures
    records: Records
    gap: np.ndarray
    factors: Factors
    trust: Trust
    influence: np.ndarray
    n_copies: np.ndarray
    is_vouched: np.ndarray


def give_verdicts(evidence: Evidence) -> dict[int, RoundVerdict]:
    """Return a verdict, by position, for each client that is a suspect, differs, or got less than its share."""
    features = evidence.features
    trust = evidence.trust.total
    typical_trust = upper_median(trust, features.weights)
    is_held_back = trust <= _HELD_BACK * typical_trust
    differs = np.minimum(evidence.records.distance, features.distances / features.spread) > ORDINARY
    got_less = evidence.influence < NEARLY_ALL * features.weights
    suspects = _find_suspects(evidence)

    verdicts = {position: RoundVerdict("suspect", reason) for position, reason in suspects.items()}
    causes = _main_causes(evidence)
    for position in np.flatnonzero(is_held_back | differs | got_less).tolist():
        if position in suspects:
            continue
        if is_held_back[position]:
            verdicts[position] = RoundVerdict("held back", _describe(causes[position], evidence, position))
        elif differs[position]:
            verdicts[position] = RoundVerdict("differs", f"differs from the others: it {_distance(evidence, position)}")
        else:
            verdicts[position] = RoundVerdict("ok", _describe(causes[position], evidence, position))
    return verdicts


def _find_suspects(evidence: Evidence) -> dict[int, str]:
    """Return the suspects' reasons, by position. Where several apply, the last one here stands."""
    factors = evidence.factors

    def among_unvouched(marks: np.ndarray) -> list[int]:
        return np.flatnonzero(marks & ~evidence.is_vouched).tolist()

    reasons = {}
    for position in among_unvouched(factors.strict < _SHUT_OUT):
        reasons[position] = "has stayed far from the median, and strict reputation shuts it out"
    for position in among_unvouched(factors.extra_progress == 0):
        reasons[position] = _LOSS_HAS_RISEN if evidence.gap[position] < 0 else _LOSS_FALLS_WITHOUT_END
    for position in np.flatnonzero(factors.sign_flip < SUSPECT_PROBABILITY).tolist():
        reasons[position] = _REVERSES
    for position in among_unvouched(factors.radius < _SUSPECT_RADIUS_FACTOR):
        if evidence.features.distances[position] > ORDINARY * evidence.features.spread:
            reasons[position] = _distance(evidence, position)
    return reasons


def _main_causes(evidence: Evidence) -> list[str]:
    """Return the name of the factor that cost each client most, compared with the others."""
    factors = evidence.factors
    trust = evidence.trust
    clipping = evidence.features.clipping_factors(evidence.features.spread)
    has_extra = trust.extra.any()
    excusable = {
        "consensus": factors.consensus,
        "copies": factors.copies,
        "progress": factors.extra_progress if has_extra else factors.core_progress,
        "reference": factors.reference / factors.reference.mean(),
        "distance": factors.radius if has_extra else factors.strict * clipping,
    }
    by_cause = {
        "none": np.full(len(clipping), NEARLY_ALL),
        "sign flip": factors.sign_flip / factors.sign_flip.max(),
    }
    for cause, factor in excusable.items():
        by_cause[cause] = np.where(evidence.is_vouched, 1, factor)
    names = list(by_cause)
    return [names[smallest] for smallest in np.argmin(list(by_cause.values()), axis=0).tolist()]


def _describe(cause: str, evidence: Evidence, position: int) -> str:
    match cause:
        case "sign flip" if evidence.records.flip_log_odds[position] <= 0:
            return "is new, or has lately sent an update that changed the wrong way round, and is still earning trust"
        case "sign flip":
            return "has lately sent several updates that changed the wrong way round when the model moved"
        case "consensus":
            return "pulls against the direction that most clients share, and has yet to show that it does not reverse"
        case "copies":
            others = evidence.n_copies[position] - 1
            return f"sends the same update as {others} other client(s), so they share one weight; one may be honest"
        case "progress" if evidence.gap[position] < 0:
            return "sends updates that imply that its loss has not fallen as the others' has"
        case "progress":
            return "sends updates that imply a larger fall in its loss than the others'"
        case "reference":
            return "helps less than the others, going by the server's own examples"
        case "distance":
            return f"{_distance(evidence, position)}, so its update is shortened"
    return "counts for a little less than its share, to keep the result near the median"


def _distance(evidence: Evidence, position: int) -> str:
    return too_far(evidence.features.distances[position] / evidence.features.spread)
