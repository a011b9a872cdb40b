"""One round's screening and aggregation, shared by every strategy on both of Flower's APIs."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from logging import INFO, WARNING
from typing import Any, NamedTuple

from flwr.common import log

from robustagg.aggregation import run_pipeline
from robustagg.errors import TooFewUpdates, check_integer, quote
from robustagg.flower.metrics import agreed_forms, median_metrics, metric_fault, with_complete_metrics
from robustagg.flower.npy import NpyBuffer
from robustagg.flower.replies import Arrays, Model, Reply, in_canonical_order, read_model, screen_replies
from robustagg.flower.weights import ClientWeights, Weighting
from robustagg.inputs.containers import Key
from robustagg.inputs.statistics import statistic_keys
from robustagg.inputs.weights import read_weights
from robustagg.options import OptionArguments, read_options
from robustagg.report import Aggregation
from robustagg.solver.graphs import adjacency_matrix

MetricsFunction = Callable[[list[Any]], Mapping[str, Any]]
"""The user's own aggregation, given the originals of the accepted replies."""
_FEWEST_FOR_ROBUSTNESS = 3


class DefenceArguments(OptionArguments, total=False):
    """See `FedGeometricMedian`."""

    client_weights: ClientWeights
    max_faulty: int | None
    min_usable_replies: int | None


@dataclass(frozen=True)
class RoundReport:
    """What happened to each node in a training round. The dictionaries are keyed by node id."""

    rejected: dict[Any, str] = field(default_factory=dict)
    influence: dict[Any, float] = field(default_factory=dict)
    """Each node's coefficient in the aggregate: 0 if it was rejected, or if the previous model was kept."""
    distances: dict[Any, float] = field(default_factory=dict)
    """Each accepted node's distance from the aggregate."""


class Outcome(NamedTuple):
    arrays: dict[str, bytes] | None
    """None if there is no new model."""
    accepted: list[Reply]
    metrics: dict[str, Any]
    """The clients' aggregated metrics, and our own account of the round."""


