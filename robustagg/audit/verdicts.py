"""Judge each node by its history. Only the rounds since its latest pardon count, and no single round condemns it.

A node is *flagged* in a round if it was a suspect, or its update was rejected.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from robustagg.audit.history import BANNED, DIFFERS, HELD_BACK, IDLE, NO_REPLY, OK, REJECTED, SUSPECT, Node
from robustagg.audit.performance import LOSS_HAS_RISEN, Lag
from robustagg.text import counted, printable

Verdict = Literal[
    "misbehaves",
    "misbehaved",
    "held-back",
    "low-influence",
    "poor-metrics",
    "differs",
    "silent",
    "unclear",
    "idle",
    "banned",
    "vouched",
    "fine",
]


class Wording(NamedTuple):
    """How the audit presents a verdict.

    Attributes:
        label: The verdict in the table.
        of_one: What the headline says of one such node. If this is empty, such nodes need no attention.
        of_several: What it says of several.
        if_watching: What stands for all three in a run that enforces nothing, if they would be untrue there.
    """

    label: str
    of_one: str = ""
    of_several: str = ""
    if_watching: str = ""

    @property
    def needs_attention(self) -> bool:
        return bool(self.of_one)

    def for_run(self, is_watching: bool) -> "Wording":
        if is_watching and self.if_watching:
            return Wording(self.if_watching, self.if_watching, self.if_watching)
        return self


VERDICTS: dict[Verdict, Wording] = {
    "misbehaves": Wording("misbehaves", "misbehaves", "misbehave"),
    "misbehaved": Wording("misbehaved earlier", "misbehaved earlier", "misbehaved earlier"),
    "held-back": Wording("held back", "is held back", "are held back", if_watching="would be held back"),
    "low-influence": Wording(
        "counts for little", "counts for little", "count for little", if_watching="would count for little"
    ),
    "poor-metrics": Wording("poor metrics", "reports poor metrics", "report poor metrics"),
    "differs": Wording("differs", "differs", "differ"),
    "silent": Wording("silent", "does not reply", "do not reply"),
    "unclear": Wording("too early to say"),
    "idle": Wording("idle"),
    "banned": Wording("banned"),
    "vouched": Wording("vouched"),
    "fine": Wording("fine"),
}
"""Every verdict, the most urgent first. The page explains each in assets/page.js, and colours it in page.css."""

# Something is *ongoing* if it happened in this many of the latest rounds.
_LATEST_ROUNDS = 5
_ENOUGH_OF_LATEST = 3
# It happened *often* if it did so in this many rounds, which are also this fraction of all.
_OFTEN_ROUNDS = 5
_OFTEN_FRACTION = 0.25
# So many rounds in a row are no accident, however long the run. So many clean ones show that it has stopped.
_STREAK_ROUNDS = 10

_SILENT_ROUNDS = 3
_INFLUENCE_ROUNDS = 10  # A node's influence is reported as the mean of so many rounds.
_LOW_INFLUENCE = 0.5  # Of a fair share.
_NEARLY_FULL_INFLUENCE = np.float32(0.9)  # As precise as the series, so that exactly 90% is not less than this.
_MAX_REASON_LENGTH = 300


@dataclass(frozen=True)
class Finding:
    """What the audit concludes about one node.

    Attributes:
        node: The node's history.
        verdict: A key of `VERDICTS`.
        evidence: What the verdict rests on, such as "flagged in 3 of 4 rounds".
        reason: The server's commonest reason in the rounds behind the verdict, or "".
        rounds_answered: In how many rounds it sent an update.
        rounds_flagged: In how many of those it was flagged.
        influence: Its mean influence lately, where 1 is its fair share, if that is known.
        trust: Its latest trust, if it has any.
        progress: Its latest implied progress, where 1 is the typical node's, if that is known.
        remark: Sentences on what its own metrics add to the verdict, or "".
    """

    node: Node
    verdict: Verdict
    evidence: str
    reason: str
    rounds_answered: int
    rounds_flagged: int
    influence: float | None
    trust: float | None
    progress: float | None
    remark: str = ""

    @property
    def needs_attention(self) -> bool:
        """Whether the operator should look into this node."""
        return VERDICTS[self.verdict].needs_attention

    def sort_key(self) -> tuple[int, float, str]:
        """Return a key that puts the most urgent verdicts first, and within each the nodes that were flagged most."""
        rank = list(VERDICTS).index(self.verdict)
        fraction_flagged = self.rounds_flagged / max(self.rounds_answered, 1)
        return rank, -fraction_flagged, self.node.name


class _Record:
    """A node's rounds since its latest pardon, in the forms that the rules ask about."""

    def __init__(self, node: Node) -> None:
        self.was_pardoned = bool(node.pardon_round)
        self.reasons = node.reasons
        self.series = node.series_since_pardon()

        asked = self.series.select(~np.isin(self.series.status, (IDLE, BANNED)))
        self.no_reply = asked.status == NO_REPLY  # For each round in which the node was asked.

        self.answered = asked.select(~self.no_reply)
        self.flagged = np.isin(self.answered.status, (REJECTED, SUSPECT))  # For each round that it answered.
        self.differed = self.answered.status == DIFFERS  # Likewise.
        self.held_back = self.answered.status == HELD_BACK  # Likewise.
        self.distrusted = self.flagged | self.held_back  # Likewise.
        self.influence = _known(self.series.influence)[-_INFLUENCE_ROUNDS:]


