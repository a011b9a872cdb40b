"""Gather all that the audit says about a run. The table and the page both show this, so they cannot disagree."""

import os
import shlex
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from robustagg.audit import decisions
from robustagg.audit.history import AppliedDecision, History, Message
from robustagg.audit.performance import find_lags, metric_names, remark_on
from robustagg.audit.site_metrics import kind_of
from robustagg.audit.verdicts import VERDICTS, Finding, judge
from robustagg.errors import list_some
from robustagg.text import counted, display_name, printable

_MAX_NOTE_LENGTH = 600
_MAX_TIME_LENGTH = 40
_KEEPS_FAILING = 3
"""In rounds."""
_WATCHING = (
    "Nothing is enforced: the model is the weighted mean of all usable replies, apart from bans. Influence and trust "
    "are what enforcing would have given. Watching cannot show what enforcing would cost each node: for that, train "
    "again with enforce=True, and audit with --compare."
)
_DAMAGED_MODEL = (
    "Even a faulty node keeps its full weight here. If it damages the model, that blurs the other nodes' metrics and "
    "verdicts, so that even wrong labels can pass."
)


@dataclass(frozen=True)
class Summary:
    """The audit of one run.

    Attributes:
        folder: The audit's folder.
        history: What its trail holds.
        findings: One for each node, the most urgent first.
        metrics: The names of the nodes' own metrics, the most telling first.
        waiting: The decisions that the server has not applied yet, the oldest first.
        notes: Sentences about the run as a whole, ready to show.
    """

    folder: Path
    history: History
    findings: list[Finding]
    metrics: list[str]
    waiting: list[decisions.Decision]
    notes: list[str]

    def headline(self) -> str:
        """Say how many nodes need attention, such as "2 nodes misbehave, 1 differs"."""
        if self.history.is_watching:
            return f"Watching only: {self._count_nodes()}"
        return self._count_nodes()

    def alerts(self) -> list[str]:
        """Return what the reader must know of the run before trusting any verdict, ready to show."""
        history = self.history
        alerts = []
        if history.is_watching:
            alerts.append(_WATCHING)
        if _model_may_be_damaged(history, self.findings):
            alerts.append(_DAMAGED_MODEL)
        num_kept = _rounds_in_a_row(history.kept_rounds, history.rounds)
        if num_kept:
            *_, why = history.kept_reasons.values()
            alerts.append(_say_why(f"The model has not changed for {counted(num_kept, 'round')}", why))
        trained_rounds = sorted(set(history.rounds) - set(history.kept_rounds))
        num_failed = _rounds_in_a_row(history.rounds_without_reference, trained_rounds)
        if num_failed >= _KEEPS_FAILING:
            alerts.append(f"The reference keeps failing: the last {num_failed:,} rounds had none. The notes say why.")
        return alerts

    def has_misbehaving_node(self) -> bool:
        """Return whether any node misbehaves. One that is banned has that verdict instead."""
        return any(finding.verdict == "misbehaves" for finding in self.findings)

    def _count_nodes(self) -> str:
        counts = Counter(finding.verdict for finding in self.findings)
        clauses: list[str] = []
        for verdict, wording in VERDICTS.items():
            wording = wording.for_run(self.history.is_watching)
            count = counts[verdict]
            if count == 0 or not wording.needs_attention:
                continue
            subject = f"{count:,}" if clauses else counted(count, "node")
            predicate = wording.of_one if count == 1 else wording.of_several
            clauses.append(f"{subject} {predicate}")

        if clauses:
            return ", ".join(clauses)
        if counts["unclear"]:
            return f"Too early to say about {counted(counts['unclear'], 'node')}"
        if counts["idle"]:
            return f"No node looks faulty, but {counts['idle']:,} did not train lately"
        return "No node needs attention"

    def subtitle(self) -> str:
        """Say how many nodes and rounds the run has, with what reputation, and when its latest round was written."""
        nodes = counted(len(self.history.nodes), "node")
        rounds = counted(len(self.history.rounds), "round")
        if self.history.reputation is None:
            reputation = "no reputation"
        elif self.history.reputation == "strict":
            reputation = "strict reputation"
        else:
            reputation = "with reputation"
        time = self.history.time.replace("T", " ").replace("+00:00", " UTC")
        return f"{nodes}, {rounds}, {reputation}; as of {printable(time, _MAX_TIME_LENGTH)}"

    def command(self, other_folder: Path | None = None) -> str:
        """Return the command line that audits this folder, and perhaps compares it with another, quoted for a shell."""
        command = f"robustagg audit {_as_argument(self.folder)}"
        if other_folder is not None:
            command += f" --compare {_as_argument(other_folder)}"
        return command

    def decisions_by_heading(self) -> dict[str, list[str]]:
        """Return the operator's decisions as lines to show, under those headings that have any."""
        waiting = [_describe_decision(decision) for decision in self.waiting]
        applied = [
            f"round {decision.round:,}: {_describe_decision(decision)}" for decision in reversed(self.history.decisions)
        ]
        sections = {
            "Waiting for the server's next round": waiting,
            "Banned": self._names_with_override("ban"),
            "Vouched for": self._names_with_override("vouch"),
            "Decisions so far, the latest first": applied,
        }
        return {heading: lines for heading, lines in sections.items() if lines}

    def _names_with_override(self, wanted: str) -> list[str]:
        return [display_name(name) for name, override in self.history.overrides.items() if override == wanted]


