"""The operator's side of a reputation: bans, vouchings and the clients' names."""

import secrets
import time
from collections import deque
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from torch import Tensor

Action = Literal["ban", "vouch", "pardon"]
_MOST_PENDING = 10_000
_MOST_REMEMBERED = 1_000


class Decision(NamedTuple):
    """A ban, a vouching or a pardon.

    Attributes:
        action: Which of the three.
        name: The client's name, or the text of its id.
        id: What tells it from every other decision, even an equal one. Ids sort by time.
        time: When it was made with `robustagg audit`, in ISO 8601.
        user: The login of who made it.
        reason: Why, in their words.
        after_round: The trail's latest round at that time.
    """

    action: Action
    name: str
    id: str
    time: str | None = None
    user: str | None = None
    reason: str | None = None
    after_round: int | None = None

    def stored(self) -> dict[str, Any]:
        """Return the fields that it has, as the trail and a saved reputation hold them."""
        return {key: value for key, value in self._asdict().items() if value is not None}


def new_decision_id() -> str:
    return f"{time.time_ns():020}-{secrets.token_hex(4)}"


@dataclass
class Overrides:
    """What the operator has decided. A client is matched by the text of its id, since a command line gives only text.

    Attributes:
        by_client: The ban or the vouching that is in force for each client that has one.
        names: The name of each of the framework's nodes that has one. A named node has its name as its id.
        pending: The decisions that the audit has not recorded yet.
        latest: The latest decisions, without their details. They tell what one copy of a reputation has missed.
        file_ids: The ids of the applied decisions whose files may still be in the audit's folder.
    """

    by_client: dict[str, Action] = field(default_factory=dict)
    names: dict[Hashable, str] = field(default_factory=dict)
    pending: deque[Decision] = field(default_factory=lambda: deque(maxlen=_MOST_PENDING))
    latest: deque[Decision] = field(default_factory=lambda: deque(maxlen=_MOST_REMEMBERED))
    file_ids: set[str] = field(default_factory=set)

    # What is in force

    def in_force(self) -> dict[str, Action]:
        return dict(self.by_client)

    def banned(self) -> list[str]:
        return [name for name, action in self.by_client.items() if action == "ban"]

    def is_banned(self, client: Hashable) -> bool:
        return self.by_client.get(str(client)) == "ban"

    def is_vouched(self, client: Hashable) -> bool:
        return self.by_client.get(str(client)) == "vouch"

    def banned_indices(self, ids: Collection[Hashable]) -> list[int]:
        """Return the indices of the banned clients among `ids`."""
        return self._indices_with("ban", ids)

    def vouched_indices(self, ids: Collection[Hashable]) -> list[int]:
        """Return the indices of the vouched clients among `ids`."""
        return self._indices_with("vouch", ids)

    def apply(self, decision: Decision) -> None:
        """Put a decision into force, and remember it. Its name must come from `name_of`."""
        self.pending.append(decision)
        self.latest.append(Decision(decision.action, decision.name, decision.id))
        self._enforce(decision)

    def name_of(self, client: Hashable) -> str:
        """Return the text that decisions know a client by. A named node may be given by its name or its node id."""
        if isinstance(client, Tensor):
            client = client.item()
        for node, name in self.names.items():
            if str(node) == str(client):
                return name
        return str(client)

    def copy_ban(self, old: Hashable, new: Hashable) -> None:
        """Ban `new` too if `old` is banned, so that a change of name sheds no ban."""
        if self.is_banned(old):
            self.by_client[str(new)] = "ban"

    def move_vouching(self, old: Hashable, new: Hashable) -> None:
        """Move a vouching to a client's new id, unless there is a decision on that id already."""
        if self.is_vouched(old):
            del self.by_client[str(old)]
            self.by_client.setdefault(str(new), "vouch")

    # What the audit has still to record, and the files that it has still to delete

    def pending_decisions(self) -> list[Decision]:
        return list(self.pending)

    def pending_ids(self) -> set[str]:
        return {decision.id for decision in self.pending}

    def clear_pending(self, ids: Collection[str] | None = None) -> None:
        """Note that these decisions need no recording any more, or by default that none does."""
        remaining = []
        if ids is not None:
            remaining = [decision for decision in self.pending if decision.id not in ids]
        self.pending.clear()
        self.pending.extend(remaining)

    def note_file(self, decision_id: str) -> bool:
        """Remember a decision's file until it is deleted, and return whether the decision has yet to be applied."""
        if decision_id in self.file_ids:
            return False
        self.file_ids.add(decision_id)
        return all(decision.id != decision_id for decision in self.latest)

    def has_files(self) -> bool:
        return bool(self.file_ids)

    def has_applied_file(self, decision_id: str) -> bool:
        return decision_id in self.file_ids

    def forget_file(self, decision_id: str) -> None:
        self.file_ids.discard(decision_id)

    def forget_files_except(self, decision_ids: Collection[str]) -> None:
        self.file_ids.intersection_update(decision_ids)

    # Resuming

    def decisions_missed_by(self, other: "Overrides") -> list[Decision]:
        """Return the latest decisions that another copy has not applied."""
        known_ids = {decision.id for decision in other.latest}
        missed = [decision for decision in _in_order([*self.pending, *self.latest]) if decision.id not in known_ids]
        if len(other.latest) < _MOST_REMEMBERED:
            return missed
        oldest_id = min(known_ids)  # The other has forgotten what came before.
        return [decision for decision in missed if decision.id > oldest_id]

    def merge(self, saved: "Overrides", is_outdated: bool) -> None:
        """Take in the decisions of a saved copy. Where the two disagree on a client, the later decision holds.

        Args:
            saved: The copy in the audit's folder.
            is_outdated: Whether this one is an earlier state of the same run. Its bans and vouchings then count only
                through its decisions: earlier releases saved no decisions, so a pardon shows only as a missing ban.
        """
        merged = Overrides(saved.in_force(), saved.names | self.names)
        if not is_outdated:
            merged.by_client |= self.by_client
        missed = saved.decisions_missed_by(self)
        for decision in _in_order([*missed, *self.decisions_missed_by(saved)]):
            merged._enforce(decision)

        self.by_client = merged.by_client
        self.latest = deque(_in_order([*self.latest, *missed]), _MOST_REMEMBERED)
        self.pending = deque(_in_order([*self.pending, *saved.pending]), _MOST_PENDING)
        self.file_ids |= saved.file_ids

    def lost_bans(self, earlier: Mapping[str, str]) -> list[str]:
        """Return the clients that were banned in `earlier` and are not now, though no pending decision lifted that."""
        lifted = {decision.name for decision in self.pending}
        unbanned = [name for name, action in earlier.items() if action == "ban" and not self.is_banned(name)]
        return [name for name in unbanned if name not in lifted and self.name_of(name) not in lifted]

    def _indices_with(self, action: Action, ids: Collection[Hashable]) -> list[int]:
        if not self.by_client:
            return []  # Most runs have no override, and a round may have thousands of clients.
        return [index for index, client in enumerate(ids) if self.by_client.get(str(client)) == action]

    def _enforce(self, decision: Decision) -> None:
        if decision.action == "pardon":
            self._lift(decision.name)
        else:
            self.by_client[decision.name] = decision.action

    def _lift(self, text: str) -> None:
        """Lift any ban or vouching of this id, and of the nodes that have it as their name."""
        self.by_client.pop(text, None)
        for node, name in self.names.items():
            if name == text:
                self.by_client.pop(str(node), None)


def _in_order(decisions: Collection[Decision]) -> list[Decision]:
    """Return each decision once, the oldest first."""
    by_id = {decision.id: decision for decision in decisions}
    return [by_id[decision_id] for decision_id in sorted(by_id)]
