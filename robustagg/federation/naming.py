"""The option `names`: which name stands for which client id.

A name that a client states is only a claim. So a client keeps its first name, and a name stays with its client while
that is connected. The operator gets a note of whatever else happens.
"""

import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import islice

from robustagg.errors import list_some, quote
from robustagg.federation.clients import ClientResult
from robustagg.reputation import MOST_CLIENTS, ReputationState

_LONGEST_NAME = 80


class NameResolver:
    """Finds the clients' names, in the operator's mapping or in the clients' own replies.

    Attributes:
        key: The key under which the clients state their names, or None if they do not.
        noted: The clients that the operator has had a note about, each with the name that it claimed then, or "".
    """

    def __init__(self, names: Mapping[Hashable, str] | str | None) -> None:
        self.key: str | None = None
        self.noted: dict[Hashable, str] = {}
        self._mapping: Mapping[Hashable, str] = {}
        if isinstance(names, str) and names:
            self.key = names
        elif isinstance(names, Mapping) and all(isinstance(name, str) and _tidy(name) for name in names.values()):
            self._mapping = names
        elif names is not None:
            raise TypeError(
                f"names must map node ids to names, or be the key under which nodes state theirs, got {quote(names)}"
            )

    def resolve(
        self, state: ReputationState, replies: Sequence[ClientResult], other_ids: Collection[Hashable]
    ) -> list[str]:
        """Bring the names in `state` up to date, and return the notes for the operator.

        Args:
            state: It holds the names so far, and the records and bans that go by them.
            replies: This round's replies.
            other_ids: The clients that were asked or are connected, whether they replied or not.
        """
        present_ids = {*other_ids, *(reply.id for reply in replies)} - {None}
        all_claims = self._claims(replies, present_ids)
        claiming_ids = [client_id for client_id, name in all_claims.items() if name]
        claims = {client_id: all_claims[client_id] for client_id in sorted(claiming_ids, key=str)}

        notes = self._follow_changes(state, claims)
        if not self.key:
            notes += self._note_unlisted([client_id for client_id, name in all_claims.items() if not name])
        notes += _separate_namesakes(state, present_ids)
        new_claims = {client_id: name for client_id, name in claims.items() if client_id not in state.overrides.names}
        notes += _admit(state, new_claims, present_ids)

        num_to_forget = max(len(state.overrides.names) - MOST_CLIENTS - len(present_ids), 0)
        for client_id in list(islice(state.overrides.names, num_to_forget)):
            del state.overrides.names[client_id]
        return notes

    def _claims(self, replies: Sequence[ClientResult], present_ids: Collection[Hashable]) -> dict[Hashable, str]:
        """Return the name that each client states, or that the mapping gives it. It is "" if there is none."""
        if self.key:
            return {reply.id: _tidy(reply.claimed_name) for reply in replies if reply.id is not None}
        if not self._mapping:
            return {}
        # Ids from a configuration file are text.
        names = {str(client_id): name for client_id, name in self._mapping.items()}
        return {client_id: _tidy(names.get(str(client_id))) for client_id in present_ids}

    def _note_unlisted(self, unlisted_ids: Sequence[Hashable]) -> list[str]:
        new_ids = [client_id for client_id in unlisted_ids if client_id not in self.noted]
        if not new_ids:
            return []
        self.noted |= dict.fromkeys(new_ids, "")
        return [
            f"Some nodes are not in names, so no record or ban of a name applies to them: {list_some(new_ids)}. "
            "If they were registered again, add their new ids."
        ]

    def _follow_changes(self, state: ReputationState, claims: Mapping[Hashable, str]) -> list[str]:
        """Handle known clients with a new name. The operator may rename one, but it may not shed its own record."""
        notes = []
        for client_id, name in claims.items():
            old_name = state.overrides.names.get(client_id, name)
            if _fold(old_name) in (_fold(name), _fold(_with_id(name, client_id))):
                continue
            if not self.key:
                # The client goes by its id again, until `_admit` gives it the new name.
                state.rename(old_name, client_id)
                del state.overrides.names[client_id]
                state.overrides.copy_ban(old_name, client_id)
            elif self.noted.get(client_id) != name:
                self.noted[client_id] = name
                change = f"The node {quote(old_name)} now calls itself {quote(name)}."
                notes.append(f"{change} It keeps its name and its record.")
        return notes


def _separate_namesakes(state: ReputationState, present_ids: Collection[Hashable]) -> list[str]:
    """Handle a client that has come back after another took its name. The earlier one keeps the name."""
    notes = []
    taken = set()
    for client_id, name in state.overrides.names.items():
        if client_id not in present_ids:
            continue
        if name in taken:
            notes.append(_set_apart(state, client_id, name) + " It has used that name's record, so consider a pardon.")
        taken.add(name)
    return notes


def _admit(state: ReputationState, claims: Mapping[Hashable, str], present_ids: Collection[Hashable]) -> list[str]:
    """Give clients that have no name yet the ones that they claim, unless those are in use."""
    if not claims:
        return []
    num_users: Counter[str] = Counter()
    for client_id in present_ids:
        name = claims.get(client_id) or state.overrides.names.get(client_id, str(client_id))
        # A client's id is in use too, since the operator may give it in place of the name.
        num_users.update({_fold(name), str(client_id)})
    known_spellings = {_fold(name): name for name in (*state.overrides.by_client, *state.overrides.names.values())}

    notes = []
    returned = []
    for client_id, claim in claims.items():
        name = known_spellings.get(_fold(claim), claim)
        would_swap_records = state.statistics.knows(client_id) and state.statistics.knows(name)
        if num_users[_fold(name)] > 1 or would_swap_records:
            notes.append(_set_apart(state, client_id, name))
            continue
        if _fold(name) in known_spellings:
            returned.append(f"{quote(name)} (node {client_id})")
        state.rename(client_id, name)
        state.overrides.names[client_id] = name
    if returned:
        notes.append(
            f"Known names came from new node ids, and keep their records and standing: "
            f"{list_some(returned, 10)}. That is expected after a restart. Otherwise another node is using the name."
        )
    return notes


def _set_apart(state: ReputationState, client_id: Hashable, name: str) -> str:
    """Give a client a variant of a name that is in use, with any ban on that name. Return the note on it."""
    variant = _with_id(name, client_id)
    state.overrides.names[client_id] = variant
    state.rename(client_id, variant)
    state.overrides.copy_ban(name, variant)
    return f"More than one node goes by {quote(name)}. This one is kept apart, as {quote(variant, 120)}."


def _with_id(name: str, client_id: Hashable) -> str:
    return f"{name} (node {client_id})"


def _tidy(claim: object) -> str:
    """Return a claimed name as one short line of visible characters, so that no two names differ only invisibly."""
    if not isinstance(claim, str | int | float):
        return ""
    text = unicodedata.normalize("NFC", str(claim)[: 4 * _LONGEST_NAME])
    one_line = " ".join(text.split())
    visible = "".join(filter(str.isprintable, one_line))
    return visible[:_LONGEST_NAME].strip()


def _fold(name: str) -> str:
    """Return the form in which names are compared, which ignores case and variant characters."""
    return unicodedata.normalize("NFKC", name).casefold()
