"""Everything that it takes to load the pickles of versions 0.2 and 0.3, which name classes that have since gone.

`pickle` looks each class up by its module's path and its name. The table at the end of this file puts a stand-in at
every such path. Most stand-ins only hold the old attributes. The outermost one reads those, and turns itself into
today's class. Later pickles need none of this: see `pickling.py`.
"""

import io
import sys
from collections import namedtuple
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from robustagg.inputs import arrays
from robustagg.inputs.containers import pack
from robustagg.pickling import new_object
from robustagg.report import RoundReport


def register(module_name: str, **classes: type) -> None:
    """Let `pickle` find these classes in a module that is imported already, or in one that no longer exists."""
    module = sys.modules.setdefault(module_name, ModuleType(module_name))
    vars(module).update(classes)


class _Attributes:
    """Holds the attributes of an old object."""


class _Notices(_Attributes):
    def warn(self) -> None:
        """Old options hold this as a bound method, so it must exist. It is never called."""


class _RoundReport:
    def __setstate__(self, old: dict[str, Any]) -> None:
        vars(self).update(vars(RoundReport(**old)))  # Version 0.2 lacks some fields.
        self.__class__ = RoundReport  # type: ignore[assignment]


class _Model(tuple):
    """The global model: its `Update`, and the keys of its non-finite entries."""

    def __new__(cls, *fields: Any) -> "_Model":
        return super().__new__(cls, fields)


class _NVFlareState:
    def __setstate__(self, old: dict[str, Any]) -> None:
        _turn_into(self, "state of a server", _server_state(old))


class _FlowerState:
    def __setstate__(self, old: dict[str, Any]) -> None:
        is_version_0_2 = "origin" not in old
        state = _server_state_of_0_2(old) if is_version_0_2 else _server_state(old)
        state["sent"] = old.get("sent") or _npy_bytes(old["model"])
        state["sampled_ids"] = list(old["asked"])
        state["connected_ids"] = list(old.get("connected", ()))
        state["logs_table_itself"] = old["closes_ledger"]
        _turn_into(self, "state of a Flower strategy", state)


def _turn_into(stand_in: Any, stable_name: str, state: dict[str, Any]) -> None:
    """Change the stand-in in place, since its owner may already refer to it."""
    stand_in.__class__ = type(new_object(stable_name))
    stand_in.__setstate__(state)


def _server_state_of_0_2(old: dict[str, Any]) -> dict[str, Any]:
    """Return a state of format 3 from the attributes of version 0.2's aggregator."""
    options = {name: value for name, value in vars(old["options"]).items() if name != "warn"}
    options["client_weights"] = old["weighting"].kind
    options["max_faulty"] = old["weighting"].max_faulty
    options["min_usable_replies"] = old["min_usable_replies"]
    ledger = old["ledger"]
    return {
        "format": 3,
        "options": options,
        "logger": "flwr",
        "warnings_given": old["notices"]._given,
        "names": {},
        "noted_names": {},
        "notes": [],
        "has_seen_model": old["model"] is not None,
        "deltas": (0, {}, False),
        "last_round": vars(old["last_round"]),
        # Version 0.2 kept these by node id, and later ones by what the log calls the node.
        "counts": {repr(node): counts for node, counts in ledger._counts.items()},
        "total_influence": {repr(node): influence for node, influence in ledger._influence.items()},
        "last_reasons": {repr(node): reason for node, reason in ledger._reasons.items()},
        "distrusted": set(),
    }


def _server_state(old: dict[str, Any]) -> dict[str, Any]:
    """Return a state of format 3 from the attributes of version 0.3's aggregator, which has all those of 0.2."""
    state = _server_state_of_0_2(old)
    names = old["names"]
    origin = old["origin"]
    ledger = old["ledger"]
    state["options"]["reference"] = old["reference"]
    state["options"]["names"] = names.key or names._given or None
    return state | {
        "logger": old["notices"]._logger.name,
        "names": old["_memory_of_names"].names,
        "noted_names": names._told,
        "notes": old["_notes"],
        "deltas": (origin._lead, origin._result, origin.added_by_caller),
        "counts": ledger._counts,
        "total_influence": ledger._influence,
        "last_reasons": ledger._reasons,
        "distrusted": ledger._slighted,
    }


