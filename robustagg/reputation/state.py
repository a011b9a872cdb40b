"""A reputation's whole state: the rule's statistics, and apart from them the operator's overrides."""

import difflib
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from robustagg.errors import quote
from robustagg.reputation.overrides import Action, Overrides
from robustagg.reputation.statistics import Statistics, StatisticsUpdate


class StateUpdate(NamedTuple):
    """What a round adds to a reputation.

    Attributes:
        statistics: What the rule has learnt.
        overrides: The bans and vouchings in force, so that every rank of a collective learns those of the first.
    """

    statistics: StatisticsUpdate
    overrides: dict[str, Action]


@dataclass
class ReputationState:
    """What is inside a `Reputation`.

    Attributes:
        strict: Whether a client that stays far from the median is shut out.
        statistics: What the rule has learnt.
        overrides: What the operator has decided.
        just_restored: Whether it was loaded, and has not met a round since.
        matched_with_audit: Whether it has been compared with the reputation that an audit's folder holds.
    """

    strict: bool = False
    statistics: Statistics = field(default_factory=Statistics)
    overrides: Overrides = field(default_factory=Overrides)
    just_restored: bool = False
    matched_with_audit: bool = False

    def decide(self, action: Action, client: Hashable) -> None:
        """Apply a decision of the operator's. A pardon also makes the rule forget the client."""
        text = self.overrides.apply(action, client)
        if action == "pardon":
            self.statistics.forget(text)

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
        for action, name in self.overrides.pending:
            if name in known:
                continue
            similar = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
            if similar:
                warnings.append(
                    f"The decision to {action} {quote(name)} names no client seen so far. "
                    f"Did you mean {quote(similar[0])}?"
                )
        return warnings
