"""`robustagg audit`: leave the operator's decisions for the server, write the page, and say how the run stands."""

import difflib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from robustagg.audit import decisions
from robustagg.audit.comparison import Comparison, compare
from robustagg.audit.history import History, read_history
from robustagg.audit.page import write_page
from robustagg.audit.summary import Summary, summarise
from robustagg.audit.table import format_json, format_summary
from robustagg.text import display_name, printable

_MAX_SUGGESTIONS = 3
_MAX_QUOTED_LENGTH = 80


class Audit(NamedTuple):
    """What the command found and did.

    Attributes:
        summary: How the run stands.
        comparison: How it compares with another run, if one was given.
        messages: A sentence on each decision that was left, and one on the page.
    """

    summary: Summary
    comparison: Comparison | None
    messages: list[str]

    def as_text(self) -> str:
        return "\n".join([format_summary(self.summary, self.comparison), "", *self.messages])

    def as_json(self) -> str:
        return format_json(self.summary, self.comparison, self.messages)


def make_audit(
    folder: str | os.PathLike[str],
    wanted: Sequence[tuple[decisions.Action, str]] = (),
    unseen: bool = False,
    reason: str | None = None,
    other_folder: Path | None = None,
) -> Audit:
    """Audit a run: leave any decisions, judge the nodes, and write report.html.

    Args:
        folder: What the run was given as `audit=`.
        wanted: Decisions to leave, in order, each as an action and a node's name or id. If one is refused, none is
            left.
        unseen: Whether to accept names that the trail does not know.
        reason: Why the decisions were made. It is kept with each.
        other_folder: The folder of another run to compare with. It is only read.

    Raises:
        ValueError: If a folder has no readable trail, both are the same, or a decision is refused.
        OSError: If a decision cannot be written. A page that cannot be written is only mentioned in the messages.
    """
    folder = Path(folder)
    history = read_history(folder)
    other = None
    if other_folder is not None:
        other = _summarise_other(other_folder, folder)  # First, so that a wrong path leaves no decision.
    confirmations = []
    if wanted:
        confirmations = _leave_decisions(folder, history, wanted, unseen, reason)

    summary = summarise(folder, history)
    comparison = None
    if other is not None:
        comparison = compare(summary, other)
    page_message = _try_to_write_page(summary, comparison)
    return Audit(summary, comparison, [*confirmations, printable(page_message)])


def run_audit(*arguments: Any, **keywords: Any) -> str:
    """Call `make_audit`, and return the text for the terminal."""
    return make_audit(*arguments, **keywords).as_text()


def _summarise_other(other_folder: Path, folder: Path) -> Summary:
    history = read_history(other_folder)
    if other_folder.samefile(folder):
        raise ValueError(f"--compare names {folder} itself. Give it the audit folder of another run.")
    return summarise(other_folder, history)


def _try_to_write_page(summary: Summary, comparison: Comparison | None) -> str:
    """Write the page if the folder allows it, and return a sentence that says what happened."""
    try:
        path = write_page(summary, comparison)
    except OSError as error:
        cause = error.strerror or error
        return f"No page was written to {summary.folder} ({cause}). Run this on a copy of the folder for one."
    return f"Wrote {path}"


