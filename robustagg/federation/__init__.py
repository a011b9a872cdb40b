"""A server's round, in no framework's terms: an adapter gives `RoundInputs` to an `Aggregator`, for a `RoundResult`.

Start with `Aggregator.aggregate_training` in `server.py`, which lists the steps. In their order:

- `clients.py` matches the replies to the clients that were asked, and `naming.py` gives those their names.
- `validation.py` rejects what does not fit, and checks the quorum.
- `deltas.py`, `reference.py`, `idle.py` and `client_weights.py` each settle one more thing about the updates.
- `guards.py` checks the aggregate.
- `metrics.py`, `reports.py` and `log.py` say what happened.

`serialisation.py` turns the options into plain values, for pickles and for NVFlare's jobs.
"""

from robustagg._old_pickles import upgrade_nvflare_attributes
from robustagg.errors import UnusableUpdate, quote
from robustagg.federation.clients import ClientResult
from robustagg.federation.log import warn_of_small_sample
from robustagg.federation.round_data import RoundInputs
from robustagg.federation.serialisation import option_from_json, option_to_json
from robustagg.federation.server import Aggregator
from robustagg.inputs.containers import pack, unpack
from robustagg.options import ServerOptions
from robustagg.report import RoundReport

# This is what `robustagg.nvflare` needs, which may import only from a package.
__all__ = [
    "Aggregator",
    "ClientResult",
    "RoundInputs",
    "RoundReport",
    "ServerOptions",
    "UnusableUpdate",
    "option_from_json",
    "option_to_json",
    "pack",
    "quote",
    "unpack",
    "upgrade_nvflare_attributes",
    "warn_of_small_sample",
]
