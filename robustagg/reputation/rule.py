"""One round under reputation: find the median, test the clients, and take a weighted mean near the median."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from robustagg.defences.suspects import far_clients
from robustagg.reputation import weights as weighing
from robustagg.reputation.consensus import consensus_factors, running_agreement
from robustagg.reputation.faulty_majority import clients_to_leave_out
from robustagg.reputation.features import MeasuredUpdates, RoundFeatures
from robustagg.reputation.hidden_statistics import deciding_gap, surest_columns
from robustagg.reputation.progress import ProgressResult, run_progress_test
from robustagg.reputation.reasons import Evidence, RoundVerdict, give_verdicts
from robustagg.reputation.reference import reference_scores
from robustagg.reputation.sign_flip import probability_unflipped, run_sign_flip_test
from robustagg.reputation.sketches import RoundSketches
from robustagg.reputation.state import ReputationState, StateUpdate
from robustagg.reputation.statistics import Records, Scales, StatisticsUpdate, StoredRecord
from robustagg.solver.central import Median
from robustagg.solver.medians import upper_median

_DECAY = 0.8
"""What a round keeps of a client's running distance, and of its lack of trust while it is left out.

So a bad round is forgotten in about five.
"""
_FURTHEST = 12
"""In spreads. A larger distance counts as this in the running mean, so that recovery is quick."""


class WeightedMean(NamedTuple):
    """What reputation made of a round. A client is given by its row in the measurement.

    Attributes:
        median: The geometric median, which the result stays near.
        row_coefficients: What `Passes.combine` makes the result from.
        distances: (rows,). Each row's distance from the result.
        influence: (rows,). Each client's share in the result, and 0 for the rows that are no clients.
        trust: (clients,). The factor from 0 to 1 on each client's weight.
        progress_gap: (clients,). See `ProgressResult.gap`. It is NaN for a client that was not tested.
        verdicts: Those of the clients that are suspects, differ, or got less than their share.
        state_update: What the reputation should learn, if the result is used.
    """

    median: Median
    row_coefficients: Tensor
    distances: Tensor
    influence: np.ndarray
    trust: np.ndarray
    progress_gap: np.ndarray
    verdicts: dict[int, RoundVerdict]
    state_update: StateUpdate


class _Assessment(NamedTuple):
    """The clients that have weight, after the tests. They are given by their positions in `RoundFeatures`."""

    records: Records
    scales: Scales
    influence: np.ndarray
    progress_gap: np.ndarray
    verdicts: dict[int, RoundVerdict]


def weigh_clients(
    state: ReputationState,
    updates: MeasuredUpdates,
    ids: Sequence[Hashable],
    weights: np.ndarray,
    applied_weights: np.ndarray | None = None,
) -> WeightedMean:
    """Decide how much each client's update counts. Nothing is changed, not even `state`.

    Args:
        state: What is known of the clients.
        updates: This round's updates.
        ids: The id of the client in each row.
        weights: (clients,). The weights that plain averaging would use.
        applied_weights: (clients,). With `enforce=False`, the weights of the plain mean that the model becomes.
    """
    past = state.statistics.records_of(ids)
    everyone = updates.features(weights)
    tested, left_out = _without_faulty_majority(state, updates, everyone, past)
    tested_ids = _ids_of(tested, ids)
    sketches = _sketch(state, updates, tested)
    assessment = _assess(state, updates, tested, tested_ids, past.select(tested.rows), sketches)

    number = state.statistics.rounds + 1
    records = _by_id(tested_ids, assessment.records, number)
    records |= _records_of_left_out(list(left_out), ids, past, number)
    typical_length = upper_median(everyone.true_lengths, everyone.weights)
    coefficients = assessment.records.coefficient
    learnt = StatisticsUpdate(records, assessment.scales, typical_length, tested_ids, sketches, coefficients)
    if applied_weights is not None:
        # The plain mean includes the clients that were left out, which have no sketches yet.
        all_sketches = _sketch(state, updates, everyone) if left_out else sketches
        applied = applied_weights[everyone.rows] / applied_weights.sum()
        learnt = _with_applied_step(learnt, _ids_of(everyone, ids), all_sketches, applied)

    row_coefficients, distances = updates.locate(tested, coefficients)
    trust = _by_row(tested, assessment.records.trust, past.trust)
    trust[list(left_out)] = 0
    return WeightedMean(
        median=tested.median,
        row_coefficients=row_coefficients,
        distances=distances,
        influence=_by_row(tested, assessment.influence, np.zeros(len(distances))),
        trust=trust,
        progress_gap=_by_row(tested, assessment.progress_gap, np.full(len(ids), np.nan)),
        verdicts=_verdicts_by_row(tested, assessment.verdicts, left_out),
        state_update=StateUpdate(learnt, state.overrides.by_client),
    )


def _sketch(state: ReputationState, updates: MeasuredUpdates, features: RoundFeatures) -> RoundSketches:
    return state.statistics.sketches.sketch(partial(updates.sample, features), features.true_lengths)


def _with_applied_step(
    learnt: StatisticsUpdate, ids: Sequence[Hashable], sketches: RoundSketches, coefficients: np.ndarray
) -> StatisticsUpdate:
    """Replace the rule's own step by the one that the model takes, since the tests compare updates along its path.

    `ids` may include clients that were left out, since `learnt.records` has those too.
    """
    records = Records.from_stored([learnt.records[client] for client in ids])
    stored = records._replace(coefficient=coefficients).to_stored()
    by_id = dict(zip(ids, stored, strict=True))
    return learnt._replace(records=by_id, sketched_ids=ids, sketches=sketches, coefficients=coefficients)


def _without_faulty_majority(
    state: ReputationState, updates: MeasuredUpdates, features: RoundFeatures, past: Records
) -> tuple[RoundFeatures, dict[int, str]]:
    """Return the features of the clients that the round goes on with, and the others' reasons by row."""
    reasons = clients_to_leave_out(features, past.select(features.rows), state.statistics)
    if not reasons:
        return features, {}
    left_out = {int(features.rows[position]): reason for position, reason in reasons.items()}
    weights = _by_row(features, features.weights, np.zeros_like(past.trust))
    weights[list(left_out)] = 0
    return updates.features(weights), left_out


