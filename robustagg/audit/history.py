"""Read the trail, which goes round by round, into a history for each node.

It takes one pass, and keeps only a few numbers for each node and round, so that a long trail fits in memory.
"""

import math
import re
from array import array
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from robustagg.audit import site_metrics, trail
from robustagg.audit.decisions import read_details
from robustagg.errors import quote
from robustagg.inputs.reference import WITHOUT_REFERENCE

STATUSES = ("idle", "ok", "no reply", "banned", "differs", "held back", "rejected", "suspect")
"""What the trail can say of a node in a round, the least serious first. A status's code is its index here."""
IDLE, OK, NO_REPLY, BANNED, DIFFERS, HELD_BACK, REJECTED, SUSPECT = range(len(STATUSES))
_STATUS_CODES = {status: code for code, status in enumerate(STATUSES)} | {"not sampled": IDLE}

_MAX_REASONS_PER_NODE = 12
_MAX_METRICS_PER_NODE = 2 * site_metrics.MOST_PER_STAGE
_MAX_NOTES = 100
_MAX_PROGRESS_GAP = 10
_NOT_USED = "was not used: "
_NUMBER = re.compile(r"\d[\d.,e+-]*")


class Series(NamedTuple):
    """A node's numbers over the rounds that list it, the oldest first.

    Each is a float32 array of shape (rounds,), with NaN for what is not known. To keep another number, add a field
    here, and its value in `History._add_entry`.

    Attributes:
        round: The round's number in the trail.
        status: The code of the node's status.
        influence: Its weight in the aggregate, where 1 is its fair share: what plain averaging would give it.
        trust: Its trust, from 0 to 1.
        progress: The fall in its loss that its updates imply. 1 is the typical node's, and about 0 is none at all.
    """

    round: np.ndarray
    status: np.ndarray
    influence: np.ndarray
    trust: np.ndarray
    progress: np.ndarray

    def select(self, mask: np.ndarray) -> "Series":
        """Return only the rounds in which a boolean mask is true."""
        return Series(*(values[mask] for values in self))


class Curve(NamedTuple):
    """A metric's values, with the rounds in which they were reported, the oldest first. Both have shape (reports,)."""

    rounds: np.ndarray
    values: np.ndarray


@dataclass(slots=True)
class Message:
    """A reason or a note that the trail gives in one round or in several.

    Attributes:
        text: Its latest wording.
        first_round: The first round that gave it.
        last_round: The last one.
        count: How many rounds gave it.
    """

    text: str
    first_round: int
    last_round: int
    count: int = 1

    def when(self) -> str:
        """Say which rounds gave the message, such as "rounds 3 to 7"."""
        if self.first_round == self.last_round:
            return f"round {self.last_round:,}"
        rounds = f"rounds {self.first_round:,} to {self.last_round:,}"
        if self.count == self.last_round - self.first_round + 1:
            return rounds
        return f"{self.count:,} of the {rounds}"


class AppliedDecision(NamedTuple):
    """A ban, vouching or pardon, with the round in which the server applied it. The rest is as in `Decision`."""

    round: int
    action: str
    name: str
    id: str | None = None
    time: str | None = None
    user: str | None = None
    reason: str | None = None


@dataclass(slots=True)
class Node:
    """One node's history.

    Attributes:
        name: What the trail calls it.
        id: The framework's latest id for it, if it goes by a name.
        pardon_round: The round in which its latest pardon was applied, or 0.
        reasons: The reasons that the trail has given for its statuses since then, the latest last. A key is a
            status's code, and the reason's text without its numbers.
        numbers: The fields of `Series`, one round after another. A list of floats would take eight times the memory.
        metrics: For each metric that it reported: a round's number, its value then, the next such round, and so on.
    """

    name: str
    id: str | None = None
    pardon_round: int = 0
    reasons: dict[tuple[int, str], Message] = field(default_factory=dict)
    numbers: array = field(default_factory=lambda: array("f"))
    metrics: dict[str, array] = field(default_factory=dict)

    def curve(self, metric: str) -> Curve:
        """Return what it reported of a metric, which may be nothing."""
        pairs = np.array(self.metrics.get(metric, ()), dtype=float).reshape(-1, 2)
        return Curve(*pairs.T)

    def latest(self, metric: str) -> float | None:
        """Return the last value that it reported of a metric, if any."""
        if metric not in self.metrics:
            return None
        return self.metrics[metric][-1]

    def series(self) -> Series:
        """Return its numbers over the whole trail."""
        by_round = np.array(self.numbers).reshape(-1, len(Series._fields))
        return Series(*by_round.T)

    def series_since_pardon(self) -> Series:
        """Return its numbers since its latest pardon, or all of them if it has had none."""
        series = self.series()
        return series.select(series.round >= self.pardon_round)


