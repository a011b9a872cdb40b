"""What an adapter hands to the `Aggregator` for one round, and what it gets back."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from robustagg.federation.clients import ClientResult
from robustagg.federation.guards import Allocate
from robustagg.federation.metrics import MetricsFunction
from robustagg.federation.validation import GlobalModel
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.containers import Key, Update, unpack
from robustagg.pipeline import BatchResult


def allocate_tensor(key: Key, spec: TensorSpec) -> Tensor:
    return spec.allocate()


@dataclass(frozen=True)
class RoundInputs:
    """Everything that the aggregator needs to know of one round. An evaluation uses only the first five.

    Attributes:
        number: The framework's number for the round.
        replies: The clients' results. Their order affects the rounding, so it should not depend on who was fastest.
        sampled_ids: The clients that were asked.
        connected_ids: The clients that are connected. Their names cannot pass to another client.
        metrics_function: The user's own aggregation of the metrics. By default they take their medians.
        global_model: The model that the clients were sent, if it is known.
        is_securely_aggregated: Whether every reply holds the clients' mean, and not its own update.
        allocate: Where to write each entry of the next model.
        export_model: Returns a copy of the global model, in the form that the user's `reference` takes.
        import_model: Reads the model that the user's `reference` returns.
        export_other_form: Like `export_model`, for a second try if `reference` raises on that one's form.
    """

    number: int
    replies: Sequence[ClientResult]
    sampled_ids: Sequence[Hashable]
    connected_ids: Collection[Hashable] = ()
    metrics_function: MetricsFunction | None = None
    global_model: GlobalModel | None = None
    is_securely_aggregated: bool = False
    allocate: Allocate = allocate_tensor
    export_model: Callable[[], Any] = dict
    import_model: Callable[[Any], Update] = unpack
    export_other_form: Callable[[], Any] | None = None


class Outcome(NamedTuple):
    """A training round before it is committed: the defence's result, with `model` and `statistics` as below."""

    result: BatchResult
    model: Update
    statistics: frozenset[Key]


@dataclass(frozen=True)
class RoundResult:
    """What the aggregator made of one round.

    Attributes:
        accepted: The results that were not rejected.
        metrics: The clients' aggregated metrics, and our own figures on the round.
        model: The aggregate. It is None after an evaluation, and if the previous model is to be kept.
        statistics: The keys of the aggregate's entries that are not parameters, and so must bypass an optimiser.
    """

    accepted: list[ClientResult]
    metrics: dict[str, Any]
    model: Update | None = None
    statistics: frozenset[Key] = frozenset()
