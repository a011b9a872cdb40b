"""One round's screening and aggregation, shared by every strategy on both of Flower's APIs."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from logging import INFO, WARNING
from typing import Any, NamedTuple

from flwr.common import log

from robustagg.errors import TooFewUpdates, check_integer, quote
from robustagg.flower.callers import last_round_number
from robustagg.flower.idle import without_examples
from robustagg.flower.ledger import Ledger, RoundReport, log_replies
from robustagg.flower.metrics import agreed_forms, median_metrics, metric_fault, with_complete_metrics, within_reach
from robustagg.flower.notices import Notices
from robustagg.flower.npy import Arrays
from robustagg.flower.replies import Reply, in_canonical_order, name_failures
from robustagg.flower.screening import Model, read_model, screen_replies
from robustagg.flower.vote import Vote, take_vote
from robustagg.flower.weights import ClientWeights, Weighting
from robustagg.inputs.containers import Key
from robustagg.inputs.statistics import find_entries
from robustagg.options import OptionArguments, Options, read_options
from robustagg.solver.graphs import adjacency_matrix

MetricsFunction = Callable[[list[Any]], Mapping[str, Any]]
"""The user's own aggregation, given the originals of the accepted replies."""


class DefenceArguments(OptionArguments, total=False):
    """See `FedGeometricMedian`."""

    client_weights: ClientWeights
    max_faulty: int | None
    min_usable_replies: int | None


