"""One round under reputation: find the median, assess the clients, and mix their updates within reach of it."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from robustagg.defences.reputation.assessment import assess, forgive
from robustagg.defences.reputation.evidence import closest
from robustagg.defences.reputation.memory import Lesson, Memory
from robustagg.defences.reputation.mixture import mix
from robustagg.defences.reputation.overrun import set_aside
from robustagg.defences.reputation.reasons import Verdicts, explain
from robustagg.defences.reputation.records import Records
from robustagg.defences.reputation.scene import Scene
from robustagg.defences.reputation.traces import Samples
from robustagg.defences.suspects import far_clients
from robustagg.passes import Choice
from robustagg.solver.central import Median
from robustagg.solver.medians import upper_median


class Judgement(NamedTuple):
    """Arrays and dictionaries are by row."""

    anchor: Median
    coefficients: np.ndarray
    """Of the updates, which are measured from the origin."""
    influence: np.ndarray
    """The same without the counterweights, which only offset opposition."""
    trust: np.ndarray
    verdicts: Verdicts
    companions: dict[int, tuple[int, float]]
    """The client that deviates most like each, and the cosine between them."""
    lesson: Lesson


def judge(
    memory: Memory,
    ids: Sequence[Hashable],
    weights: np.ndarray,
    survey: Callable[[np.ndarray], Scene],
    sample: Callable[[np.ndarray, int | None, int], tuple[Choice, np.ndarray]],
    with_companions: bool,
) -> Judgement:
    """`survey` finds the median under some weights, and `sample` reads a few columns. Nothing is changed."""
    everyone, scene = memory.recall(ids), survey(weights)
    length, past = upper_median(scene.true_lengths, scene.weights), everyone.only(scene.rows)
    left_out = {int(scene.rows[place]): reason for place, reason in set_aside(scene, past, memory).items()}
    if left_out:
        scene = survey(np.where(np.isin(np.arange(len(ids)), list(left_out)), 0, weights))
        past = everyone.only(scene.rows)

    rows = scene.rows.tolist()
    voters = [ids[row] for row in rows]
    samples = memory.traces.take(partial(sample, scene.rows), scene.true_lengths)
    now, influence, verdicts = _weigh(memory, voters, scene, past, samples)

    by_row, trust = np.zeros((2, len(ids))), everyone.trust.copy()
    by_row[:, rows], trust[rows], trust[list(left_out)] = (now.coefficient, influence), now.trust, 0
    records = _stamped(voters, now, memory.rounds + 1)
    if left_out:
        absent = forgive(everyone.only(np.array(list(left_out))))
        records |= _stamped([ids[row] for row in left_out], absent, memory.rounds + 1)
    verdicts = Verdicts(*({rows[place]: reason for place, reason in each.items()} for each in verdicts))
    return Judgement(
        scene.median,
        by_row[0],
        by_row[1],
        trust,
        verdicts._replace(suspects=verdicts.suspects | left_out),
        _companions(scene) if with_companions else {},
        Lesson(records, length, voters, samples, now.coefficient, memory.standing),
    )


def _weigh(
    memory: Memory, ids: Sequence[Hashable], scene: Scene, past: Records, samples: Samples
) -> tuple[Records, np.ndarray, Verdicts]:
    """The new records with the coefficients, the influence, and the reasons."""
    if not scene.spread > 0:
        # Most clients sent one and the same update, and that is the result.
        suspects = far_clients(scene.distances, scene.weights)
        influence = scene.median.coefficients.numpy()[scene.rows]
        return past._replace(coefficient=influence), influence, Verdicts(suspects, {}, {})
    vouched = np.zeros(len(ids), bool)
    vouched[memory.having("vouch", ids)] = True
    comparison = memory.traces.compare(ids, samples, memory.rounds)
    assessment = assess(scene, past, comparison, memory, vouched)
    influence, counterweights = mix(scene, assessment)
    now = assessment.records._replace(coefficient=influence + counterweights)
    return now, influence, explain(scene, assessment, influence, memory.strict)


def _stamped(ids: Sequence[Hashable], records: Records, number: int) -> dict[Hashable, Sequence[float]]:
    return dict(zip(ids, records._replace(last_round=np.full(len(ids), number)).rows(), strict=True))


def _companions(scene: Scene) -> dict[int, tuple[int, float]]:
    places, cosines = closest(scene)
    found = zip(scene.rows.tolist(), scene.rows[places].tolist(), cosines.tolist(), strict=True)
    return {row: (other, cosine) for row, other, cosine in found if cosine > 0}
