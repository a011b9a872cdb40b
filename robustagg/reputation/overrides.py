"""The operator's side of a reputation: bans, vouchings and the clients' names."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from torch import Tensor

Action = Literal["ban", "vouch", "pardon"]
_MOST_PENDING = 10_000


@dataclass
class Overrides:
    """What the operator has decided. A client is matched by the text of its id, since a command line gives only text.

    Attributes:
        by_client: The ban or the vouching that is in force for each client that has one.
        names: The name of each of the framework's nodes that has one. A named node has its name as its id.
        pending: The decisions since the last round, which the audit has not recorded yet.
        applied_files: The files in the audit's folder that some of those came from.
    """

    by_client: dict[str, Action] = field(default_factory=dict)
    names: dict[Hashable, str] = field(default_factory=dict)
    pending: list[tuple[Action, str]] = field(default_factory=list)
    applied_files: list[Path] = field(default_factory=list)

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

    def apply(self, action: Action, client: Hashable) -> str:
        """Put a decision into force, and return the text of the id that it was applied to.

        A node that has a name may be given by that name, or by its node id.
        """
        text = self._text_of(client)
        self.pending.append((action, text))
        del self.pending[:-_MOST_PENDING]
        if action == "pardon":
            self._lift(text)
        else:
            self.by_client[text] = action
        return text

    def copy_ban(self, old: Hashable, new: Hashable) -> None:
        """Ban `new` too if `old` is banned, so that a change of name sheds no ban."""
        if self.is_banned(old):
            self.by_client[str(new)] = "ban"

    def move_vouching(self, old: Hashable, new: Hashable) -> None:
        """Move a vouching to a client's new id, unless there is a decision on that id already."""
        if self.is_vouched(old):
            del self.by_client[str(old)]
            self.by_client.setdefault(str(new), "vouch")

    def _indices_with(self, action: Action, ids: Collection[Hashable]) -> list[int]:
        if not self.by_client:
            return []  # Most runs have no override, and a round may have thousands of clients.
        return [index for index, client in enumerate(ids) if self.by_client.get(str(client)) == action]

    def _text_of(self, client: Hashable) -> str:
        if isinstance(client, Tensor):
            client = client.item()
        for node, name in self.names.items():
            if str(node) == str(client):
                return name
        return str(client)

    def _lift(self, text: str) -> None:
        """Lift any ban or vouching of this id, and of the nodes that have it as their name."""
        self.by_client.pop(text, None)
        for node, name in self.names.items():
            if name == text:
                self.by_client.pop(str(node), None)