def judge(node: Node, override: str | None, lag: Lag | None, model_may_be_damaged: bool) -> Finding:
    """Give a node its verdict, with the evidence and the figures behind it.

    Args:
        node: The node's history.
        override: "ban" or "vouch", if the operator has decided so.
        lag: How its main metric lags behind the others', if it does or did.
        model_may_be_damaged: Whether some node is in doubt, and nothing stops it.
    """
    record = _Record(node)
    verdict = _choose_verdict(record, override, lag, model_may_be_damaged)
    influence = _recent_influence(record, verdict)
    statuses = _statuses_that_explain(verdict, record, influence)
    return Finding(
        node=node,
        verdict=verdict,
        evidence=_describe_evidence(verdict, record),
        reason=_commonest_reason(node, statuses),
        rounds_answered=len(record.flagged),
        rounds_flagged=int(record.flagged.sum()),
        influence=influence,
        trust=_latest(record.series.trust),
        progress=_latest(record.series.progress),
    )


def _happens_often(happened: np.ndarray) -> bool:
    """Return whether something happened in a large part of the rounds, or in a long streak of them.

    Args:
        happened: A boolean for each round, the oldest first.
    """
    if happened.sum() >= max(_OFTEN_ROUNDS, _OFTEN_FRACTION * len(happened)):
        return True
    streak = np.ones(_STREAK_ROUNDS, dtype=bool)
    return streak.tobytes() in happened.tobytes()  # A boolean takes one byte, so this finds a run of them.


def _choose_verdict(record: _Record, override: str | None, lag: Lag | None, model_may_be_damaged: bool) -> Verdict:
    """Return the first verdict whose rule applies."""
    if override == "ban":
        return "banned"
    if _is_ongoing(record.flagged) or _is_held_back_with_rising_loss(record):
        return "misbehaves"
    if _is_held_back(record):
        return "held-back"
    is_silent = _in_all_latest(record.no_reply, _SILENT_ROUNDS)
    if override == "vouch":
        return "silent" if is_silent else "vouched"
    if _happens_often(record.flagged):
        return "misbehaved"
    if is_silent:
        return "silent"
    if len(record.influence) >= _ENOUGH_OF_LATEST and record.influence.mean() < _LOW_INFLUENCE:
        return "low-influence"
    if lag is not None and lag.is_serious(model_may_be_damaged):
        return "poor-metrics"
    if lag is not None or _is_ongoing(record.differed):
        return "differs"
    if _is_idle(record):
        return "idle"
    if _is_in_doubt_just_now(record):
        return "unclear"
    return "fine"


def _is_held_back_with_rising_loss(record: _Record) -> bool:
    """Return whether a node has been held back for long, and its updates imply that its loss has risen.

    The sign-flip test needs a model that moves, so where the steps are small a reverser may only ever be held back.
    Time alone does not tell it from an honest node with unusual data, which can be held back for just as long.
    """
    progress = _latest(record.series.progress)
    if progress is None or progress >= LOSS_HAS_RISEN:
        return False
    return _is_held_back(record) and bool(record.distrusted[-_STREAK_ROUNDS:].sum() >= _OFTEN_ROUNDS)


def _is_held_back(record: _Record) -> bool:
    """A node near the threshold is a suspect in some rounds and held back in others, so the two count together."""
    return _in_any_latest(record.held_back, _LATEST_ROUNDS) and _is_ongoing(record.distrusted)


def _is_idle(record: _Record) -> bool:
    # The trail gives a reason for a node that was idle, and none for one that was only asked to evaluate.
    has_been_idle = any(status == IDLE for status, _ in record.reasons)
    return has_been_idle and _in_all_latest(record.series.status == IDLE, _SILENT_ROUNDS)


def _is_in_doubt_just_now(record: _Record) -> bool:
    if _in_any_latest(record.distrusted, 1) or _in_any_latest(record.no_reply, 1):
        return True
    if len(record.influence) == 0:
        return True
    return bool(min(record.influence[-1], record.influence.mean()) < _LOW_INFLUENCE)


