"""Gather all that the audit says about a run. The table and the page both show this, so they cannot disagree."""

import os
import shlex
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from robustagg.audit import decisions
from robustagg.audit.groups import Group, find_groups
from robustagg.audit.history import AppliedDecision, History, Message
from robustagg.audit.verdicts import VERDICTS, Finding, judge
from robustagg.errors import list_some
from robustagg.text import counted, display_name, printable

_MAX_NOTE_LENGTH = 600
_MAX_TIME_LENGTH = 40


@dataclass(frozen=True)
class Summary:
    """The audit of one run.

    Attributes:
        folder: The audit's folder.
        history: What its trail holds.
        findings: One for each node, the most urgent first.
        groups: The nodes that move together.
        waiting: The decisions that the server has not applied yet, the oldest first.
        notes: Sentences about the run as a whole, ready to show.
    """

    folder: Path
    history: History
    findings: list[Finding]
    groups: list[Group]
    waiting: list[decisions.Decision]
    notes: list[str]

    def headline(self) -> str:
        """Say how many nodes need attention, such as "2 nodes misbehave, 1 differs"."""
        counts = Counter(finding.verdict for finding in self.findings)
        clauses: list[str] = []
        for verdict, wording in VERDICTS.items():
            count = counts[verdict]
            if count == 0 or not wording.needs_attention:
                continue
            subject = f"{count:,}" if clauses else counted(count, "node")
            predicate = wording.of_one if count == 1 else wording.of_several
            clauses.append(f"{subject} {predicate}")

        if clauses:
            return ", ".join(clauses)
        if counts["unclear"]:
            return f"Too early to say: {counted(counts['unclear'], 'node')} flagged or silent just now"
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

    def command(self) -> str:
        """Return the command line that audits this folder, quoted for a shell."""
        path = printable(str(self.folder))
        if path.startswith("-"):
            path = os.path.join(".", path)  # Otherwise it would be taken for an option.
        return f"robustagg audit {shlex.quote(path)}"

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
    nodes = list(history.nodes.values())
    findings = [judge(node, history.overrides.get(node.name)) for node in nodes]
    findings.sort(key=Finding.sort_key)
    waiting, unreadable = decisions.waiting(folder, {decision.id for decision in history.decisions})
    return Summary(
        folder=folder,
        history=history,
        findings=findings,
        groups=find_groups(nodes),
        waiting=waiting,
        notes=[*unreadable, *_overdue_notes(history, waiting), *_gap_notes(history), *_gather_notes(history)],
    )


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


def _gather_notes(history: History) -> list[str]:
    notes = []
    rounds = history.kept_rounds
    if rounds:
        kept = Message("The previous model was kept", rounds[0], rounds[-1], len(rounds))
        notes.append(f"{kept.text} ({kept.when()}).")
    for note in reversed(history.notes.values()):
        notes.append(f"{printable(note.text, _MAX_NOTE_LENGTH)} ({note.when()})")
    return notes
