"""What is remembered from round to round, and its stored form."""

import math
from collections.abc import Hashable, Mapping
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robustagg.errors import quote

FORMAT = 1
MOST_CLIENTS = 10_000
RECENT_ROUNDS = 10


class Record(NamedTuple):
    """One client's past. The defaults are a newcomer's."""

    rounds: float = 0.0
    distance: float = 1.0
    """The running mean of how far out it lies, in units of `allowance`."""
    allowance: float = 1.0
    """How far out it has come to lie, step by step and while it was trusted."""
    company: float = 1.0
    """The running mean of how many clients point its way, over the typical number."""
    copies: float = 1.0
    """How many clients have lately sent the same update as this one, itself included."""
    response: float = 0.0
    """From −1 if its update always changes against the model's last step, to 1 if always with it."""
    trust: float = 1.0
    along: float = math.nan
    """Its last update's coordinate along the step that followed."""
    last_round: float = -1.0


class Lesson(NamedTuple):
    """What a round adds to the memory, once it is clear that its result will be used."""

    records: dict[Hashable, Record]
    length: float
    """The median length of its updates."""


class Reputation:
    """Memory of the clients across rounds. Pass the same one as `reputation=` in every round of a run.

    It holds the model's last step, and nine numbers for each of the 10,000 clients that were seen last. One object
    serves one model, and one call at a time.
    """

    def __init__(self) -> None:
        self._records: dict[Hashable, Record] = {}
        self._lengths: list[float] = []
        self._step: dict[Hashable, Tensor] = {}
        self._rounds = 0

    def __repr__(self) -> str:
        return f"<Reputation of {len(self._records)} clients after {self._rounds} rounds>"

    def state_dict(self) -> dict[str, Any]:
        """A copy of the memory, for `torch.save`. `torch.load` reads it with `weights_only=True`."""
        rows = torch.tensor(list(self._records.values()), dtype=torch.float64, device="cpu").view(
            -1, len(Record._fields)
        )
        return {
            "format": FORMAT,
            "rounds": self._rounds,
            "ids": [_storable(client, "id") for client in self._records],
            "records": {name: column.clone() for name, column in zip(Record._fields, rows.T, strict=True)},
            "lengths": list(self._lengths),
            "step": {_storable(key, "key"): tensor.to("cpu", copy=True) for key, tensor in self._step.items()},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Replace the memory. If `state` cannot be read, the memory stays as it was."""
        version = state.get("format") if isinstance(state, Mapping) else None
        if not isinstance(version, int):
            raise ValueError(f"state must come from Reputation.state_dict(), got {quote(state)}")
        if version != FORMAT:
            raise ValueError(f"state has format {version}, and this robustagg reads format {FORMAT}; upgrade it")
        try:
            rows = zip(*(state["records"][name].tolist() for name in Record._fields), strict=True)
            records = {client: Record(*row) for client, row in zip(state["ids"], rows, strict=True)}
            step = {key: tensor.detach().clone() for key, tensor in state["step"].items()}
            lengths, rounds = [float(length) for length in state["lengths"]], int(state["rounds"])
            if not all(math.isfinite(sum(record._replace(along=0))) for record in records.values()):
                raise ValueError("a record holds NaN or inf")
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"state is damaged ({quote(error)}); load another copy, or start afresh") from None
        self._records, self._step, self._lengths, self._rounds = records, step, lengths, rounds

    def _recall(self, client: Hashable) -> Record:
        """A coordinate along an older step than the last is of no use."""
        record = self._records.get(client, Record())
        return record if record.last_round == self._rounds else record._replace(along=math.nan)

    def _learn(self, lesson: Lesson, step: dict[Hashable, Tensor]) -> None:
        self._rounds += 1
        for client, record in lesson.records.items():
            self._records.pop(client, None)
            self._records[client] = record._replace(last_round=float(self._rounds))
        for client in list(islice(self._records, max(len(self._records) - MOST_CLIENTS, 0))):
            del self._records[client]
        self._lengths, self._step = [*self._lengths, lesson.length][-RECENT_ROUNDS:], step


def _storable(value: Any, what: str) -> Any:
    if isinstance(value, tuple):
        return tuple(_storable(part, what) for part in value)
    for kind in (type(None), int, float, str):
        if isinstance(value, kind) or (hasattr(value, "dtype") and isinstance(value.item(), kind)):
            return None if value is None else str.__str__(value) if kind is str else kind(value)  # type: ignore[call-arg]
    raise TypeError(
        f"only numbers, strings and tuples of them can be saved, got the {what} {quote(value)}; use its str"
    )
