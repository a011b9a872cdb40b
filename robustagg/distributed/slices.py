"""Turn one whole tensor on each rank into one slice of all the tensors on each rank, and back.

With n ranks, each flat tensor is cut into n slices. Rank r receives slice r of every tensor, works out slice r of the
median, and sends that to the others. This sends as much as a ring all-reduce does.
"""

import threading
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from robustagg.distributed.communication import Communicator
from robustagg.errors import BANNED
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key, Layout
from robustagg.options import Options
from robustagg.passes import allocate

_ABSTAINS = "did not use the parameter"
_MAX_CACHED_BYTES = 1 << 27
_thread_cache = threading.local()


class RankInput(NamedTuple):
    """One rank's checked arguments to a reduction.

    Attributes:
        flat: Its tensor, as a contiguous vector on the communicator's `data_device`. The result overwrites it.
        weights: A weight for each rank.
        origin: The tensor that all ranks started from, or None for zeros.
        options: The options of the aggregation.
        shape_and_dtype: Those of the tensor before it was flattened, to compare with the other ranks'.
        votes: If the tensor is divided into spans: True for each that this rank votes on, False where it abstains.
        reference: An update that a reputation compares the ranks' tensors with.
        banned: The ranks that the operator has banned.
    """

    flat: Tensor
    weights: Tensor
    origin: Tensor | None
    options: Options
    shape_and_dtype: tuple[tuple[int, ...], str]
    votes: Sequence[bool] = ()
    reference: Tensor | None = None
    banned: Sequence[int] = ()


class SpanGroup(NamedTuple):
    """The parts of the flat tensor that share one median.

    Attributes:
        spans: Ranges of positions in the flat tensor. In the hook, each is the gradient of one parameter.
        voters: For each rank, whether it votes on these spans.
    """

    spans: list[range]
    voters: tuple[bool, ...]


class Slices:
    """This rank's slice of every rank's tensor. Creating it sends nothing.

    Call `scatter`, write the median into the outputs from `make_batch`, and call `share_result` and `keep_result`.
    Until that last call, `restore` can undo it all.

    Attributes:
        result: This rank's slice of the median.
    """

    def __init__(self, communicator: Communicator, rank_input: RankInput) -> None:
        self.communicator = communicator
        self.input = rank_input
        rank = communicator.rank
        # Views of this rank's tensor, by the rank that aggregates each.
        self._local_slices = rank_input.flat.tensor_split(communicator.size)
        self._own_slice = self._local_slices[rank]
        self._start = sum(len(earlier) for earlier in self._local_slices[:rank])
        # Row r is for rank r's values. This rank's own stay where they are, so its row is free for the result.
        self._received = _scratch_buffer(communicator.size, like=self._own_slice)
        self.result = self._received[rank]

    def scatter(self, groups: Sequence[SpanGroup]) -> None:
        """Send each peer its slice of this rank's tensor, and receive this rank's slice of theirs.

        Wherever none of the `groups` will write a median, the result is zero.
        """
        covered = sum(len(span) for group in groups for span in group.spans)
        if covered < len(self.input.flat):
            self.result.zero_()
        self.communicator.exchange(sends=self._by_peer(self._local_slices), receives=self._by_peer(self._received))

    def make_batch(self, group: SpanGroup) -> tuple[UpdateBatch, dict[Key, Tensor]]:
        """Describe what this rank's slice holds of a group as a round, in which each rank is a client.

        Returns:
            The batch, and the views of `result` to write its median into. Each entry is the part of one span that lies
            in this rank's slice, and its key is that part's (start, stop) in the flat tensor.
        """
        rows = list(self._received)
        rows[self.communicator.rank] = self._own_slice
        bounds = self._clip_to_own_slice(group.spans)
        sources: dict[Key, list[Tensor | None]] = {}
        outputs: dict[Key, Tensor] = {}
        for start, stop in bounds:
            columns = slice(start - self._start, stop - self._start)
            sources[start, stop] = [row[columns] for row in rows]
            outputs[start, stop] = self.result[columns]

        absent = {rank: _ABSTAINS for rank, votes in enumerate(group.voters) if not votes}
        absent.update(dict.fromkeys(self.input.banned, BANNED))
        origin = self.input.origin
        reference = self.input.reference
        batch = UpdateBatch(
            layout=Layout(tree=None, specs={}, constants={}),  # The result is never packed into containers.
            sources=sources,
            weights=self.input.weights,
            rejected=absent,
            origin={} if origin is None else _cut(origin, bounds),
            statistics=frozenset(),
            num_absent=len(absent),
            reference=None if reference is None else _cut(reference, bounds),
        )
        return batch, outputs

    def share_result(self) -> None:
        """Send `result` to every peer, and write theirs over their slices of this rank's tensor."""
        sends = dict.fromkeys(self.communicator.peers, self.result)
        self.communicator.exchange(sends, receives=self._by_peer(self._local_slices))

    def peer_results(self) -> list[Tensor]:
        """Return the slices that the peers sent in `share_result`."""
        return [self._local_slices[peer] for peer in self.communicator.peers]

    def keep_result(self) -> None:
        """Write `result` over the last slice of this rank's tensor that still has its old values."""
        self._own_slice.copy_(self.result)

    def restore(self) -> None:
        """Send every slice back to the rank that it came from, which undoes `share_result`."""
        self.communicator.exchange(sends=self._by_peer(self._received), receives=self._by_peer(self._local_slices))

    def _clip_to_own_slice(self, spans: Iterable[range]) -> list[tuple[int, int]]:
        bounds = []
        for span in spans:
            start = max(span.start, self._start)
            stop = min(span.stop, self._start + len(self._own_slice))
            if start < stop:
                bounds.append((start, stop))
        return bounds

    def _by_peer(self, rows: Sequence[Tensor] | Tensor) -> dict[int, Tensor]:
        return {peer: rows[peer] for peer in self.communicator.peers}


def _scratch_buffer(rows: int, like: Tensor) -> Tensor:
    """Return an uninitialised tensor of shape (rows, len(like)), which is valid until this thread's next call.

    Touching fresh memory takes as long as a pass over it, so each thread reuses a CPU buffer of modest size.
    """
    shape = (rows, len(like))
    byte_count = rows * len(like) * like.itemsize
    if not like.is_cpu or byte_count > _MAX_CACHED_BYTES:
        return allocate(shape, like.dtype, like.device)
    cached = getattr(_thread_cache, "buffer", None)
    if cached is None or len(cached) <= byte_count:
        with torch.inference_mode(False):  # A later call outside inference mode must be able to write to it.
            cached = allocate((byte_count + 1,), torch.uint8, like.device)
        _thread_cache.buffer = cached
    return cached[:byte_count].view(like.dtype).view(shape)


def _cut(tensor: Tensor, bounds: Iterable[tuple[int, int]]) -> dict[Key, Tensor]:
    flat = tensor.detach().reshape(-1)
    return {(start, stop): flat[start:stop] for start, stop in bounds}
