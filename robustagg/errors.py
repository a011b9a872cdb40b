"""The package's warnings, its internal exceptions, and the checks and quoting that messages share."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence

BANNED = "is banned by the operator"
"""The reason that a banned client is rejected for."""


class RejectedUpdateWarning(UserWarning):
    """An update was left out of the median. The message says which and why; `aggregate` reports it as `rejected`."""


class ConvergenceWarning(UserWarning):
    """The solver stopped before it reached the accuracy that was asked for. Raise `max_steps` or `tol`."""


class UnusableUpdate(Exception):
    """One client's update is at fault. The message becomes the reason for rejecting it, and nobody else sees this."""


class TooFewUpdates(ValueError):
    """The usable updates do not suffice. A function raises this, and a strategy keeps the previous model.

    Attributes:
        rejected: The index of each client that had been rejected by then, with the reason.
    """

    def __init__(self, message: str, rejected: Mapping[int, str] | None = None) -> None:
        super().__init__(message)
        self.rejected = dict(rejected or {})


def warn_at_run_time(message: str) -> None:
    """Give a RuntimeWarning. It is for trouble that weakens a round, but does not cost it its result."""
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def quote(value: object, limit: int = 60) -> str:
    """Return a value's `repr` on one line, cut after `limit` characters, with what cannot be printed escaped.

    Use it for anything that a client may have chosen, which must neither flood the log nor forge lines in it.
    """
    if isinstance(value, str | bytes):
        value = value[: limit + 1]
    text = repr(value)
    if not text.isprintable():
        text = "".join(map(_escaped, text[: limit + 1]))
    if len(text) > limit:
        return text[:limit] + "..."
    return text


def _escaped(character: str) -> str:
    if character.isprintable():
        return character
    return ascii(character)[1:-1]  # Without the quotation marks.


def list_reasons(rejected: Mapping[int, str], limit: int = 5) -> str:
    """Return a sentence that gives each reason once, with the indices of the updates that it applies to."""
    indices_by_reason: dict[str, list[int]] = {}
    for index in sorted(rejected):
        indices_by_reason.setdefault(rejected[index], []).append(index)

    clauses = []
    for reason, indices in indices_by_reason.items():
        if len(indices) == 1:
            clauses.append(f"update {indices[0]} {reason}")
        else:
            clauses.append(f"each of updates {list_some(indices)} {reason}")
    return list_some(clauses, limit, "; ")


def list_some(items: Sequence[object], limit: int = 5, separator: str = ", ") -> str:
    """Join the first `limit` items, and say how many more there are."""
    listed = separator.join(map(str, items[:limit]))
    if len(items) > limit:
        return f"{listed}{separator}and {len(items) - limit} more"
    return listed


def finite_number(value: object) -> float | None:
    """Return a finite real number as a float, and None for anything else."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return None
    try:
        number = float(value)
    except OverflowError:
        return None
    return number if math.isfinite(number) else None


def check_integer(name: str, value: object, least: int) -> None:
    """Require the argument `name` to be an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {quote(value)}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")


def check_number(name: str, value: object, *, positive: bool = False) -> None:
    """Require the argument `name` to be a finite number that is not negative, or with `positive` above 0."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {quote(value)}")
    if not 0 <= float(value) < math.inf or (positive and value == 0):
        bound = "above 0" if positive else "at least 0"
        raise ValueError(f"{name} must be finite and {bound}, got {value}")
