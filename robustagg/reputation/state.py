"""A reputation's whole state: the rule's statistics, and apart from them the operator's overrides."""

import difflib
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from robustagg.errors import list_some, quote
from robustagg.reputation.overrides import Action, Decision, Overrides, new_decision_id
from robustagg.reputation.statistics import Statistics, StatisticsUpdate
from robustagg.text import counted


class StateUpdate(NamedTuple):
    """What a round adds to a reputation.

    Attributes:
        statistics: What the rule has learnt.
        overrides: The bans and vouchings in force, so that every rank of a collective learns those of the first.
    """

    statistics: StatisticsUpdate
    overrides: dict[str, Action]


@dataclass
class AuditProgress:
    """How far a reputation has got with an audit's folder, since it was made or loaded. This is never saved.

    Attributes:
        folder: The folder that the rest is about.
        began_blank: Whether the reputation had met no round when it first met the folder.
        has_tried_to_resume: Whether the folder has been searched for a saved reputation.
        owns_saved_file: Whether that has been read, or was written by this one. Only then may it be replaced.
        has_compared_with_trail: Whether the decisions have been checked against those in the trail.
        has_removed_partial_files: Whether what an earlier, killed run left has been deleted.
        has_failed_to_delete: Whether a warning has said that a decision's file cannot be deleted.
        warnings: Those since the trail's last line.
    """

    folder: Path | None = None
    began_blank: bool = False
    has_tried_to_resume: bool = False
    owns_saved_file: bool = False
    has_compared_with_trail: bool = False
    has_removed_partial_files: bool = False
    has_failed_to_delete: bool = False
    warnings: list[str] = field(default_factory=list)


@dataclass
class ReputationState:
    """What is inside a `Reputation`.

    Attributes:
        strict: Whether a client that stays far from the median is shut out.
        statistics: What the rule has learnt.
        overrides: What the operator has decided.
        just_restored: Whether it was loaded, and has not met a round since.
        restored_from: What it was loaded from, until the log has said so.
        audit: How far it has got with an audit's folder.
    """

    strict: bool = False
    statistics: Statistics = field(default_factory=Statistics)
    overrides: Overrides = field(default_factory=Overrides)
    just_restored: bool = False
    restored_from: list[str] = field(default_factory=list)
    audit: AuditProgress = field(default_factory=AuditProgress)

    def decide(self, action: Action, client: Hashable) -> None:
        """Apply a new decision of the operator's."""
        self._apply_decision(Decision(action, self.overrides.name_of(client), new_decision_id()))

    def decide_from_file(self, decision: Decision) -> None:
        """Apply a decision from the audit's folder, unless it has been applied before."""
        is_new = self.overrides.note_file(decision.id)
        if is_new:
            self._apply_decision(decision._replace(name=self.overrides.name_of(decision.name)))

    def _apply_decision(self, decision: Decision) -> None:
        self.overrides.apply(decision)
        self._forget_pardoned([decision])

    def _forget_pardoned(self, decisions: list[Decision]) -> None:
        for decision in decisions:
            if decision.action == "pardon":
                self.statistics.forget(decision.name)

    def merge_saved(self, saved: "ReputationState", source: str) -> None:
        """Carry on from the reputation in an audit's folder. Afterwards the decisions of both have been applied.

        A reputation that began blank takes over the saved statistics. One from a checkpoint keeps its own, which fit
        the checkpoint's model.

        Args:
            saved: The saved reputation. It must not be used afterwards.
            source: Where it came from, for the log.
        """
        is_behind = self.statistics.rounds <= saved.statistics.rounds
        if self.audit.began_blank and is_behind:
            self.statistics = saved.statistics
            self.overrides.names = saved.overrides.names
            self.just_restored = True
            self._forget_pardoned(self.overrides.decisions_missed_by(saved.overrides))
            self.restored_from.append(source)
        else:
            self._forget_pardoned(saved.overrides.decisions_missed_by(self.overrides))
            self.restored_from.append(f"the decisions in {source}")
        self.overrides.merge(saved.overrides, is_outdated=is_behind and not self.audit.began_blank)

    def take_restoration_notice(self) -> str | None:
        """Return a line for the log if something has been restored since the last call."""
        if not self.restored_from:
            return None
        sources = " and ".join(self.restored_from)
        self.restored_from = []
        if not self.statistics.rounds and not self.overrides.by_client:
            return None  # A new reputation was only copied.

        rounds = counted(self.statistics.rounds, "round")
        clients = counted(len(self.statistics.records), "client")
        banned = self.overrides.banned()
        bans = counted(len(banned), "ban")
        if banned:
            bans += f" ({list_some([quote(name) for name in banned])})"
        return f"Restored the reputation from {sources}: {rounds}, {clients}, {bans}."

    def rename(self, old: Hashable, new: Hashable) -> None:
        """Move a client's record and vouching to a new id. A ban stays on the old one, so that none can be shed."""
        self.statistics.rename(old, new)
        self.overrides.move_vouching(old, new)

    def apply(self, update: StateUpdate) -> None:
        """Learn from a round whose result is used."""
        self.statistics.apply(update.statistics)
        self.overrides.by_client = update.overrides
        self.just_restored = False

    def warnings_about_ids(self, update: StateUpdate) -> list[str]:
        """Return a warning for each sign that this round's ids are not those that the operator has in mind."""
        known = self.statistics.records
        present = update.statistics.records
        warnings = []
        if self.just_restored and known and known.keys().isdisjoint(present):
            warnings.append(
                f"The restored reputation knows none of this round's clients: it has ids such as "
                f"{quote(next(iter(known)))}, and they have ids such as {quote(next(iter(present)))}. "
                "So all start as newcomers. Give them ids that last: names= in a strategy, or ids= in a function."
            )
        if self.overrides.pending:
            warnings += self._misspelt_decisions({str(client) for client in (*known, *present)})
        return warnings

    def _misspelt_decisions(self, known: set[str]) -> list[str]:
        warnings = []
        for action, name, *_ in self.overrides.pending:
            if name in known:
                continue
            similar = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
            if similar:
                warnings.append(
                    f"The decision to {action} {quote(name)} names no client seen so far. "
                    f"Did you mean {quote(similar[0])}?"
                )
        return warnings
