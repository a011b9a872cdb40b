"""A reputation's stored form, which holds only tensors, numbers and strings. Every released format is read.

Formats 1 and 2 are from an earlier rule, which had other evidence. Their bans, vouchings and names carry over as they
are, and their trust becomes evidence in the sign-flip test. Format 3 has one progress for each client, and not two.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch

from robustagg.errors import quote
from robustagg.passes import Choice
from robustagg.reputation.overrides import Decision, Overrides
from robustagg.reputation.reasons import SUSPECT_PROBABILITY
from robustagg.reputation.sign_flip import LOG_ODDS_LIMITS
from robustagg.reputation.sketches import Sketch, SketchHistory
from robustagg.reputation.statistics import NEWCOMER, Records, Scales, Statistics

FORMAT = 4
_EARLIER_SUSPECT_RESPONSE = 0.6
"""The earlier rule named a client as reversing once its field "response" was above this."""


def to_state_dict(statistics: Statistics, overrides: Overrides) -> dict[str, Any]:
    """Return a copy of both in the current format. Ids are left as they are; see `with_plain_ids`."""
    records = Records.from_stored(list(statistics.records.values()))
    return {
        "format": FORMAT,
        "rounds": statistics.rounds,
        "ids": list(statistics.records),
        "records": {name: torch.from_numpy(column.copy()) for name, column in records._asdict().items()},
        "lengths": list(statistics.recent_lengths),
        "scales": {name: float(value) for name, value in statistics.scales._asdict().items()},
        "sketches": _write_sketches(statistics.sketches),
        "dominant_entries": sorted(statistics.dominant_entries),
        "standing": dict(overrides.by_client),
        "names": dict(overrides.names),
        "decisions": {
            "latest": [decision.stored() for decision in overrides.latest],
            "pending": [decision.stored() for decision in overrides.pending],
            "file_ids": sorted(overrides.file_ids),
        },
    }


def with_plain_ids(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return a state dict whose ids `torch.load` reads with `weights_only=True`, or raise TypeError."""
    sketches = state["sketches"]
    return {
        **state,
        "ids": [_plain_id(client) for client in state["ids"]],
        "names": {_plain_id(node): name for node, name in state["names"].items()},
        "sketches": {**sketches, "ids": [_plain_id(client) for client in sketches["ids"]]},
    }


def from_state_dict(state: Mapping[str, Any]) -> tuple[Statistics, Overrides]:
    """Read a state dict of any released format, or raise ValueError."""
    version = state.get("format") if isinstance(state, Mapping) else None
    if not isinstance(version, int):
        raise ValueError(f"state must come from Reputation.state_dict(), got {quote(state)}")
    if not 1 <= version <= FORMAT:
        raise ValueError(f"state has format {version}, and this robustagg reads up to format {FORMAT}; upgrade it")
    try:
        return _read_statistics(state, version), _read_overrides(state, version)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"state is damaged ({quote(error)}); load another copy, or start afresh") from None


def _read_overrides(state: Mapping[str, Any], version: int) -> Overrides:
    if version == 1:
        return Overrides()
    overrides = Overrides(dict(state["standing"]), dict(state["names"]))
    if "decisions" in state:
        decisions = state["decisions"]
        overrides.latest.extend(Decision(**stored) for stored in decisions["latest"])
        overrides.pending.extend(Decision(**stored) for stored in decisions["pending"])
        overrides.file_ids.update(decisions["file_ids"])

    # Only a pickle of format 2 has these. They get the same ids at every load, so that a restart repeats none.
    for index, (action, name) in enumerate(state.get("pending", ())):
        decision = Decision(action, name, f"{0:020}-{state['rounds']}-{index:05}-{action}-{name}")
        overrides.latest.append(decision)
        overrides.pending.append(decision)
    return overrides


