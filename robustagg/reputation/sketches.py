"""Compare each client's update with its last one, without keeping whole updates.

A *sketch* is an update's values in a few random columns, scaled so that inner products of sketches estimate those of
the updates. The columns are drawn once, from a seed that depends on every update of the first round, so no client can
foresee them. The model's recent steps are sketched in the same columns.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np

from robustagg.passes import Choice, Sample

_MOST_COLUMNS = 8192
"""With only 1,024 columns, the sign-flip test missed clients that reversed noisy updates."""
_FEWEST_COLUMNS = 64
_MOST_VALUES = 1 << 23
"""In all the sketches together, which then take 32 MB."""
_MOST_SKETCHES = 10_000
_LONGEST_ABSENCE = 30
"""The number of rounds after which a client's last update is too old to compare with."""
_SAME_LENGTH = 1e-4

Sampler = Callable[[int | None, int], Sample]
"""Given a seed, if there is one yet, and a number of columns, it reads the updates there."""


class Sketch(NamedTuple):
    """One client's last update.

    Attributes:
        values: (columns,). The sampled values, divided by `length` so that float32 holds them at any scale.
        length: The update's exact length.
        round: The round in which it was sent, counting from 1.
    """

    values: np.ndarray
    length: float
    round: int


class RoundSketches(NamedTuple):
    """A round's updates.

    Attributes:
        choice: The columns.
        values: (clients, columns). See `Sketch`.
        squares: (clients,). The sum of the squares of each client's values, which is about 1.
        lengths: (clients,). The updates' exact lengths.
        originals: (clients,). The position of the first client that sent the same update, which is mostly its own.
        doubts: (columns,). See `Sample`.
    """

    choice: Choice
    values: np.ndarray
    squares: np.ndarray
    lengths: np.ndarray
    originals: np.ndarray
    doubts: np.ndarray

    @np.errstate(all="ignore")
    def cosines_with_others(self, coefficients: np.ndarray) -> np.ndarray:
        """Estimate the cosine between each update, and Σ coefficient × update over all the other clients."""
        shares = coefficients * self.lengths
        shares /= abs(shares).max() or 1
        total = _weighted_sum(shares, self.values)
        with_total = _row_products(self.values, np.broadcast_to(total.astype(np.float32), self.values.shape))

        # Take each client's own part out of the total, which would otherwise agree with it.
        with_others = with_total - shares * self.squares
        others_squared = np.einsum("i,i", total, total) - shares * (with_total + with_others)
        cosines = with_others / np.sqrt(self.squares * others_squared)
        return np.where(np.isfinite(cosines), cosines, 0).clip(-1, 1)


class Comparison(NamedTuple):
    """Estimated inner products between three vectors, for each client. All are NaN if it has no usable last update.

    The vectors are its `new` update, its `old` one, and the `path`, which is how the global model has changed between
    the two. `new_length` and `old_length` are exact.
    """

    new_new: np.ndarray
    new_old: np.ndarray
    old_old: np.ndarray
    new_path: np.ndarray
    old_path: np.ndarray
    new_length: np.ndarray
    old_length: np.ndarray

    @property
    def is_known(self) -> np.ndarray:
        """Mark the clients that could be compared."""
        return ~np.isnan(self.new_path)