def _is_ongoing(happened: np.ndarray) -> bool:
    """Return whether something happened in most of the latest rounds, or happens often and has not stopped."""
    if happened[-_LATEST_ROUNDS:].sum() >= _ENOUGH_OF_LATEST:
        return True
    return _happens_often(happened) and _in_any_latest(happened, _STREAK_ROUNDS)


def _in_any_latest(happened: np.ndarray, rounds: int) -> bool:
    return bool(happened[-rounds:].any())


def _in_all_latest(happened: np.ndarray, rounds: int) -> bool:
    return len(happened) >= rounds and bool(happened[-rounds:].all())


def _describe_evidence(verdict: Verdict, record: _Record) -> str:
    since = ""
    if record.was_pardoned:
        since = " since its pardon"
    rounds = record.answered.round

    if verdict in ("differs", "poor-metrics") and record.differed.any():
        stood_apart = f"stood apart in {_describe_frequency(record.differed, rounds, since)}"
        if record.held_back.any():
            return f"{stood_apart}; {_describe_flags(record, since)}"
        return stood_apart
    if verdict == "idle":
        return "has not trained lately"
    if verdict == "unclear" and len(record.influence) == 0:
        return f"has had no part in the model yet{since}"
    if verdict == "silent":
        if len(rounds) == 0:
            return f"has never replied{since}"
        return f"last replied in round {rounds[-1]:,.0f}"
    if verdict == "misbehaves" and _is_ongoing(record.flagged):
        return f"flagged in {_describe_frequency(record.flagged, rounds, since)}"
    if verdict == "misbehaves":
        return f"{_describe_flags(record, since)}, and its updates imply that its loss has risen"
    return _describe_flags(record, since)


def _describe_flags(record: _Record, since: str) -> str:
    """Say how often a node was flagged or held back. That cost it influence, even if it is trusted again."""
    rounds = record.answered.round
    if record.held_back.any():
        return f"held back or flagged in {_describe_frequency(record.distrusted, rounds, since)}"
    if record.flagged.any():
        return f"flagged in {_describe_frequency(record.flagged, rounds, since)}"
    return f"never flagged{since}"


def _describe_frequency(happened: np.ndarray, rounds: np.ndarray, since: str) -> str:
    """Say, for example, "3 of 9 rounds, last in round 7". It must have happened at least once."""
    text = f"{happened.sum():,} of {counted(len(happened), 'round')}{since}"
    if not happened.all():
        last_round = rounds[happened][-1]
        text += f", last in round {last_round:,.0f}"
    return text


def _statuses_that_explain(verdict: Verdict, record: _Record, influence: float | None) -> tuple[int, ...]:
    """Return the statuses of the rounds whose reasons can explain the verdict."""
    if verdict == "misbehaves" and not record.flagged.any():
        return (HELD_BACK,)
    if verdict in ("misbehaves", "misbehaved", "banned"):
        return (REJECTED, SUSPECT)
    if verdict == "unclear" and _in_any_latest(record.flagged, 1):
        return (REJECTED, SUSPECT)
    if verdict == "silent" or (verdict == "unclear" and _in_any_latest(record.no_reply, 1)):
        return (NO_REPLY,)
    if verdict == "held-back" or (verdict == "unclear" and _in_any_latest(record.held_back, 1)):
        return (HELD_BACK,)
    if verdict in ("differs", "poor-metrics"):
        return (DIFFERS,)
    if verdict in ("low-influence", "unclear"):
        return (OK, DIFFERS, HELD_BACK, REJECTED, SUSPECT)
    if verdict == "idle":
        return (IDLE,)
    if verdict == "fine" and influence is not None and influence < _NEARLY_FULL_INFLUENCE:
        return (OK, DIFFERS)  # It is clearly short of its share, and the operator will ask why.
    return ()


def _commonest_reason(node: Node, statuses: tuple[int, ...]) -> str:
    reasons = [reason for (status, _), reason in node.reasons.items() if status in statuses]
    if not reasons:
        return ""
    commonest = max(reasons, key=lambda reason: (reason.count, reason.last_round))
    return printable(commonest.text, _MAX_REASON_LENGTH)


def _recent_influence(record: _Record, verdict: Verdict) -> float | None:
    if verdict in ("banned", "silent"):
        return 0.0
    if len(record.influence) == 0:
        return None
    return float(record.influence.mean())


def _latest(values: np.ndarray) -> float | None:
    known = _known(values)
    if len(known) == 0:
        return None
    return float(known[-1])


def _known(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]