def _assess(
    state: ReputationState,
    updates: MeasuredUpdates,
    features: RoundFeatures,
    ids: Sequence[Hashable],
    past: Records,
    sketches: RoundSketches,
) -> _Assessment:
    """Run the tests, and mix the updates by their results."""
    statistics = state.statistics
    scales = statistics.scales_with(upper_median(features.true_lengths, features.weights))
    if not features.spread > 0:
        return _follow_identical_majority(features, past, scales)

    compare = partial(statistics.sketches.compare, ids, sketches, statistics.rounds, scales.peak_length)
    columns = surest_columns(sketches, features.weights)
    comparison = compare(only=columns)
    whole_comparison = None if columns is None else compare()
    signs = run_sign_flip_test(comparison, past, features.weights, scales.wrong_sign_rate)
    progress = run_progress_test(comparison, whole_comparison, past, features, scales)
    records = progress.records._replace(
        flip_log_odds=signs.flip_log_odds,
        similarity=signs.similarity,
        agreement=running_agreement(sketches, features, past),
        reference_score=reference_scores(features, updates.along_reference(features), past),
        distance=_running_distance(features, past),
    )
    scales = progress.scales._replace(wrong_sign_rate=signs.wrong_sign_rate)

    is_vouched = np.zeros(len(ids), bool)
    is_vouched[state.overrides.vouched_indices(ids)] = True
    radius = weighing.radius_factors(features, scales.peak_length)
    progress = progress._replace(gap=deciding_gap(progress, radius))
    factors = _factors(features, records, progress, radius, sketches, state.strict)
    trust = weighing.assign_trust(features, factors, is_vouched, state.strict)
    mixture = weighing.mix(updates, features, trust)
    records = records._replace(trust=np.minimum(trust.total, 1).round(6), coefficient=mixture.coefficients)

    n_copies = np.bincount(sketches.originals)[sketches.originals]
    evidence = Evidence(features, records, progress.gap, factors, trust, mixture.influence, n_copies, is_vouched)
    return _Assessment(records, scales, mixture.influence, progress.gap, give_verdicts(evidence))


def _factors(
    features: RoundFeatures,
    records: Records,
    progress: ProgressResult,
    radius: np.ndarray,
    sketches: RoundSketches,
    strict: bool,
) -> weighing.Factors:
    core_progress, extra_progress = weighing.progress_factors(progress.gap, progress.room, radius)
    return weighing.Factors(
        sign_flip=probability_unflipped(records.flip_log_odds),
        consensus=consensus_factors(features, records),
        copies=weighing.copy_factors(sketches.originals, features.weights),
        core_progress=core_progress,
        extra_progress=extra_progress,
        reference=np.exp(records.reference_score),
        radius=radius,
        strict=weighing.strict_factors(records.distance) if strict else np.ones_like(progress.gap),
    )


def _follow_identical_majority(features: RoundFeatures, past: Records, scales: Scales) -> _Assessment:
    """Most clients sent one and the same update. That is the median, and with a spread of 0 it is the result."""
    median = features.median_coefficients
    suspects = far_clients(features.distances, features.weights)
    verdicts = {position: RoundVerdict("suspect", reason) for position, reason in suspects.items()}
    return _Assessment(past._replace(coefficient=median), scales, median, np.full(len(median), np.nan), verdicts)


def _running_distance(features: RoundFeatures, past: Records) -> np.ndarray:
    distance = np.minimum(features.distances / features.spread, _FURTHEST)
    return np.where(past.last_round > 0, _DECAY * past.distance + (1 - _DECAY) * distance, distance)


def _records_of_left_out(
    rows: list[int], ids: Sequence[Hashable], past: Records, number: int
) -> dict[Hashable, StoredRecord]:
    """Return these clients' records with their trust moved towards 1, so that no majority stays shut out."""
    if not rows:
        return {}
    records = past.select(np.array(rows))
    forgiven = records._replace(trust=_DECAY * records.trust + (1 - _DECAY))
    return _by_id([ids[row] for row in rows], forgiven, number)


def _verdicts_by_row(
    tested: RoundFeatures, by_position: dict[int, RoundVerdict], left_out: dict[int, str]
) -> dict[int, RoundVerdict]:
    rows = tested.rows.tolist()
    verdicts = {rows[position]: verdict for position, verdict in by_position.items()}
    return verdicts | {row: RoundVerdict("suspect", reason) for row, reason in left_out.items()}


def _ids_of(features: RoundFeatures, ids: Sequence[Hashable]) -> list[Hashable]:
    """Return the ids of the clients in `features`, given the id in each row."""
    return [ids[row] for row in features.rows.tolist()]


def _by_id(ids: Sequence[Hashable], records: Records, number: int) -> dict[Hashable, StoredRecord]:
    """Return the records as they are kept, marked as being from round `number`."""
    stored = records._replace(last_round=np.full(len(ids), number)).to_stored()
    return dict(zip(ids, stored, strict=True))


def _by_row(features: RoundFeatures, values: np.ndarray, defaults: np.ndarray) -> np.ndarray:
    """Return `defaults` with the values of the clients in `features` written to their rows."""
    by_row = defaults.copy()
    by_row[features.rows] = values
    return by_row
