"""From screened replies to the next model: who votes, the median, and the quorum."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from logging import WARNING
from typing import NamedTuple

from flwr.common import log
from torch import Tensor

from robustagg.aggregation import open_passes, run_pipeline
from robustagg.defences.reputation.memory import Lesson
from robustagg.errors import TooFewUpdates, list_some, quote
from robustagg.flower.idle import idle_clients, is_overreach
from robustagg.flower.ledger import FEWEST_FOR_ROBUSTNESS
from robustagg.flower.npy import NpyBuffer, npy_bytes
from robustagg.flower.replies import Reply
from robustagg.flower.variances import repair_variances
from robustagg.flower.weights import Weighting
from robustagg.inputs.containers import Key
from robustagg.inputs.round import Round
from robustagg.inputs.weights import read_weights
from robustagg.options import Options
from robustagg.report import Aggregation


class Vote(NamedTuple):
    result: Aggregation
    arrays: dict[str, bytes]
    idle: set[int]
    statistics: frozenset[Key]


def take_vote(
    round: Round, replies: Sequence[Reply], asked: int, options: Options, weighting: Weighting, fewest: int | None
) -> Vote:
    """Raises TooFewUpdates if the previous model is to be kept."""
    _check_quorum(round, round.rejected, asked, fewest)
    round = replace(round, ids=[reply.node for reply in replies])
    buffers = {key: NpyBuffer(slot) for key, slot in round.layout.slots.items() if slot}
    outputs: dict[Key, Tensor] = {key: buffer.tensor() for key, buffer in buffers.items()}
    idle = idle_clients(round, replies)

    def median_without(abstaining: Collection[int]) -> tuple[Round, Aggregation, Lesson | None]:
        voters = [index for index in round.clients if index not in abstaining]
        shares = dict(zip(voters, weighting.weights([replies[index] for index in voters]), strict=True))
        weighed = replace(round, weights=read_weights([shares.get(i, 0.0) for i in range(round.total)], round.total))
        result, lesson = run_pipeline(weighed, open_passes(weighed, outputs, options), options)
        _check_quorum(round, result.rejected, asked, fewest)
        return weighed, result, lesson

    def voting() -> list[int]:
        return [index for index in round.clients if index not in result.rejected and not (abstain and index in idle)]

    # Whoever sets the quorum has said how few active nodes are enough.
    trusted_few = fewest is not None and len(round.clients) - len(idle) >= fewest and 2 * len(idle) > len(round.clients)
    abstain = bool(idle) and (trusted_few or 2 * len(idle) <= len(round.clients))
    weighed, result, lesson = median_without(idle if abstain else ())
    idle -= result.rejected.keys()
    if abstain and not trusted_few and is_overreach(round, outputs, voting(), len(idle)):
        abstain, (weighed, result, lesson) = False, median_without(())
    if idle and not abstain:
        log(
            WARNING,
            "The model may not move: %d of %d nodes are idle, and they count as votes for standing still, since the "
            "rest could be a faulty minority. Check that the clients train and return their new weights. If most "
            "nodes are idle by design, set min_usable_replies to the number of active ones that you trust.",
            *(len(idle), len(voting())),
        )
    if repaired := repair_variances(weighed, outputs, voting()):
        keys = list_some([quote(key) for key in repaired], 3)
        log(
            WARNING, "Some nodes sent negative values in %s, where most send none. Using coordinate-wise medians.", keys
        )
    if options.reputation and lesson:
        options.reputation._learn(lesson, round.step(outputs))
    outputs.clear()
    constants = round.layout.constants
    arrays = {
        str(key): buffers[key].finish() if key in buffers else npy_bytes(constants[key]) for key in round.layout.slots
    }
    return Vote(result, arrays, idle, round.statistics)


def _check_quorum(round: Round, rejected: Mapping[int, str], asked: int, fewest: int | None) -> None:
    usable, updates = round.total - len(rejected), round.total - round.silent
    if 2 * usable < updates:
        shortage = f"{updates - usable} of the {updates} updates were rejected, so the rest may be the faulty ones."
        raise TooFewUpdates(f"{shortage} Their reasons follow.", rejected)
    needed = fewest or min(FEWEST_FOR_ROBUSTNESS, (asked + 1) // 2)
    if usable < needed:
        shortage = f"{usable} of the {asked} nodes that were asked gave a usable reply, and {needed} are needed."
        raise TooFewUpdates(f"{shortage} Raise the timeout, or lower min_usable_replies.", rejected)