class Outcome(NamedTuple):
    arrays: dict[str, bytes] | None
    """None if there is no new model."""
    accepted: list[Reply]
    metrics: dict[str, Any]
    """The clients' aggregated metrics, and our own account of the round."""
    statistics: frozenset[Key] = frozenset()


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
        self.asked: Sequence[Hashable] = ()
        """The nodes that the coming replies are expected from."""
        self.last_round = RoundReport()
        self.notices, self.ledger = Notices(), Ledger()
        self.closes_ledger = True
        """False while a caller will close it, who knows better when the run ends."""

    def expect(self, model: Arrays) -> None:
        """Remember the model that is about to be sent."""
        first, self.model = self.model is None, read_model(model)
        self.notices.check_wrappers()
        for choice in self.options.coordinatewise or ():
            find_entries(choice, list(model), required=first and bool(model))

    def summary(self) -> None:
        log(INFO, "\t├──> Geometric median:")
        log(INFO, "\t│\t├── Client weights: %s", self.weighting.kind)
        log(INFO, "\t│\t├── Reputation: %s", "on" if self.options.reputation else "off")
        log(INFO, "\t│\t├── Steps before the median: %s", ", ".join(map(str, self.options.pre)) or "none")
        log(INFO, "\t│\t└── Solved %s", "centrally" if self.options.graph is None else "on an emulated peer graph")

    def train(
        self, number: int, replies: Sequence[Reply], metrics_function: MetricsFunction | None, pooled: bool = False
    ) -> Outcome:
        """`pooled` says that every reply holds the clients' mean, and not its own update."""
        replies, unheard = self._receive(replies)
        vote, faults = None, {}
        try:
            vote = self._vote(replies, max(len(self.asked), len(replies)), pooled)
            faults = vote.result.rejected
        except TooFewUpdates as shortage:
            faults = shortage.rejected
            log(WARNING, "Keeping the previous model: %s", shortage)
        replies = [reply.rejected(faults.get(index)) for index, reply in enumerate(replies)]
        idle = sorted(vote.idle) if vote else []
        self.last_round, self.asked = _report(replies, vote, bool(self.options.reputation)), ()
        if pooled:
            self.notices.secure_aggregation()
        else:
            log_replies("aggregate_train", replies, unheard)
            self.ledger.enter(self.last_round, [replies[index].node for index in idle], unheard)
        metrics = self._metrics(replies, idle, metrics_function) | _account(replies)
        suspects = self.last_round.suspects
        metrics |= {"num-suspects": len(suspects), "suspect-node-ids": sorted(suspects), "num-idle": len(idle)}
        if vote:
            metrics |= {"median-residual": vote.result.residual, "median-steps": vote.result.steps}
            self._warn_of_weakness(vote, replies)
        if self.closes_ledger and number == last_round_number():
            self.ledger.close()
        accepted = [reply for reply in replies if not reply.fault]
        return Outcome(vote.arrays, accepted, metrics, vote.statistics) if vote else Outcome(None, accepted, metrics)

    def evaluate(self, replies: Sequence[Reply], metrics_function: MetricsFunction | None) -> Outcome:
        replies, unheard = self._receive(replies)
        forms = agreed_forms([reply for reply in replies if not reply.fault])
        replies, self.asked = [reply.rejected(metric_fault(reply, forms)) for reply in replies], ()
        log_replies("aggregate_evaluate", replies, unheard)
        metrics = self._metrics(replies, (), metrics_function) | _account(replies)
        return Outcome(None, [reply for reply in replies if not reply.fault], metrics)

    def median_metrics(self, accepted: Sequence[Reply], idle: Collection[int] = ()) -> dict[str, Any]:
        """`idle` are places in `accepted`. Those nodes abstain, except where a metric would be beyond reach."""
        idle = set(idle) if 0 < 2 * len(idle) <= len(accepted) else without_examples(dict(enumerate(accepted)))
        everyones = median_metrics(accepted, self.weighting.weights(accepted)) if accepted else {}
        if not idle:
            return everyones
        active = [reply for index, reply in enumerate(accepted) if index not in idle]
        return everyones | within_reach(median_metrics(active, self.weighting.weights(active)), active, len(idle))

    def _receive(self, replies: Sequence[Reply]) -> tuple[list[Reply], list[Hashable]]:
        named, unheard = name_failures(replies, self.asked)
        return [reply.rejected(self.weighting.count_fault(reply)) for reply in in_canonical_order(named)], unheard

    def _vote(self, replies: Sequence[Reply], asked: int, pooled: bool) -> Vote:
        if not replies:
            raise TooFewUpdates(f"none of the {asked} nodes that were asked replied. Raise the timeout, or check them.")
        round = screen_replies(replies, self.model, asked, self.options.coordinatewise)
        options = Options() if pooled else self.options
        if options.graph is not None and self._graph_size not in (None, len(replies)):
            log(WARNING, "Solving centrally: the graph has %d nodes, but %d replied.", self._graph_size, len(replies))
            options = replace(options, graph=None)
        vote = take_vote(round, replies, asked, options, self.weighting, self.min_usable_replies)
        if self.model:
            self.notices.check_layout(self.model.update.layout.slots, round.layout.slots)
        return vote

    def _warn_of_weakness(self, vote: Vote, replies: Sequence[Reply]) -> None:
        if not vote.result.converged:
            log(WARNING, "The solver stopped at residual %.2g after %d steps.", vote.result.residual, vote.result.steps)
        known_faulty = sum(bool(reply.fault) and not reply.silent for reply in replies)
        if any(0 < getattr(step, "f", 0) <= known_faulty for step in self.options.pre):
            log(WARNING, "%d rejected replies use up f, so `pre` expects no further faulty client.", known_faulty)

    def _metrics(
        self, replies: Sequence[Reply], idle: Collection[int], function: MetricsFunction | None
    ) -> dict[str, Any]:
        accepted = [reply for reply in replies if not reply.fault]
        if function and accepted:
            try:
                return dict(function([reply.original for reply in with_complete_metrics(accepted)]))
            except Exception as error:  # One client's odd metrics must not end the run.
                log(WARNING, "Using medians, since the metrics aggregation function raised %s", quote(error, 200))
        places = [index for index, reply in enumerate(replies) if not reply.fault]
        return self.median_metrics(accepted, [place for place, index in enumerate(places) if index in idle])


def _report(replies: Sequence[Reply], vote: Vote | None, with_trust: bool) -> RoundReport:
    nodes = {index: reply.node for index, reply in enumerate(replies) if reply.node is not None}
    rejected = {node: fault for index, node in nodes.items() if (fault := replies[index].fault)}
    if vote is None:
        return RoundReport(rejected, dict.fromkeys(nodes.values(), 0.0), trust={} if with_trust else None)
    influence, distances, trust = vote.result.influence.tolist(), vote.result.distances.tolist(), vote.result.trust
    return RoundReport(
        rejected,
        influence={node: influence[index] for index, node in nodes.items()},
        distances={node: distances[index] for index, node in nodes.items() if node not in rejected},
        suspects={nodes[index]: reason for index, reason in vote.result.suspects.items() if index in nodes},
        trust=None if trust is None else {node: float(trust[index]) for index, node in nodes.items()},
    )


def _account(replies: Sequence[Reply]) -> dict[str, Any]:
    rejected = [reply for reply in replies if reply.fault]
    nodes: list[Any] = [reply.node for reply in rejected if reply.node is not None]
    return {"num-rejected": len(rejected), "rejected-node-ids": sorted(nodes)}