def _read_statistics(state: Mapping[str, Any], version: int) -> Statistics:
    statistics = Statistics(int(state["rounds"]), recent_lengths=[float(length) for length in state["lengths"]])
    columns = {name: np.array(column.tolist(), float) for name, column in state["records"].items()}
    if version < 3:
        records = _from_earlier_rule(columns)
        peak_length = float(state.get("longest", 0)) or min(statistics.usual_length, max([0, *state["lengths"]]))
        statistics.scales = Scales(initial_length=peak_length, peak_length=peak_length)
    else:
        scales = {name: float(value) for name, value in state["scales"].items()}
        if version == 3:
            columns |= {"whole_progress": columns["progress"], "whole_lead": columns["lead"]}
            scales |= {"whole_progress": scales["progress"], "whole_peak_progress": scales["peak_progress"]}
        records = Records(**columns)
        statistics.scales = Scales(**scales)
        statistics.sketches = _read_sketches(state["sketches"], statistics.rounds)
        statistics.dominant_entries = set(state.get("dominant_entries", ()))

    if not np.isfinite(records).all() or not np.isfinite(statistics.scales).all():
        raise ValueError("it holds NaN or inf")
    statistics.records = dict(zip(state["ids"], records.to_stored(), strict=True))
    return statistics


def _from_earlier_rule(columns: Mapping[str, np.ndarray]) -> Records:
    """Convert the records of formats 1 and 2, so that each client keeps its trust until there is new evidence."""
    trust = columns["trust"]
    newcomers = Records.from_stored([NEWCOMER] * len(trust))

    # Distrust for any other cause than reversal must not get a client named as reversing.
    probability = trust.clip(1.5 * SUSPECT_PROBABILITY, 1 - SUSPECT_PROBABILITY)
    log_odds = np.log((1 - probability) / probability)
    _, most_log_odds = LOG_ODDS_LIMITS
    return newcomers._replace(
        last_round=columns["last_round"].clip(min=0),
        flip_log_odds=np.where(columns["response"] > _EARLIER_SUSPECT_RESPONSE, most_log_odds, log_odds),
        similarity=columns.get("steadiness", newcomers.similarity),
        reference_score=columns.get("merit", newcomers.reference_score),
        distance=columns["distance"],
        trust=trust,
        coefficient=columns.get("coefficient", newcomers.coefficient),
    )


def _write_sketches(history: SketchHistory) -> dict[str, Any]:
    sketches = history.clients.values()
    return {
        "choice": list(history.choice or ()),
        "ids": list(history.clients),
        "values": torch.from_numpy(np.array([sketch.values for sketch in sketches])),
        "lengths": [sketch.length for sketch in sketches],
        "rounds": [sketch.round for sketch in sketches],
        "steps": torch.from_numpy(np.array(history.steps)),
    }


def _read_sketches(stored: Mapping[str, Any], last_round: int) -> SketchHistory:
    values = [row.copy() for row in stored["values"].cpu().numpy()]
    steps = [row.copy() for row in stored["steps"].cpu().numpy()]
    sketches = [Sketch(*fields) for fields in zip(values, stored["lengths"], stored["rounds"], strict=True)]
    for sketch in sketches:
        if not 0 <= last_round - sketch.round < len(steps) or sketch.values.shape != steps[0].shape:
            raise ValueError("the sketches do not fit the steps")
    choice = Choice(*stored["choice"]) if stored["choice"] else None
    return SketchHistory(choice, dict(zip(stored["ids"], sketches, strict=True)), steps)


def _plain_id(client: Any) -> Hashable:
    """Convert an id to a built-in type. It may be of a subclass, or a NumPy scalar."""
    if hasattr(client, "dtype"):
        client = client.item()
    if client is None:
        return None
    if isinstance(client, tuple):
        return tuple(_plain_id(part) for part in client)
    if isinstance(client, str):
        return str.__str__(client)  # A subclass such as an enum may have a `__str__` of its own.
    if isinstance(client, int):
        return int(client)
    if isinstance(client, float):
        return float(client)
    raise TypeError(f"only numbers, strings and tuples of them can be saved, got the id {quote(client)}; use its str")