def summarise(folder: Path, history: History) -> Summary:
    """Judge a run's nodes, and gather the results with the run's notes and the decisions that wait.

    Args:
        folder: The audit's folder.
        history: What its trail holds.
    """
    metrics = metric_names(history.nodes.values())
    findings = sorted(_judge_nodes(history, metrics), key=Finding.sort_key)
    waiting, unreadable = decisions.waiting(folder, {decision.id for decision in history.decisions})
    return Summary(
        folder=folder,
        history=history,
        findings=findings,
        metrics=metrics,
        waiting=waiting,
        notes=[*unreadable, *_overdue_notes(history, waiting), *_gap_notes(history), *_gather_notes(history)],
    )


def _as_argument(folder: Path) -> str:
    path = printable(str(folder))
    if path.startswith("-"):
        path = os.path.join(".", path)  # Otherwise it would be taken for an option.
    return shlex.quote(path)


def _describe_decision(decision: decisions.Decision | AppliedDecision) -> str:
    details = decisions.describe_details(decision.time, decision.user, decision.reason)
    return f"{printable(decision.action)} {display_name(decision.name)}{details}"


def _overdue_notes(history: History, waiting: list[decisions.Decision]) -> list[str]:
    overdue = [decision for decision in waiting if _is_overdue(decision, history)]
    if not overdue:
        return []
    listed = list_some([f"{decision.action} {display_name(decision.name)}" for decision in overdue])
    remedy = "Let the server's user read decisions/ and its files, and see the server's log."
    if history.reputation is None:
        remedy = "Run the server with reputation=."
    return [f"Not applied, and still waiting although rounds have passed: {listed}. {remedy}"]


def _is_overdue(decision: decisions.Decision, history: History) -> bool:
    if decision.after_round is None:  # An earlier release left it.
        return decision.time is not None and decision.time < history.time
    # The round that was under way may have looked for decisions already.
    return history.rounds[-1] > decision.after_round + 1


def _gap_notes(history: History) -> list[str]:
    if not history.gaps:
        return []
    missing = counted(sum(len(gap) for gap in history.gaps), "round")
    stretches = [Message("", gap.start, gap.stop - 1, len(gap)).when() for gap in reversed(history.gaps)]
    return [f"The trail has a gap: {missing} could not be written ({list_some(stretches)})."]


def _judge_nodes(history: History, metrics: list[str]) -> list[Finding]:
    nodes = history.nodes.values()
    main_metric = next((name for name in metrics if kind_of(name)), "")
    lags = find_lags(nodes, main_metric)
    by_updates_alone = (judge(node, history.overrides.get(node.name), None, False) for node in nodes)
    may_be_damaged = _model_may_be_damaged(history, by_updates_alone)

    findings = []
    for node in nodes:
        lag = lags.get(node.name)
        finding = judge(node, history.overrides.get(node.name), lag, may_be_damaged)
        findings.append(replace(finding, remark=remark_on(node, main_metric, lag, may_be_damaged)))
    return findings


def _model_may_be_damaged(history: History, findings: Iterable[Finding]) -> bool:
    return history.is_watching and any(finding.verdict in ("misbehaves", "held-back") for finding in findings)


def _rounds_in_a_row(some_rounds: list[int], all_rounds: list[int]) -> int:
    """Return how many of the latest rounds, without a break, are among `some_rounds`."""
    among = set(some_rounds)
    return sum(1 for _ in takewhile(among.__contains__, reversed(all_rounds)))


def _say_why(statement: str, why: Message) -> str:
    if not why.text:
        return f"{statement}."
    return f"{statement}: {printable(why.text, _MAX_NOTE_LENGTH)}"


def _gather_notes(history: History) -> list[str]:
    notes = []
    rounds = history.watched_rounds
    if 0 < len(rounds) < len(history.rounds):
        when = Message("", rounds[0], rounds[-1], len(rounds)).when()
        notes.append(f"Nothing was enforced in {when}. There, influence and trust are what enforcing would have given.")
    for why in reversed(history.kept_reasons.values()):
        notes.append(_say_why(f"The previous model was kept ({why.when()})", why))
    for note in reversed(history.notes.values()):
        notes.append(f"{printable(note.text, _MAX_NOTE_LENGTH)} ({note.when()})")
    return notes