@dataclass
class SketchHistory:
    """The recent clients' last updates, and the model's steps since the oldest of those.

    Attributes:
        choice: The columns, or None before the first round.
        clients: The sketches by id, the oldest first.
        steps: The (columns,) sketch of the step that each round took, the oldest first.
    """

    choice: Choice | None = None
    clients: dict[Hashable, Sketch] = field(default_factory=dict)
    steps: list[np.ndarray] = field(default_factory=list)

    def sketch(self, sampler: Sampler, lengths: np.ndarray) -> RoundSketches:
        """Sketch a round's updates, whose exact lengths are given.

        The more clients there are, the fewer columns are kept. Their number never grows again, since each change makes
        the earlier sketches useless.
        """
        affordable = _power_of_two_below(max(_MOST_VALUES // len(lengths), _FEWEST_COLUMNS))
        if self.choice is None:
            choice, values, doubts = sampler(None, min(_MOST_COLUMNS, affordable))
        else:
            choice, values, doubts = sampler(self.choice.seed, min(self.choice.columns, affordable))

        originals = _find_originals(values, lengths)
        with np.errstate(all="ignore"):
            values *= (1 / lengths).astype(values.dtype)[:, None]
            values = values.astype(np.float32, copy=False)
            squares = _row_products(values, values)
        is_unusable = ~np.isfinite(squares)
        values[is_unusable] = 0
        squares[is_unusable] = 0
        return RoundSketches(choice, values, squares, lengths, originals, doubts)

    @np.errstate(all="ignore")
    def compare(
        self, ids: Sequence[Hashable], new: RoundSketches, last_round: int, unit: float, only: np.ndarray | None = None
    ) -> Comparison:
        """Compare the clients' updates with their last ones.

        Args:
            ids: The clients.
            new: The sketches of their updates in this round.
            last_round: The number of the round before this one.
            unit: The result's unit of length. It should be of the updates' own order, so that no product overflows.
            only: (columns,). Marks the columns that the products are taken over. By default all count.
        """
        table = np.full((len(Comparison._fields), len(ids)), np.nan)
        known = [index for index, client in enumerate(ids) if client in self.clients]
        if not known or new.choice != self.choice:
            return Comparison(*table)

        sketches = [self.clients[ids[index]] for index in known]
        old_values = np.array([sketch.values for sketch in sketches])
        old_lengths = np.array([sketch.length for sketch in sketches]) / unit
        new_values = new.values if len(known) == len(ids) else new.values[known]
        new_lengths = new.lengths[known] / unit
        paths = self._paths_since([sketch.round for sketch in sketches], last_round, unit)
        new_squares = new.squares[known]
        if only is not None:
            old_values *= only
            new_values = new_values * only
            new_squares = _row_products(new_values, new_values)

        table[:, known] = Comparison(
            new_new=new_squares * new_lengths**2,
            new_old=_row_products(new_values, old_values) * new_lengths * old_lengths,
            old_old=_row_products(old_values, old_values) * old_lengths**2,
            new_path=_row_products(new_values, paths) * new_lengths,
            old_path=_row_products(old_values, paths) * old_lengths,
            new_length=new_lengths,
            old_length=old_lengths,
        )
        table[:, ~np.isfinite(table).all(axis=0)] = np.nan
        return Comparison(*table)

    def add(self, ids: Sequence[Hashable], new: RoundSketches, coefficients: np.ndarray, number: int) -> None:
        """Keep the sketches of round `number`, and that of its step, which is Σ coefficient × update."""
        if new.choice != self.choice:
            self.choice = new.choice
            self.clients = {}
            self.steps = []

        for client, values, length in zip(ids, new.values, new.lengths.tolist(), strict=True):
            self.clients.pop(client, None)  # So that it moves to the end.
            self.clients[client] = Sketch(values.copy(), length, number)
        self.steps.append(_weighted_sum(coefficients * new.lengths, new.values))

        affordable = min(_MOST_VALUES // max(new.values.shape[1], 1), _MOST_SKETCHES)
        self._drop_oldest(max(affordable, len(ids)), number)

    def _drop_oldest(self, most_sketches: int, number: int) -> None:
        n_too_old = sum(sketch.round <= number - _LONGEST_ABSENCE for sketch in self.clients.values())
        n_too_many = len(self.clients) - most_sketches
        for client in list(islice(self.clients, max(n_too_old, n_too_many))):
            del self.clients[client]

        oldest = next(iter(self.clients.values()))
        n_steps_needed = number - oldest.round + 1
        del self.steps[:-n_steps_needed]

    def _paths_since(self, rounds: Sequence[int], last_round: int, unit: float) -> np.ndarray:
        """Return, for each of these rounds, the sum of the steps from that round to the last."""
        sums_of_latest = (np.array(list(accumulate(reversed(self.steps)))) / unit).astype(np.float32)
        if len(sums_of_latest) == 1:
            return np.broadcast_to(sums_of_latest, (len(rounds), sums_of_latest.shape[1]))
        return sums_of_latest[last_round - np.array(rounds)]


def _find_originals(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return, for each update, the position of the first that has the same sampled values and the same length."""
    # Hashing is slow, so it is kept for the rows that share a quick checksum with another.
    checksums = values.view(np.uint32).sum(axis=1, dtype=np.uint32).tolist()
    counts = Counter(checksums)
    originals = np.arange(len(values))
    first_with: dict[int, int] = {}
    for index, checksum in enumerate(checksums):
        if counts[checksum] > 1:
            originals[index] = first_with.setdefault(hash(values[index].tobytes()), index)
    # Sparse updates can agree in all the sampled columns, and yet differ elsewhere.
    same_length = abs(lengths - lengths[originals]) <= _SAME_LENGTH * lengths
    return np.where(same_length, originals, np.arange(len(values)))


def _weighted_sum(coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return Σ coefficient × row in float64, for float32 rows and coefficients of any scale."""
    scale = abs(coefficients).max() or 1.0
    return np.einsum("i,ij->j", (coefficients / scale).astype(np.float32), rows).astype(float) * scale


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    # BLAS keeps products this short to one thread. Its other threads would go on spinning beside the next pass.
    products = left[:, None, :] @ right[:, :, None]
    return products[:, 0, 0].astype(float)


def _power_of_two_below(number: int) -> int:
    return 1 << (number.bit_length() - 1)
