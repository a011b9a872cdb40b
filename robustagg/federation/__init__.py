"""A server's round, in no framework's terms: an adapter gives `RoundInputs` to an `Aggregator`, for a `RoundResult`.

Start with `Aggregator.aggregate_training` in `server.py`, which lists the steps. In their order:

- `clients.py` matches the replies to the clients that were asked, and `naming.py` gives those their names.
- `validation.py` rejects what does not fit, and checks the quorum.
- `deltas.py`, `reference.py`, `idle.py` and `client_weights.py` each settle one more thing about the updates.
- `guards.py` checks the aggregate. With `enforce=False`, `watching.py` replaces it by the weighted mean.
- `metrics.py`, `reports.py` and `log.py` say what happened.

`serialisation.py` turns the options into plain values, for pickles and for NVFlare's jobs.
"""

import importlib
import sys

_IMPORTED_BY_OLD_JOBS = (
    "Aggregator",
    "Reply",
    "RoundReport",
    "UnusableUpdate",
    "from_json",
    "pack",
    "quote",
    "to_json",
    "unpack",
)


def __getattr__(name: str) -> object:
    """Have an NVFlare job that version 0.3 exported run this release's aggregator.

    Such a job holds a copy of that version's `robustagg/nvflare.py`, which Python prefers to an editable install. The
    copy imports names from here that are gone. It gets placeholders, and the installed code takes its place.
    """
    adapter = sys.modules.get("robustagg.nvflare")
    is_being_imported = adapter is not None and not hasattr(adapter, "RobustAggregator")
    if not (is_being_imported and name in _IMPORTED_BY_OLD_JOBS):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    sys.modules["robustagg.nvflare"] = importlib.import_module("robustagg._nvflare")
    globals().update(dict.fromkeys(_IMPORTED_BY_OLD_JOBS, object))
    return object
