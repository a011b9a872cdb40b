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
from robustagg.flower.idle import curb_entries, idle_clients, is_overreach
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

    def weighed_without(abstaining: Collection[int]) -> Round:
        voters = [index for index in round.clients if index not in abstaining]
        shares = dict(zip(voters, weighting.weights([replies[index] for index in voters]), strict=True))
        return replace(round, weights=read_weights([shares.get(i, 0.0) for i in range(round.total)], round.total))

    def median_of(weighed: Round) -> tuple[Aggregation, Lesson | None]:
        result, lesson = run_pipeline(weighed, open_passes(weighed, outputs, options), options)
        _check_quorum(round, result.rejected, asked, fewest)
        return result, lesson

    everyone, abstain = weighed_without(()), 0 < 2 * len(idle) <= len(round.clients)
    result, lesson = median_of(weighed_without(idle) if abstain else everyone)
    everyone, idle = everyone.without(result.rejected), idle - result.rejected.keys()
    if abstain and is_overreach(round, outputs, [i for i in everyone.clients if i not in idle], len(idle)):
        abstain, (result, lesson) = False, median_of(everyone)
    if abstain:
        # These entries have medians of their own, which the length of the whole does not vouch for.
        curb_entries(everyone, {k: out for k, out in outputs.items() if options.groups or k in round.statistics}, idle)
    elif idle:
        log(
            WARNING,
            "The model may not move: %d of %d nodes are idle, and are counted as wanting no change, since the rest "
            "could be a faulty minority. Check that the clients train and return their new weights. If most nodes are "
            "idle by design, have them reply with an error, and set min_usable_replies.",
            *(len(idle), len(everyone.clients)),
        )
    if 2 * len(idle) > len(everyone.clients):
        # Beside a majority that stood still, every node that did its work looks far out.
        result = replace(result, suspects={})
    guarded = {
        k: out for k, out in outputs.items() if k not in round.statistics or (abstain and out.is_floating_point())
    }
    if repaired := repair_variances(everyone, guarded):
        keys = list_some([quote(key) for key in repaired], 3)
        log(
            WARNING, "Some nodes sent negative values in %s, where most send none. Using coordinate-wise medians.", keys
        )
    if options.reputation and lesson:
        options.reputation._learn(lesson, round.step(outputs))
    outputs.clear()
    guarded.clear()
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
