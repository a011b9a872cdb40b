"""One round from the replies to the outcome, shared by every adapter."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from logging import Logger
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robustagg.defences.reputation.memory import Memory, memory_of
from robustagg.errors import TooFewUpdates, check_integer, quote
from robustagg.federation.idle import idle_clients
from robustagg.federation.integers import round_fairly, widened
from robustagg.federation.ledger import Ledger
from robustagg.federation.metrics import MetricsFunction, agreed_forms, metric_fault, summarise
from robustagg.federation.names import Names
from robustagg.federation.notices import Notices
from robustagg.federation.origin import Origin
from robustagg.federation.reference import ReadReference, read_reference
from robustagg.federation.replies import Reply, call_roll
from robustagg.federation.roll import Roll, RoundReport
from robustagg.federation.screening import Model, read_model, screen_replies
from robustagg.federation.vote import Ballot, Vote
from robustagg.federation.weights import ClientWeights, Weighting, usable_count
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key, Layout, Update
from robustagg.inputs.statistics import find_entries
from robustagg.options import OptionArguments, Options, read_options
from robustagg.pipeline import accept, banned, begin, record
from robustagg.solver.graphs import adjacency_matrix


class DefenceArguments(OptionArguments, total=False):
    """See `robustagg.flower.FedGeometricMedian`."""

    client_weights: ClientWeights
    max_faulty: int | None
    min_usable_replies: int | None
    reference: Callable[[int, Any], Any] | None
    names: Mapping[Any, str] | str | None


class Result(NamedTuple):
    layout: Layout
    tensors: dict[Key, Tensor]
    statistics: frozenset[Key]


class Outcome(NamedTuple):
    result: Result | None
    """None if there is no new model."""
    accepted: list[Reply]
    metrics: dict[str, Any]
    """The clients' aggregated metrics, and our own account of the round."""