def _leave_decisions(
    folder: Path, history: History, wanted: Sequence[tuple[decisions.Action, str]], unseen: bool, reason: str | None
) -> list[str]:
    """Leave the decisions for the server, and return a line that confirms each."""
    if not history.reputation:
        raise ValueError(
            f"the run in {folder} has no reputation, so nothing would take up a decision. Run it with reputation=."
        )
    if reason is not None and len(reason) > decisions.MAX_REASON_LENGTH:
        raise ValueError(
            f"the reason has {len(reason):,} characters, so no decision was left. "
            f"Shorten it to {decisions.MAX_REASON_LENGTH}."
        )
    known_names = _known_names(folder, history)
    # All are resolved before any is left, so that one misspelt name leaves nothing.
    resolved = [(action, _resolve_name(typed, known_names, history, unseen)) for action, typed in wanted]

    confirmations: list[str] = []
    for action, name in resolved:
        # The server tries ids before names, so a name that is also another node's id would hit that other node.
        name_or_id = _id_if_name_is_ambiguous(name, history) or name
        try:
            decisions.leave(folder, action, name_or_id, reason)
        except OSError as error:
            failure = (
                f"cannot leave a decision in {folder}: {error.strerror or error}. Stopped at: {action} {_quote(name)}. "
                "Run this as a user who can write to that folder and to decisions/ in it, such as the server's."
            )
            raise OSError("\n".join([failure, *confirmations])) from None
        confirmations.append(f"Left for the server, which takes it up in its next round: {action} {display_name(name)}")
    if decisions.has_earlier_server(folder):
        confirmations.append(
            "An earlier release wrote the latest round. It applies decisions, but keeps no reason, user or time. "
            "Upgrade the server to keep those."
        )
    return confirmations


# From what the operator typed to a node


def _known_names(folder: Path, history: History) -> dict[str, str]:
    """Return the names that a decision may be about, by their display names."""
    waiting, _ = decisions.waiting(folder)
    # A node that was banned before it joined has no rounds, but must be open to a pardon.
    names = [*history.nodes, *history.overrides, *(decision.name for decision in waiting)]
    return {display_name(name): name for name in names}


def _resolve_name(typed: str, known_names: dict[str, str], history: History, unseen: bool) -> str:
    """Return the name of the node that the operator means by a display name, a name or an id."""
    # Display names come first, so that what is copied from the page means the node that it was shown for.
    by_name = known_names.get(typed)
    if by_name is None:
        by_name = known_names.get(display_name(typed))
    by_id = history.names_by_id.get(typed)

    if by_name is not None:
        own_id = _id_if_name_is_ambiguous(by_name, history)
        if own_id:
            raise ValueError(
                f"{_quote(typed)} is the name of one node and the id of another. For the first give its id, "
                f"{_quote(own_id)}; for the second give its name, {_quote(str(by_id))}."
            )
    if by_id is not None:
        return by_id
    if by_name is not None:
        return by_name
    if unseen:
        return typed
    raise ValueError(_unknown_name_message(typed, history.names_by_id | known_names))


def _id_if_name_is_ambiguous(name: str, history: History) -> str | None:
    """Return the id of the node with this name, if the name is also another node's id."""
    node = history.nodes.get(name)
    if node is None or node.id == name:
        return None
    name_of_that_id = history.names_by_id.get(name)
    if name_of_that_id is None or name_of_that_id == name:
        return None
    return node.id


def _unknown_name_message(typed: str, names_by_spelling: dict[str, str]) -> str:
    sentences = [f"no node is called {_quote(typed)}, so no decision was left."]
    suggestions = _similar_names(typed, names_by_spelling)
    if suggestions:
        alternatives = " or ".join(map(_quote, suggestions))
        sentences.append(f"Did you mean {alternatives}?")
    sentences.append("For a node that has not joined yet, add --unseen.")
    return " ".join(sentences)


def _similar_names(typed: str, names_by_spelling: dict[str, str]) -> list[str]:
    """Return the names of a few nodes whose name or id contains or resembles what was typed, in any case."""
    typed = typed.casefold()
    names = {spelling.casefold(): name for spelling, name in names_by_spelling.items()}
    containing = [spelling for spelling in names if typed and typed in spelling]
    resembling = difflib.get_close_matches(typed, names, n=_MAX_SUGGESTIONS)
    spellings = containing[:_MAX_SUGGESTIONS] + resembling
    distinct_names = dict.fromkeys(names[spelling] for spelling in spellings)
    return list(distinct_names)[:_MAX_SUGGESTIONS]


def _quote(name: str) -> str:
    return f'"{printable(display_name(name), _MAX_QUOTED_LENGTH)}"'
