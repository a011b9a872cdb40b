"""Describe a training round client by client: as the strategy's `last_round`, and as the audit's entries."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from robustagg.audit.entries import Entry
from robustagg.errors import BANNED
from robustagg.federation.clients import Participants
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
        elif entry.status == "suspect" and index not in result.aggregation.suspects:
            # `apply_guards` withdrew the suspicion.
            entry = entry._replace(status="ok", reason="trained, while most nodes were idle")
        entries.append(entry)
    return _with_absent_clients(entries, participants)


def audit_entries_for_kept_model(participants: Participants, why_kept: str) -> list[Entry]:
    """Return the audit's entries for a round that kept the previous model."""
    entries = []
    for result in participants.results:
        if result.rejection:
            entries.append(Entry("", "rejected", reason=result.rejection))
        else:
            entries.append(Entry("", "ok", reason=f"was not used: {why_kept}"))
    return _with_absent_clients(entries, participants)


def _with_absent_clients(entries: list[Entry], participants: Participants) -> list[Entry]:
    """Given an entry for each result, add those of the banned and the missing clients, and name them all."""
    pairs = [(result.id, entry) for result, entry in zip(participants.results, entries, strict=True)]
    for client_id in participants.banned_ids:
        pairs.append((client_id, Entry("", "banned", reason=BANNED)))
    for client_id in participants.missing_ids:
        pairs.append((client_id, Entry("", "no reply", reason="did not reply in time, or could not be reached")))

    named = []
    for client_id, entry in pairs:
        if client_id is not None:
            node = str(client_id) if client_id in participants.names else None
            named.append(entry._replace(name=str(participants.name_or_id(client_id)), node=node))
    return named
