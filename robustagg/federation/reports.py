"""Describe a training round client by client: as the strategy's `last_round`, and as the audit's entries."""

from collections.abc import Hashable, Mapping
from typing import Any

from torch import Tensor

from robustagg.audit import site_metrics
from robustagg.audit.entries import Entry
from robustagg.errors import BANNED
from robustagg.federation.clients import ClientResult, Participants
from robustagg.federation.metrics import LEGACY_LOSS
from robustagg.pipeline import BatchResult
from robustagg.report import Aggregation, RoundReport


def round_report(participants: Participants, aggregation: Aggregation | None, has_reputation: bool) -> RoundReport:
    """Return the report by client id. `aggregation` is None if the previous model was kept."""
    identified = [result for result in participants.results if result.id is not None]
    rejected = {result.id: result.rejection for result in identified if result.rejection}
    rejected |= dict.fromkeys(participants.banned_ids, BANNED)

    ids = [result.id for result in identified] + participants.banned_ids
    zeros = dict.fromkeys(ids, 0.0)
    names = {client_id: str(participants.name_or_id(client_id)) for client_id in ids + participants.missing_ids}
    if aggregation is None:
        return RoundReport(rejected, influence=zeros, trust={} if has_reputation else None, names=names)

    distances = _numbers_by_id(aggregation.distances, participants)
    trust = None
    if aggregation.trust is not None:
        trust = zeros | _numbers_by_id(aggregation.trust, participants)
    return RoundReport(
        rejected,
        influence=zeros | _numbers_by_id(aggregation.influence, participants),
        distances={client_id: distance for client_id, distance in distances.items() if client_id not in rejected},
        suspects=_by_id(aggregation.suspects, participants),
        trust=trust,
        reasons=_by_id(aggregation.reasons, participants),
        names=names,
    )


def _numbers_by_id(numbers: Tensor, participants: Participants) -> dict[Any, float]:
    return _by_id(dict(enumerate(numbers.tolist())), participants)


def _by_id(by_index: Mapping[int, Any], participants: Participants) -> dict[Any, Any]:
    by_id = {}
    for index, value in by_index.items():
        client_id = participants.results[index].id
        if client_id is not None:
            by_id[client_id] = value
    return by_id


def audit_entries(participants: Participants, result: BatchResult) -> list[Entry]:
    """Return the audit's entries for a round whose result is used."""
    entries = []
    for index, entry in enumerate(result.audit_entries):
        if participants.results[index].is_idle:
            entry = entry._replace(status="idle", reason="sent no change, or reported no examples")
        elif entry.status in ("suspect", "held back") and not _is_explained(index, result.aggregation):
            # `apply_guards` withdrew the suspicion.
            entry = entry._replace(status="ok", reason="trained, while most nodes were idle")
        entries.append(entry)
    return _with_absent_clients(entries, participants)


def _is_explained(index: int, aggregation: Aggregation) -> bool:
    return index in aggregation.suspects or index in aggregation.reasons


def audit_entries_for_kept_model(participants: Participants, why_kept: str) -> list[Entry]:
    """Return the audit's entries for a round that kept the previous model."""
    entries = []
    for result in participants.results:
        if result.rejection:
            entries.append(Entry("", "rejected", reason=result.rejection))
        else:
            entries.append(Entry("", "ok", reason=f"was not used: {why_kept}"))
    return _with_absent_clients(entries, participants)


def audit_entries_for_evaluation(participants: Participants) -> list[Entry]:
    """Return an entry with the metrics of each client that reported any. Its status is for one that did not train."""
    pairs = []
    for result in participants.results:
        metrics = _site_metrics("evaluate", result)
        if metrics:
            pairs.append((result.id, Entry("", "not sampled", metrics=metrics)))
    return _named(pairs, participants)


def _site_metrics(stage: site_metrics.Stage, result: ClientResult) -> dict[str, float] | None:
    reported = dict(result.metrics)
    if LEGACY_LOSS in reported:
        reported["loss"] = reported.pop(LEGACY_LOSS)
    return site_metrics.for_trail(stage, reported) or None


def _with_absent_clients(entries: list[Entry], participants: Participants) -> list[Entry]:
    """Given an entry for each result, add its metrics, and entries for the banned and the missing clients."""
    pairs = []
    for result, entry in zip(participants.results, entries, strict=True):
        pairs.append((result.id, entry._replace(metrics=_site_metrics("train", result))))
    for client_id in participants.banned_ids:
        pairs.append((client_id, Entry("", "banned", reason=BANNED)))
    for client_id in participants.missing_ids:
        pairs.append((client_id, Entry("", "no reply", reason="did not reply in time, or could not be reached")))
    return _named(pairs, participants)


def _named(pairs: list[tuple[Hashable, Entry]], participants: Participants) -> list[Entry]:
    """Given pairs of a client's id and its entry, return the entries with their names."""
    named = []
    for client_id, entry in pairs:
        if client_id is not None:
            node = str(client_id) if client_id in participants.names else None
            named.append(entry._replace(name=str(participants.name_or_id(client_id)), node=node))
    return named