class Aggregator:
    """In each round an adapter calls `expect`, sets `asked`, and calls `train`."""

    def __init__(self, arguments: DefenceArguments, logger: Logger) -> None:
        own: Any = {
            name: arguments.get(name)
            for name in DefenceArguments.__annotations__.keys() - OptionArguments.__annotations__.keys()
        }
        rest: Any = {name: value for name, value in arguments.items() if name not in own}
        self.notices = Notices(logger)
        self.options = replace(read_options(rest, others=sorted(own)), warn=self.notices.warn)
        self.weighting = Weighting(arguments.get("client_weights", "uniform"), own["max_faulty"], self.notices.warn)
        self.min_usable_replies: int | None = own["min_usable_replies"]
        if self.min_usable_replies is not None:
            check_integer("min_usable_replies", self.min_usable_replies, 1)
        self.reference: Callable[[int, Any], Any] | None = own["reference"]
        if self.reference is not None:
            self.options.require_reputation("reference")
            if not callable(self.reference):
                raise TypeError(f"reference must be a function of the round and the model, got {quote(self.reference)}")
        graph = self.options.graph
        self._graph_size = None if graph is None or callable(graph) else len(adjacency_matrix(graph))
        self.names, self.origin, self.ledger = Names(own["names"]), Origin(), Ledger(self.notices)
        self._memory_of_names = Memory()
        self._notes: list[str] = []
        """For the trail's next line."""
        self.model: Model | None = None
        self.asked: Sequence[Hashable] = ()
        """The nodes that the coming replies are expected from."""
        self.connected: Collection[Hashable] = ()
        self.last_round = RoundReport()

    def expect(self, model: Update) -> None:
        """Remember the model that is about to be sent."""
        first, self.model = self.model is None, read_model(model)
        self.origin.note_model(model.tensors)
        for choice in self.options.coordinatewise or ():
            find_entries(choice, list(model.layout.specs), required=first and bool(self.model))
        # A folder that cannot be resumed from should stop the run before the nodes train.
        begin(self.options)

    def train(
        self,
        number: int,
        replies: Sequence[Reply],
        allocate: Callable[[Key, TensorSpec], Tensor],
        metrics_function: MetricsFunction | None = None,
        reference: ReadReference | None = None,
        pooled: bool = False,
    ) -> Outcome:
        """`pooled` says that every reply holds the clients' mean, and not its own update."""
        begin(self.options)
        roll, options = self._receive(replies), Options(warn=self.notices.warn) if pooled else self.options
        try:
            vote, result = self._vote(number, roll, options, allocate, None if pooled else reference)
        except TooFewUpdates as shortage:
            self.notices.warn("Keeping the previous model: %s", shortage)
            vote, result, roll = None, None, roll.with_faults(shortage.rejected)
            record(roll.entries(None, str(shortage)), options, number, self._notes)
        else:
            assert vote
            roll = roll.with_faults(vote.proposal.report.rejected)
            entries = () if options.audit is None else roll.entries(vote, "")
            accept(vote.proposal._replace(entries=entries), options, number, self._notes)
        self._notes = []
        self.last_round = roll.report(vote, bool(self.options.reputation))
        if pooled:
            self.notices.secure_aggregation()
        else:
            self._tell(roll, vote)
        suspects, idle = sorted(self.last_round.suspects), vote.idle if vote else set()
        metrics = self._metrics(roll, idle, metrics_function)
        metrics |= {"num-suspects": len(suspects), "suspect-node-ids": suspects, "num-idle": len(idle)}
        if vote:
            metrics |= {"median-residual": vote.proposal.report.residual, "median-steps": vote.proposal.report.steps}
        return Outcome(result, [reply for reply in roll.replies if not reply.fault], metrics)

    def abandon(self, number: int, replies: Sequence[Reply], reason: str) -> None:
        """For a round that the adapter's own settings rule out."""
        self.notices.warn("Keeping the previous model: %s", reason)
        record(self._receive(replies).entries(None, reason), self.options, number, self._notes)
        self._notes = []

    def evaluate(self, replies: Sequence[Reply], metrics_function: MetricsFunction | None) -> Outcome:
        roll = self._receive(replies)
        forms = agreed_forms([reply for reply in roll.replies if not reply.fault])
        roll = roll._replace(replies=[reply.rejected(metric_fault(reply, forms)) for reply in roll.replies])
        self.ledger.log_replies("aggregate_evaluate", roll)
        accepted = [reply for reply in roll.replies if not reply.fault]
        return Outcome(None, accepted, self._metrics(roll, (), metrics_function))

    def _receive(self, replies: Sequence[Reply]) -> Roll:
        """Find who did not answer, name the nodes, and leave out the banned."""
        (replies, unheard), asked, self.asked = call_roll(replies, self.asked), self.asked, ()
        memory = memory_of(self.options.reputation) if self.options.reputation else self._memory_of_names
        for note in (notes := self.names.settle(memory, replies, [*asked, *self.connected])):
            self.notices.warn(note)
        self._notes += notes
        nodes = [*(reply.node for reply in replies), *unheard]
        places = {*banned(self.options, nodes), *banned(self.options, [memory.names.get(n, n) for n in nodes])}
        left_out = [nodes[place] for place in sorted(places)]
        replies = [reply.rejected(self.weighting.count_fault(reply)) for reply in replies if reply.node not in left_out]
        unheard = [node for node in unheard if node not in left_out]
        return Roll(replies, unheard, left_out, memory.names, max(len(asked) - len(left_out), len(replies)))

    def _vote(
        self,
        number: int,
        roll: Roll,
        options: Options,
        allocate: Callable[[Key, TensorSpec], Tensor],
        reference: ReadReference | None,
    ) -> tuple[Vote, Result]:
        replies, asked = roll.replies, roll.asked
        if roll.banned and not asked:
            raise TooFewUpdates("every node that was asked is banned. Pardon some, or sample more.")
        if not replies:
            raise TooFewUpdates(f"none of the {asked} nodes that were asked replied. Raise the timeout, or check them.")
        screened = screen_replies(replies, self.model, asked, self.options.coordinatewise)
        self.origin.count(screened)
        ids = [roll.identity(reply.node) for reply in replies]
        batch = replace(screened, ids=ids, origin={} if self.origin.is_zero else screened.origin)
        ballot = Ballot(
            batch,
            screened.origin,
            replies,
            asked,
            self.min_usable_replies,
            self._suited(options, batch),
            self.weighting,
        )
        ballot.check_quorum(batch.rejected)
        if reference and self.reference:
            trained = read_reference(screened, reference, self.model, self.origin.is_zero, self.notices.warn)
            ballot = replace(ballot, batch=replace(batch, reference=trained))
        outputs = {key: allocate(key, spec) for key, spec in batch.layout.specs.items() if spec}
        floats = widened(outputs, batch.statistics)
        vote = ballot.take(outputs | floats, idle_clients(screened, replies, self.origin.is_zero))
        for place, (key, values) in enumerate(floats.items()):
            rounded = round_fairly(values.numpy(), outputs[key].numpy().dtype, number * len(floats) + place)
            outputs[key].copy_(torch.from_numpy(rounded))
        self.origin.note_result(outputs)
        if self.model:
            self.notices.check_layout(self.model.update.layout.specs, batch.layout.specs)
        return vote, Result(batch.layout, outputs, batch.statistics)

    def _suited(self, options: Options, batch: UpdateBatch) -> Options:
        if options.graph is None or self._graph_size in (None, batch.total):
            return options
        self.notices.warn("Solving centrally: the graph has %d nodes, but %d replied.", self._graph_size, batch.total)
        return replace(options, graph=None)

    def _tell(self, roll: Roll, vote: Vote | None) -> None:
        notices, report = self.notices, self.last_round
        self.ledger.log_replies("aggregate_train", roll)
        self.ledger.enter(roll, report, [roll.replies[index].node for index in sorted(vote.idle if vote else ())])
        if vote is None:
            return
        if not (result := vote.proposal.report).converged:
            notices.warn("The solver stopped at residual %.2g after %d steps.", result.residual, result.steps)
        known_faulty = sum(bool(reply.fault) and not reply.silent for reply in roll.replies)
        if any(0 < getattr(step, "f", 0) <= known_faulty for step in self.options.pre):
            notices.warn("%d rejected replies use up f, so `pre` expects no further faulty client.", known_faulty)
        usable = {roll.describe(reply.node): reply for reply in roll.replies if reply.node in report.distances}
        if not (self.options.reputation or vote.idle):
            notices.check_sole_influence({name: report.influence[reply.node] for name, reply in usable.items()})
        if self.weighting.kind == "uniform":
            distances = {name: report.distances[reply.node] for name, reply in usable.items()}
            notices.check_sizes(distances, {name: usable_count(reply) or 0 for name, reply in usable.items()})

    def _metrics(self, roll: Roll, idle: Collection[int], function: MetricsFunction | None) -> dict[str, Any]:
        rejected = [reply for reply in roll.replies if reply.fault]
        nodes: list[Any] = [reply.node for reply in rejected if reply.node is not None]
        metrics = summarise(roll.replies, idle, function, self.weighting, self.notices.warn)
        return metrics | {"num-rejected": len(rejected), "rejected-node-ids": sorted(nodes)}