class Aggregator:
    def __init__(self, arguments: DefenceArguments) -> None:
        rest: Any = dict(arguments)
        self.weighting = Weighting(rest.pop("client_weights", "uniform"), rest.pop("max_faulty", None))
        self.min_usable_replies: int | None = rest.pop("min_usable_replies", None)
        if self.min_usable_replies is not None:
            check_integer("min_usable_replies", self.min_usable_replies, 1)
        self.options = read_options(rest, others=("client_weights", "max_faulty", "min_usable_replies"))
        graph = self.options.graph
        self._graph_size = None if graph is None or callable(graph) else len(adjacency_matrix(graph))
        self.model: Model | None = None
        self.statistics: frozenset[Key] = frozenset()
        self.last_round = RoundReport()

    def expect(self, model: Arrays) -> None:
        """Remember the model that is about to be sent."""
        self.model = read_model(model)
        if self.model:
            self.statistics = (
                statistic_keys(self.model.layout.slots, self.options.coordinatewise) | self.model.unbounded
            )

    def summary(self) -> None:
        log(INFO, "\t├──> Geometric median:")
        log(INFO, "\t│\t├── Client weights: %s", self.weighting.kind)
        log(INFO, "\t│\t├── Steps before the median: %s", ", ".join(map(str, self.options.pre)) or "none")
        log(INFO, "\t│\t└── Solved %s", "centrally" if self.options.graph is None else "on an emulated peer graph")

    def train(self, replies: Sequence[Reply], metrics_function: MetricsFunction | None) -> Outcome:
        replies = in_canonical_order(replies)
        self.weighting.reject_bad_counts(replies)
        arrays, result = None, None
        try:
            result, buffers = self._median(replies)
            arrays = {key: buffer.finish() for key, buffer in buffers.items()}
        except TooFewUpdates as shortage:
            _record_faults(replies, shortage.rejected)
            log(WARNING, "Keeping the previous model: %s", shortage)
        self.last_round = _report(replies, result)
        accepted = [reply for reply in replies if not reply.fault]
        metrics = self._metrics(accepted, metrics_function) | _account("aggregate_train", replies)
        if result:
            metrics |= {"median-residual": result.residual, "median-steps": result.steps}
            self._warn_of_weakness(result, replies)
        return Outcome(arrays, accepted, metrics)

    def evaluate(self, replies: Sequence[Reply], metrics_function: MetricsFunction | None) -> Outcome:
        replies = in_canonical_order(replies)
        self.weighting.reject_bad_counts(replies)
        forms = agreed_forms([reply for reply in replies if not reply.fault])
        for reply in replies:
            reply.fault = reply.fault or metric_fault(reply, forms)
        accepted = [reply for reply in replies if not reply.fault]
        metrics = self._metrics(accepted, metrics_function) | _account("aggregate_evaluate", replies)
        return Outcome(None, accepted, metrics)

    def median_metrics(self, accepted: Sequence[Reply]) -> dict[str, Any]:
        return median_metrics(accepted, self.weighting.weights(accepted)) if accepted else {}

    def _median(self, replies: Sequence[Reply]) -> tuple[Aggregation, dict[str, NpyBuffer]]:
        round = screen_replies(replies, self.model, self.options.coordinatewise)
        options = self.options
        if self._graph_size not in (None, len(replies)):
            log(WARNING, "Solving centrally: the graph has %d nodes, but %d replied.", self._graph_size, len(replies))
            options = replace(options, graph=None)
        shares = dict(zip(round.clients, self.weighting.weights([replies[i] for i in round.clients]), strict=True))
        weights = [shares.get(index, 0.0) for index in range(round.total)]
        round = replace(round, weights=read_weights(weights, round.total))
        buffers = {str(key): NpyBuffer(slot) for key, slot in round.layout.slots.items() if slot}
        result = run_pipeline(round, round.passes({key: buffer.tensor() for key, buffer in buffers.items()}), options)
        _record_faults(replies, result.rejected)
        usable = len(replies) - len(result.rejected)
        needed = self.min_usable_replies or min(_FEWEST_FOR_ROBUSTNESS, (len(replies) + 1) // 2)
        if usable < needed:
            raise TooFewUpdates(f"{usable} of {len(replies)} replies are usable, and {needed} are needed")
        return result, buffers

    def _warn_of_weakness(self, result: Aggregation, replies: Sequence[Reply]) -> None:
        if not result.converged:
            log(WARNING, "The solver stopped at residual %.2g after %d steps.", result.residual, result.steps)
        known_faulty = sum(bool(reply.fault) and not reply.silent for reply in replies)
        if any(0 < getattr(step, "f", 0) <= known_faulty for step in self.options.pre):
            log(WARNING, "%d rejected replies use up f, so `pre` expects no further faulty client.", known_faulty)

    def _metrics(self, accepted: list[Reply], function: MetricsFunction | None) -> dict[str, Any]:
        if function and accepted:
            try:
                return dict(function([reply.original for reply in with_complete_metrics(accepted)]))
            except Exception as error:  # One client's odd metrics must not end the run.
                log(WARNING, "Using medians, since the metrics aggregation function raised %s", quote(error, 200))
        return self.median_metrics(accepted)


def _record_faults(replies: Sequence[Reply], rejected: Mapping[int, str]) -> None:
    for index, reply in enumerate(replies):
        reply.fault = rejected.get(index, reply.fault)


def _report(replies: Sequence[Reply], result: Aggregation | None) -> RoundReport:
    known = [(index, reply) for index, reply in enumerate(replies) if reply.node is not None]
    return RoundReport(
        rejected={reply.node: reply.fault for _, reply in known if reply.fault},
        influence={reply.node: float(result.influence[index]) if result else 0.0 for index, reply in known},
        distances={reply.node: float(result.distances[index]) for index, reply in known if result and not reply.fault},
    )


def _account(stage: str, replies: Sequence[Reply]) -> dict[str, Any]:
    """Log the rejections, and give them as metrics."""
    rejected = [reply for reply in replies if reply.fault]
    log(INFO, "%s: Accepted %d of %d replies", stage, len(replies) - len(rejected), len(replies))
    for reply in rejected:
        log(WARNING, "\t> Rejected node %s: its reply %s", _describe(reply.node), reply.fault)
    if 0 < len(replies) - len(rejected) < _FEWEST_FOR_ROBUSTNESS:
        log(WARNING, "%s: With fewer than three usable replies, any one can steer the result.", stage)
    nodes: list[Any] = [reply.node for reply in rejected if reply.node is not None]
    return {"num-rejected": len(rejected), "rejected-node-ids": sorted(nodes)}


def _describe(node: Hashable) -> str:
    return "(unknown)" if node is None else quote(node)
