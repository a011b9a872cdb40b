"""Prepare text for a terminal, a log or a page: align tables, and escape what clients chose."""

import re
from collections.abc import Sequence

# A space at either end cannot be seen, and a leading dash would be taken for an option.
_AWKWARD_ENDS = re.compile(r"^ | $|^-(?![0-9]+$)")


def align(rows: Sequence[Sequence[str]]) -> str:
    """Return the rows as a table, with left-aligned columns that are two spaces apart."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = map(str.ljust, row, widths)
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 round" or "1,200 rounds"."""
    if number == 1:
        return f"1 {noun}"
    return f"{number:,} {noun}s"


def printable(text: str, limit: int | None = None) -> str:
    """Return the text with escapes in place of control characters, invisible ones and those that reorder text.

    Args:
        text: Any text, such as a client's name or error message.
        limit: The most characters to return. A longer text is cut, and ends in "...".
    """
    if not text.isprintable():
        text = "".join(map(_escape_if_unprintable, text))
    if limit is not None and len(text) > limit:
        return text[: limit - 3] + "..."
    return text


def display_name(name: str) -> str:
    """Return a node's name in a form that can be shown, and typed on a command line. No two names share one."""
    escaped = printable(name.replace("\\", "\\\\"))
    return _AWKWARD_ENDS.sub(_hex_escape, escaped)


def _escape_if_unprintable(character: str) -> str:
    if character.isprintable():
        return character
    return ascii(character)[1:-1]  # Without the quotes.


def _hex_escape(match: re.Match[str]) -> str:
    return f"\\x{ord(match[0]):02x}"
