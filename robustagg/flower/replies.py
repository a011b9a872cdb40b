"""Replies and the global model in a form that is the same on both of Flower's APIs."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from robustagg.errors import UnusableUpdate, quote
from robustagg.flower.npy import read_npy
from robustagg.inputs.containers import Entry, Key, Update, name_entry
from robustagg.inputs.layout import Layout, Shapes, check_keys, shapes_of, vote_layout
from robustagg.inputs.round import Round
from robustagg.inputs.screening import Chosen, enrol, screen_unpacked

Arrays = Mapping[str, bytes]
"""A model as .npy bytes by name."""


@dataclass(eq=False)
class Reply:
    node: Hashable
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
        self.fault, self.silent = f"is an error: {quote(reason, 200)}", True
        return self


class Model(NamedTuple):
    """The global model, which replies are held to."""

    update: Update
    layout: Layout
    unbounded: frozenset[Key]
    """Entries that hold inf or NaN already. They take the coordinate-wise median."""


def in_canonical_order(replies: Sequence[Reply]) -> list[Reply]:
    """Order by content, since arrival order and node ids change from run to run and would change the rounding."""
    return sorted(replies, key=lambda r: (sorted(r.arrays.items()), repr((r.count, sorted(r.metrics.items())))))


def read_model(arrays: Arrays) -> Model | None:
    if not arrays:
        return None
    try:
        update = read_arrays(arrays, None)
    except UnusableUpdate as fault:
        raise ValueError(f"the global model must hold arrays of real numbers, but it {fault}") from None
    unbounded = (key for key, entry in update.entries.items() if entry and not _is_finite(entry.tensor.numpy()))
    return Model(update, vote_layout([update], None), frozenset(unbounded))


def _is_finite(values: np.ndarray) -> bool:
    """The two ends show NaN and inf, where a mask would take a quarter of a model's memory."""
    return bool(np.isfinite([values.min(initial=0), values.max(initial=0)]).all())


def read_arrays(arrays: Arrays, expected: Shapes | None) -> Update:
    if expected is not None:
        check_keys(arrays, expected)
    entries: dict[Key, Entry | None] = {}
    for key, data in arrays.items():
        try:
            entries[key] = Entry(read_npy(data, expected[key] if expected else None), "numpy")
        except UnusableUpdate as fault:
            raise UnusableUpdate(name_entry(key, fault)) from None
    return Update(dict, entries)


def screen_replies(replies: Sequence[Reply], model: Model | None, coordinatewise: Chosen) -> Round:
    """Hold each reply to the model that was sent, whose keys, order, shapes and dtypes the result takes."""
    expected = model and shapes_of(model.update)
    rejected = {index: reply.fault for index, reply in enumerate(replies) if reply.fault}
    readable: dict[int, Update] = {}
    for index, reply in enumerate(replies):
        if index not in rejected:
            try:
                readable[index] = read_arrays(reply.arrays, expected)
            except UnusableUpdate as fault:
                rejected[index] = str(fault)
    if model is None:
        round = enrol(*screen_unpacked(readable, rejected, None), None, coordinatewise)
    else:
        round = enrol(model.layout, readable, rejected, model.update, coordinatewise)
        round = replace(round, unbounded=model.unbounded, statistics=round.statistics | model.unbounded)
    return replace(round, silent=sum(reply.silent for reply in replies))