@dataclass
class History:
    """What a trail holds, arranged by node.

    Attributes:
        nodes: Every node, by name.
        names_by_id: The latest name of each id.
        rounds: The number of every round.
        kept_rounds: The numbers of the rounds that kept the previous model.
        gaps: The numbers of each stretch of rounds that were not written.
        kept_reasons: Why they did, the latest last. A key is the text without its numbers.
        watched_rounds: The numbers of the rounds in which nothing was enforced.
        rounds_without_reference: The numbers of the rounds in which the reference failed.
        decisions: The decisions that the server has applied, the oldest first.
        notes: The server's notes by their text, the latest last.
        overrides: "ban" or "vouch", by the node's name, as of the latest round.
        reputation: "default", "strict", or None for a run without reputation, as of the latest round.
        time: When the latest round was written, in ISO 8601.
    """

    nodes: dict[str, Node] = field(default_factory=dict)
    names_by_id: dict[str, str] = field(default_factory=dict)
    rounds: list[int] = field(default_factory=list)
    kept_rounds: list[int] = field(default_factory=list)
    gaps: list[range] = field(default_factory=list)
    kept_reasons: dict[str, Message] = field(default_factory=dict)
    watched_rounds: list[int] = field(default_factory=list)
    rounds_without_reference: list[int] = field(default_factory=list)
    decisions: list[AppliedDecision] = field(default_factory=list)
    notes: dict[str, Message] = field(default_factory=dict)
    overrides: dict[str, str] = field(default_factory=dict)
    reputation: str | None = None
    time: str = ""

    @property
    def is_watching(self) -> bool:
        """Whether nothing was enforced in the latest round."""
        return self.watched_rounds[-1:] == self.rounds[-1:]

    def add_round(self, line: dict[str, Any]) -> None:
        """Add the trail's next line."""
        round_number = line["round"]
        self.rounds.append(round_number)
        if line.get("gap"):
            self.gaps.append(range(round_number - line["gap"], round_number))
        self.overrides = dict(line.get("standing") or {})
        self.reputation = line.get("reputation")
        self.time = str(line.get("time", ""))
        self._add_notes(line.get("notes") or [], round_number)
        self._add_decisions(line.get("decisions") or [], round_number)

        entries = line["nodes"]
        model_kept = not any(entry.get("influence") for entry in entries)
        if model_kept:
            self.kept_rounds.append(round_number)
            why = _why_kept(line)
            _count_message(self.kept_reasons, _without_numbers(why), why, round_number, _MAX_NOTES)
        if line.get("enforced") is False:
            self.watched_rounds.append(round_number)
        for entry in entries:
            self._add_entry(entry, round_number, model_kept)

    def _add_notes(self, notes: list[str], round_number: int) -> None:
        distinct_notes = dict.fromkeys(map(str, notes))
        for note in distinct_notes:
            key = note
            if note.startswith(WITHOUT_REFERENCE):
                key = _without_numbers(note)  # The user's error may well quote the round.
                self.rounds_without_reference.append(round_number)
            _count_message(self.notes, key, note, round_number, _MAX_NOTES)

    def _add_decisions(self, decisions: list[dict[str, str]], round_number: int) -> None:
        for stored in decisions:
            decision = AppliedDecision(
                round_number, str(stored["action"]), str(stored["name"]), stored.get("id"), **read_details(stored)
            )
            self.decisions.append(decision)
            if decision.action == "pardon" and decision.name in self.nodes:
                node = self.nodes[decision.name]
                node.pardon_round = round_number
                node.reasons.clear()

    def _add_entry(self, entry: dict[str, Any], round_number: int, model_kept: bool) -> None:
        node = self._find_or_add_node(entry["name"])
        status = _STATUS_CODES[entry["status"]]
        if entry.get("node") is not None:
            self._set_id(node, str(entry["node"]))

        influence = math.nan
        if not model_kept:
            influence = _influence_in_fair_shares(entry, status)
        trust = math.nan
        if entry.get("trust") is not None:
            trust = entry["trust"]
        progress = math.nan
        if entry.get("progress_gap") is not None:
            progress = 1 + max(-_MAX_PROGRESS_GAP, min(entry["progress_gap"], _MAX_PROGRESS_GAP))
        # In the order of the fields of Series.
        node.numbers.extend((round_number, status, influence, trust, progress))
        _add_metrics(node, entry.get("metrics") or {}, round_number)

        reason = entry.get("reason")
        if reason:
            key = (status, _without_numbers(reason))
            _count_message(node.reasons, key, reason, round_number, _MAX_REASONS_PER_NODE)

    def _find_or_add_node(self, name: str) -> Node:
        if name in self.nodes:
            return self.nodes[name]
        node = Node(str(name))
        return self.nodes.setdefault(node.name, node)

    def _set_id(self, node: Node, node_id: str) -> None:
        """Record a node's id. If the node was listed under that id before it had a name, move those rounds to it."""
        unnamed = self.nodes.get(node_id)
        # A name that has rounds already inherits none, or a node could pass its bad record on by taking that name.
        is_new_name = not node.numbers and node.name != node_id
        if is_new_name and unnamed is not None and unnamed.id is None:
            node.numbers = unnamed.numbers
            node.metrics = unnamed.metrics
            node.reasons = unnamed.reasons
            node.pardon_round = unnamed.pardon_round
            del self.nodes[node_id]
        node.id = node_id
        self.names_by_id[node_id] = node.name


