"""Replies in a form that is the same on both of Flower's APIs."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from robustagg.errors import list_some, quote
from robustagg.flower.npy import Arrays


@dataclass(frozen=True, eq=False)
class Reply:
    node: Hashable
    """None if Flower does not say."""
    original: Any
    """The API's own object, for the user's functions."""
    arrays: Arrays = field(default_factory=dict)
    metrics: Mapping[str, object] = field(default_factory=dict)
    count: object = None
    """The number of examples that the client claims, unchecked."""
    fault: str | None = None
    """Why the reply is rejected."""
    silent: bool = False
    """Whether it is an error, and so holds no update."""

    def failed(self, reason: object) -> "Reply":
        return replace(self, fault=f"is an error: {quote(reason, 200)}", silent=True)

    def rejected(self, fault: str | None) -> "Reply":
        """The first fault stands."""
        return self if self.fault or not fault else replace(self, fault=fault)


def in_canonical_order(replies: Sequence[Reply]) -> list[Reply]:
    """Order by content, since arrival order and node ids change from run to run and would change the rounding."""
    return sorted(replies, key=lambda r: (sorted(r.arrays.items()), repr((r.count, sorted(r.metrics.items())))))


def name_failures(replies: Sequence[Reply], asked: Sequence[Hashable]) -> tuple[list[Reply], list[Hashable]]:
    """Errors without a sender belong to the nodes that gave no other reply. Gives the nodes left unheard too."""
    heard = {reply.node for reply in replies}
    unheard = [node for node in asked if node not in heard]
    nameless = [reply for reply in replies if reply.node is None and reply.silent]
    if len(nameless) != len(unheard):
        return list(replies), unheard
    fault = list_some(sorted({str(reply.fault) for reply in nameless}), 2, ", or ")
    named = [replace(reply, node=node, fault=fault) for reply, node in zip(nameless, unheard, strict=True)]
    return [reply for reply in replies if reply.node is not None or not reply.silent] + named, []
