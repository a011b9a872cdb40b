"""One rank's slice of every rank's tensor, and the two ways to take its median: rehearsed, or led."""

import threading
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.defences.mixing import Bucketing
from robustagg.distributed.ranks import Ranks, attempt, unwrap
from robustagg.distributed.rehearsal import RehearsedPasses
from robustagg.errors import BANNED, TooFewUpdates
from robustagg.inputs.batch import NOT_FINITE, UpdateBatch
from robustagg.inputs.containers import Key, Layout
from robustagg.options import Options
from robustagg.passes import SAMPLED_COLUMNS, allocate
from robustagg.pipeline import Proposal, banned, extra_rows, run_passes, run_round

ABSTAINS = "did not use the parameter"
_MOST_REHEARSING = 64
"""Each rank receives every rank's Gram matrix, which grows with the cube of their number."""
_MOST_KEPT_BYTES = 1 << 27
_kept = threading.local()


class Job(NamedTuple):
    flat: Tensor
    """Contiguous, on the wire. It is overwritten with the result."""
    weights: Tensor
    origin: Tensor | None
    options: Options
    description: object
    """What must be the same on every rank, besides the weights."""
    voting: Sequence[bool] = ()
    """Whether this rank has anything to say about each of the runs."""
    reference: Tensor | None = None


class Part(NamedTuple):
    """The runs that share their voters, and so one median."""

    runs: list[range]
    voters: tuple[bool, ...]


Result = Proposal | TooFewUpdates


class Slices:
    """This rank's slice of every rank's tensor."""

    def __init__(self, team: Ranks, job: Job) -> None:
        self.team, self.job = team, job
        self.places = job.flat.tensor_split(team.size)
        self.start, self.own = sum(map(len, self.places[: team.rank])), self.places[team.rank]
        # The row that would be this rank's own takes the result, so that the tensor can still be restored.
        self.buffer = _scratch(team.size, self.own)
        self.result = self.buffer[team.rank]
        options = job.options
        remembers = options.reputation or any(isinstance(step, Bucketing) for step in options.pre)
        self._needs_leader = (
            bool(remembers) or options.graph is not None or not team.size <= min(len(job.flat), _MOST_REHEARSING)
        )

    def terms(self) -> tuple[object, ...]:
        options = self.job.options
        steps = [(type(step).__name__, getattr(step, "f", None)) for step in options.pre]
        rule = (
            steps,
            options.tol,
            options.max_steps,
            options.solves_once,
            bool(options.reputation),
            self.job.reference is None,
            self._needs_leader,
        )
        return self.job.description, self.job.weights.tolist(), rule

    def header(self) -> Tensor:
        flat, digest = self.job.flat, 1 + zlib.crc32(repr(self.terms()).encode())
        sample = flat[:: max(len(flat) // SAMPLED_COLUMNS, 1) | 1][:SAMPLED_COLUMNS].tolist()
        sample += [0.0] * (SAMPLED_COLUMNS - len(sample))
        return torch.tensor([digest, *sample, *self.job.voting], dtype=torch.float64, device="cpu")

    def deal(self, parts: Sequence[Part]) -> None:
        if sum(len(run) for part in parts for run in part.runs) < len(self.job.flat):
            self.result.zero_()
        self.team.exchange(self._theirs(self.places), self._theirs(self.buffer))

    def restore(self) -> None:
        self.team.exchange(self._theirs(self.buffer), self._theirs(self.places))

    def share(self) -> None:
        self.team.exchange(dict.fromkeys(self.team.others, self.result), self._theirs(self.places))

    def keep(self) -> None:
        self.own.copy_(self.result)

    def try_ordinary(self, parts: Sequence[Part], samples: Tensor) -> list[Result] | None:
        """A rank that cannot finish shares NaN in place of its result, so that all learn of it at no further cost."""
        team, options = self.team, self.job.options
        if self._needs_leader:
            return None
        faulty = (~samples.isfinite().all(1)).nonzero()[:, 0].tolist()
        side = team.size + options.solves_once
        grams, rehearsed = np.zeros((len(parts), side, side)), []

        def rehearse() -> None:
            for gram, part in zip(grams, parts, strict=True):
                batch, outputs = self._round_of(part)
                batch = batch.without({rank: NOT_FINITE for rank in faulty if part.voters[rank]})
                rehearsed.append((batch, passes := RehearsedPasses(batch, outputs, samples, options)))
                own = passes.rehearse()
                gram[: len(own), : len(own)] = own.numpy()

        def finish() -> list[Result]:
            for (batch, passes), gram in zip(rehearsed, summed, strict=True):
                rows = len(batch.clients) + len(extra_rows(batch, options))
                passes.gram = gram[:rows, :rows]
            return [run_passes(batch, options, passes) for batch, passes in rehearsed]

        with torch.inference_mode():
            _, error = attempt(rehearse)
        summed = team.stack(torch.from_numpy(grams)).sum(0)
        results, error = (None, error) if error else attempt(finish)
        if error:
            self.result[0] = torch.nan
        self.share()
        if not error and not any(place[0].isnan() for place in self._theirs(self.places).values()):
            return results
        self.result[0] = 0
        return None

    def led(self, part: Part, may_fail: bool) -> Result:
        batch, outputs = self._round_of(part)
        outcome = attempt(lambda: run_round(batch, outputs, self.job.options, [list(outputs)], self.team))
        return outcome[1] if may_fail and isinstance(outcome[1], TooFewUpdates) else unwrap(outcome)

    def _round_of(self, part: Part) -> tuple[UpdateBatch, dict[Key, Tensor]]:
        """Its keys are the ends of the stretches that lie in this rank's slice."""
        cut = [(max(run.start, self.start), min(run.stop, self.start + len(self.own))) for run in part.runs]
        within = {(first, last): slice(first - self.start, last - self.start) for first, last in cut if first < last}
        rows = [self.own if rank == self.team.rank else row for rank, row in enumerate(self.buffer)]
        silent = {rank: ABSTAINS for rank, votes in enumerate(part.voters) if not votes}
        silent |= dict.fromkeys(banned(self.job.options, range(self.team.size)), BANNED)
        batch = UpdateBatch(
            Layout(None, {}, {}),
            {key: [row[run] for row in rows] for key, run in within.items()},
            self.job.weights,
            silent,
            _stretches(self.job.origin, within),
            statistics=frozenset(),
            silent=len(silent),
            reference=None if self.job.reference is None else _stretches(self.job.reference, within),
        )
        return batch, {key: self.result[run] for key, run in within.items()}

    def _theirs(self, rows: Any) -> Mapping[int, Tensor]:
        return {peer: rows[peer] for peer in self.team.others}


def _scratch(rows: int, like: Tensor) -> Tensor:
    """Touching fresh memory takes as long as a pass, so each thread keeps a modest CPU buffer."""
    size = rows * len(like) * like.itemsize
    if not like.is_cpu or size > _MOST_KEPT_BYTES:
        return allocate((rows, len(like)), like.dtype, like.device)
    if len(getattr(_kept, "bytes", ())) <= size:
        with torch.inference_mode(False):
            _kept.bytes = allocate((size + 1,), torch.uint8, like.device)
    return _kept.bytes[:size].view(like.dtype).view(rows, len(like))


def _stretches(tensor: Tensor | None, ends: Iterable[Any]) -> dict[Key, Tensor]:
    flat = None if tensor is None else tensor.detach().reshape(-1)
    return {} if flat is None else {(first, last): flat[first:last] for first, last in ends}