def read_history(folder: Path) -> History:
    """Read the trail in an audit's folder.

    Raises:
        ValueError: If there is no trail, or it is damaged, has an unknown format or has no whole round yet.
    """
    path = folder / trail.NAME
    if not path.is_file():
        raise ValueError(
            f"{folder} has no {trail.NAME}. Give the folder that a run had as audit=, after its first round."
        )
    history = History()
    for line in trail.read(folder):
        try:
            history.add_round(line)
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"round {line['round']} in {path} is damaged: {quote(error)}") from None
    if not history.rounds:
        raise ValueError(f"{path} has no whole round yet. Try again after the first one.")
    return history


def _why_kept(line: dict[str, Any]) -> str:
    """Return why a round kept the previous model, or "". Format 1 says so only in the entries of the usable nodes."""
    if line.get("why_kept"):
        return str(line["why_kept"])
    for entry in line["nodes"]:
        reason = entry.get("reason") or ""
        if reason.startswith(_NOT_USED):
            return reason.removeprefix(_NOT_USED)
    return ""


def _add_metrics(node: Node, metrics: dict[str, Any], round_number: int) -> None:
    """Beyond the limit, drop the metric that was reported longest ago, since a node can make up new ones for ever."""
    for name, value in metrics.items():
        number = site_metrics.bounded_number(value)
        if number is None:
            continue
        pairs = node.metrics.pop(name, None) or array("d")
        pairs.extend((round_number, number))
        node.metrics[name] = pairs
    for name in list(node.metrics)[:-_MAX_METRICS_PER_NODE]:
        del node.metrics[name]


def _influence_in_fair_shares(entry: dict[str, Any], status: int) -> float:
    fair_share = entry.get("share")
    if fair_share:
        influence = entry.get("influence") or 0
        return influence / fair_share
    if status in (REJECTED, BANNED):
        return 0
    return math.nan


@lru_cache(4096)
def _without_numbers(reason: str) -> str:
    """Blank out a reason's numbers, so that reasons that differ only in those count as one."""
    return _NUMBER.sub("#", reason)


def _count_message(messages: dict[Any, Message], key: object, text: str, round_number: int, limit: int) -> None:
    """Count one more round for the message with this key, and move it to the end.

    Beyond the limit, the one that was given longest ago is dropped, since a client can cause a new one in every round.
    """
    earlier = messages.pop(key, None)
    if earlier is None:
        messages[key] = Message(text, round_number, round_number)
    else:
        messages[key] = Message(text, earlier.first_round, round_number, earlier.count + 1)
    if len(messages) > limit:
        oldest_key = next(iter(messages))
        del messages[oldest_key]