def _npy_bytes(model: _Model | None) -> dict[str, bytes]:
    """Return the global model as Flower sent it. Version 0.2 kept only its tensors."""
    if model is None:
        return {}
    update, _ = model
    serialised = {}
    for key, array in pack(update.layout, update.tensors).items():
        stream = io.BytesIO()
        np.save(stream, array)
        serialised[key] = stream.getvalue()
    return serialised


def upgrade_nvflare_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a `RobustAggregator`'s pickled attributes under today's names."""
    renamed = {"_round": "_aggregator", "_asked": "_sampled_sites", "_count": "_rounds_seen"}
    added = {"enforce": True}
    return added | {renamed.get(name, name): value for name, value in attributes.items()}


_Record = namedtuple("_Record", "rounds distance allowance company copies response trust along last_round")
"""One client's record in version 0.2."""
_RecordOf03 = namedtuple(
    "_RecordOf03", "rounds distance agreement response steadiness merit reach trust coefficient last_round"
)
_Trace = namedtuple("_Trace", "values length round")


class _Reputation:
    def __setstate__(self, old: dict[str, Any]) -> None:
        _turn_into(self, "Reputation", upgrade_reputation(old))


def upgrade_reputation(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of an old `Reputation` as the state dict that its version saved, with a pickle's keys."""
    if "_memory" not in attributes:
        return _reputation_state_of_0_2(attributes)
    memory = attributes.pop("_memory")
    return {
        "format": 2,
        "rounds": memory.rounds,
        "lengths": memory.lengths,
        "longest": memory.longest,
        "ids": list(memory.records),
        "records": _columns(memory.records, _RecordOf03._fields),
        "standing": memory.standing,
        "names": memory.names,
        "strict": memory.strict,
        "pending": memory.news,
        "attributes": attributes,
    }


def _reputation_state_of_0_2(attributes: dict[str, Any]) -> dict[str, Any]:
    records = attributes["_records"]
    return {
        "format": 1,
        "rounds": attributes["_rounds"],
        "lengths": attributes["_lengths"],
        "ids": list(records),
        "records": _columns(records, _Record._fields),
        "strict": False,
        "pending": [],
        "attributes": {},
    }


def _columns(records: dict[Any, Any], fields: Sequence[str]) -> dict[str, np.ndarray]:
    table = np.array(list(records.values()), float).reshape(-1, len(fields))
    return dict(zip(fields, table.T, strict=True))


# Both versions. They also name `robustagg.options.Options`, the classes of `robustagg.inputs.containers`, the steps in
# `robustagg.defences`, the functions in `robustagg.solver.graphs` and the strategies, all of which are still in place.
register(arrays.__name__, Slot=arrays.TensorSpec)
register("robustagg.defences.reputation.memory", Reputation=_Reputation, Memory=_Attributes, Record=_Record)

# Version 0.2.
register("robustagg.flower.aggregator", Aggregator=_FlowerState)
register("robustagg.flower.ledger", Ledger=_Attributes, RoundReport=_RoundReport)
register("robustagg.flower.notices", Notices=_Notices)
register("robustagg.flower.screening", Model=_Model)
register("robustagg.flower.weights", Weighting=_Attributes)

# Version 0.3. A strategy that it had loaded from a pickle of 0.2 names `old_pickles`.
register("robustagg.defences.reputation.stored", Record=_Record)
register("robustagg.defences.reputation.traces", Traces=_Attributes, Trace=_Trace)
register("robustagg.federation.aggregator", Aggregator=_NVFlareState)
register("robustagg.federation.ledger", Ledger=_Attributes)
register("robustagg.federation.names", Names=_Attributes)
register("robustagg.federation.notices", Notices=_Notices)
register("robustagg.federation.origin", Origin=_Attributes)
register("robustagg.federation.roll", RoundReport=_RoundReport)
register("robustagg.federation.screening", Model=_Model)
register("robustagg.federation.weights", Weighting=_Attributes)
register("robustagg.flower.old_pickles", Aggregator=_FlowerState, RoundReport=_RoundReport)
register("robustagg.flower.rounds", FlowerRounds=_FlowerState)
