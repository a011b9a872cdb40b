"""What reputation remembers from round to round: a few numbers for each client, and a few for the whole federation."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from statistics import median_high, median_low
from typing import NamedTuple

import numpy as np

from robustagg.reputation.sketches import RoundSketches, SketchHistory

MOST_CLIENTS = 10_000
"""Beyond this many, the records of the clients that have been away for longest are dropped."""
_RECENT_ROUNDS = 10
_ROUNDS_FOR_A_PEAK = 3
"""A peak is a median over so many rounds, so that a single round with a faulty majority sets none."""

StoredRecord = Sequence[float]
"""One client's record, with the fields of `Records` in order."""


class Records(NamedTuple):
    """Several clients' records, as one (clients,) array for each field.

    Attributes:
        last_round: The last round that it took part in, counting from 1. It is 0 for a newcomer.
        flip_log_odds: The sign-flip test's log-odds that it reverses its updates.
        similarity: The running mean of the cosine between its successive updates, or 0 before there are two.
        progress: How far its updates imply that its loss has fallen, over the square of `Scales.initial_length`.
        lead: Its `progress` less the typical client's, as of its last round.
        whole_progress: Its `progress` with the entries that could be statistics. See `hidden_statistics.py`.
        whole_lead: Its `lead` with those entries.
        first_length: The length of its first update, over `Scales.initial_length`.
        agreement: The running mean of the cosine between its update and the mean of the others'.
        reference_score: The logarithm of the factor that the server's reference puts on its weight.
        distance: The running mean of its distance from the median, in spreads.
        trust: The factor from 0 to 1 on its weight, in its last round.
        coefficient: The coefficient of its last update, in the step that followed.
    """

    last_round: np.ndarray
    flip_log_odds: np.ndarray
    similarity: np.ndarray
    progress: np.ndarray
    lead: np.ndarray
    whole_progress: np.ndarray
    whole_lead: np.ndarray
    first_length: np.ndarray
    agreement: np.ndarray
    reference_score: np.ndarray
    distance: np.ndarray
    trust: np.ndarray
    coefficient: np.ndarray

    @classmethod
    def from_stored(cls, stored: Sequence[StoredRecord]) -> "Records":
        table = np.array(stored, dtype=float).reshape(-1, len(cls._fields))
        return cls(*table.T)

    def to_stored(self) -> list[StoredRecord]:
        # Unlike lists, tuples of numbers are soon ignored by the garbage collector.
        return list(zip(*np.array(self).tolist(), strict=True))

    def select(self, indices: np.ndarray) -> "Records":
        return Records(*np.array(self)[:, indices])


NEWCOMER: StoredRecord = tuple(1.0 if name in ("distance", "trust") else 0.0 for name in Records._fields)


class Scales(NamedTuple):
    """What the rule has learnt about the federation as a whole.

    Attributes:
        initial_length: The first typical length of an update that was not 0. Progress is a squared length, and is kept
            as a multiple of the square of this one, so that float64 holds it at any scale.
        peak_length: The longest that a typical update has been, in the model's own units.
        progress: The typical client's progress in the last round.
        peak_progress: The most that this has been.
        whole_progress: `progress` with the entries that could be statistics.
        whole_peak_progress: The most that this has been.
        wrong_sign_rate: How often the clients in good standing fail the sign-flip test.
    """

    initial_length: float = 0.0
    peak_length: float = 0.0
    progress: float = 0.0
    peak_progress: float = 0.0
    whole_progress: float = 0.0
    whole_peak_progress: float = 0.0
    wrong_sign_rate: float = 0.3


class StatisticsUpdate(NamedTuple):
    """What one round adds to the statistics. It is applied only once it is clear that the round's result is used.

    Attributes:
        records: The clients' new records, by id.
        scales: The new scales.
        typical_length: The median length of the round's updates.
        sketched_ids: The clients whose updates made the step.
        sketches: The sketches of those updates.
        coefficients: Their coefficients in the step.
    """

    records: dict[Hashable, StoredRecord]
    scales: Scales
    typical_length: float
    sketched_ids: Sequence[Hashable]
    sketches: RoundSketches
    coefficients: np.ndarray


@dataclass
class Statistics:
    """All that the rule remembers. Its size is bounded, whatever the model's size and the number of clients.

    Attributes:
        rounds: The number of rounds so far.
        records: The clients' records by id, the latest last.
        recent_lengths: The median length of the updates in each of the recent rounds, the latest last.
        scales: What has been learnt about the federation as a whole.
        sketches: The clients' last updates.
        dominant_entries: The keys, as text, of the entries that were found to be statistics, and are not measured.
    """

    rounds: int = 0
    records: dict[Hashable, StoredRecord] = field(default_factory=dict)
    recent_lengths: list[float] = field(default_factory=list)
    scales: Scales = field(default_factory=Scales)
    sketches: SketchHistory = field(default_factory=SketchHistory)
    dominant_entries: set[str] = field(default_factory=set)

    @property
    def usual_length(self) -> float:
        """The median of `recent_lengths`, over the rounds in which the clients moved. Without any, it is infinite."""
        lengths = [length for length in self.recent_lengths if length > 0]
        return median_low(lengths) if lengths else math.inf

    def knows(self, client: Hashable) -> bool:
        return client in self.records

    def records_of(self, ids: Sequence[Hashable]) -> Records:
        return Records.from_stored([self.records.get(client, NEWCOMER) for client in ids])

    def scales_with(self, typical_length: float) -> Scales:
        """Return the scales for a round whose updates have this median length."""
        latest = [*self.recent_lengths, typical_length][-_ROUNDS_FOR_A_PEAK:]
        peak_length = median_high(latest)
        if self.rounds >= _ROUNDS_FOR_A_PEAK:
            peak_length = max(peak_length, self.scales.peak_length)
        initial_length = self.scales.initial_length or typical_length
        return self.scales._replace(initial_length=initial_length, peak_length=peak_length or typical_length)

    def apply(self, update: StatisticsUpdate) -> None:
        """Learn from a round."""
        self.rounds += 1
        self.scales = update.scales
        self.recent_lengths = [*self.recent_lengths, update.typical_length][-_RECENT_ROUNDS:]
        self.sketches.add(update.sketched_ids, update.sketches, update.coefficients, self.rounds)

        for client, record in update.records.items():
            self.records.pop(client, None)  # So that it moves to the end.
            self.records[client] = record
        n_too_many = len(self.records) - max(MOST_CLIENTS, len(update.records))
        for client in list(islice(self.records, max(n_too_many, 0))):
            del self.records[client]

    def add_dominant_entries(self, keys: Iterable[str], rest_share: float) -> None:
        """Remember these entries, and shorten the remembered lengths to the share that the other entries have in them.

        Starting afresh would pardon every attacker, and would take a late round's short updates for the longest.
        """
        self.dominant_entries.update(keys)
        self.recent_lengths = []
        self.sketches = SketchHistory()
        self.scales = self.scales._replace(
            initial_length=rest_share * self.scales.initial_length, peak_length=rest_share * self.scales.peak_length
        )

    def forget(self, text: str) -> None:
        """Drop all that is known of the client whose id has this text."""
        for client in [client for client in self.records if str(client) == text]:
            del self.records[client]
            self.sketches.clients.pop(client, None)

    def rename(self, old: Hashable, new: Hashable) -> None:
        """Move a client's record to its new id, unless that id has a record already."""
        if old in self.records:
            self.records.setdefault(new, self.records.pop(old))
