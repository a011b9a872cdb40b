"""The server's rounds, from the clients' results to the next model. Every framework's adapter shares them."""

import dataclasses
import logging
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from robustagg.dominant_entries import note_dominant_entries, with_dominant_as_statistics
from robustagg.errors import TooFewUpdates
from robustagg.federation.client_weights import example_count_fault
from robustagg.federation.clients import ClientResult, Participants, match_replies
from robustagg.federation.deltas import DeltaDetector
from robustagg.federation.guards import Allocate, ValidatedRound, allocate_outputs, apply_guards, round_integers
from robustagg.federation.idle import find_idle_clients
from robustagg.federation.log import (
    ClientTally,
    ServerLog,
    log_replies,
    log_suspects_and_idle,
    log_watching,
    warn_of_new_layout,
    warn_of_secure_aggregation,
    warn_of_shared_id,
    warn_of_weak_round,
)
from robustagg.federation.metrics import aggregate_metrics, malformed_metrics
from robustagg.federation.naming import NameResolver
from robustagg.federation.reference import train_reference
from robustagg.federation.reports import (
    audit_entries,
    audit_entries_for_evaluation,
    audit_entries_for_kept_model,
    round_report,
)
from robustagg.federation.round_data import Outcome, RoundInputs, RoundResult
from robustagg.federation.serialisation import options_from_state, options_to_state
from robustagg.federation.validation import GlobalModel, as_global_model, check_quorum, explain_shortage, validate
from robustagg.federation.watching import specs_of_mean, watch
from robustagg.inputs.containers import Key, Update
from robustagg.inputs.statistics import find_entries
from robustagg.options import ServerOptions
from robustagg.pickling import PicklesByStableName
from robustagg.pipeline import (
    BatchResult,
    aggregate_batch,
    banned_indices,
    commit,
    record_evaluation,
    record_round,
    sync_with_audit,
)
from robustagg.report import Aggregation, RoundReport
from robustagg.reputation import ReputationState, state_of
from robustagg.solver.graphs import adjacency_matrix

_PICKLE_FORMAT = 3
"""Formats 1 and 2 named internal classes. `_old_pickles.py` converts them to this one."""


class Aggregator(PicklesByStableName):
    """Runs a server's rounds, and holds what lasts from one to the next. No client's reply can make it raise.

    Attributes:
        options: The user's options, with their warnings sent to `log`.
        log: The framework's log.
        names: Finds the clients' names.
        deltas: Tells whether the clients send whole models, or only their changes to the model. See `DeltaDetector`.
        last_round: What happened to each client in the latest training round.
    """

    def __init__(self, options: ServerOptions, logger: logging.Logger) -> None:
        self.log = ServerLog(logger)
        self.options = replace(options, warn=self.log.warn)
        self.names = NameResolver(options.names)
        self.deltas = DeltaDetector()
        self.last_round = RoundReport()
        self._client_tally = ClientTally()
        self._state_without_reputation = ReputationState()  # It holds the names and the dominant entries.
        self._notes: list[str] = []  # For the audit's next line.
        self._has_seen_model = False
        self._fixed_graph_size = None
        if options.graph is not None and not callable(options.graph):
            self._fixed_graph_size = len(adjacency_matrix(options.graph))

    def prepare_global_model(self, model: Update) -> GlobalModel | None:
        """Return the model that the clients are sent, in the form that `RoundInputs` takes. It is None if empty.

        Call it before the clients train if you can, since it raises for mistakes in the set-up.

        Raises:
            ValueError: If `coordinatewise` names no entry of the first model, or the audit cannot be resumed from.
        """
        global_model = as_global_model(model)
        is_first = global_model is not None and not self._has_seen_model
        self._has_seen_model = global_model is not None
        self.deltas.observe_global_model(model.tensors)
        for choice in self.options.coordinatewise or ():
            find_entries(choice, list(model.layout.specs), required=is_first)
        sync_with_audit(self.options, self.log.info)
        return global_model

    def aggregate_training(self, inputs: RoundInputs) -> RoundResult:
        """Aggregate a training round. The result has no model if too few of the replies are usable."""
        sync_with_audit(self.options, self.log.info)
        participants = self._identify_clients(inputs)
        try:
            validated = self._validate(participants, inputs)
            if validated.options.enforce:
                result, model, statistics = self._defend(validated, inputs.allocate, inputs.number)
            else:
                result, model, statistics = watch(validated, self._defend, inputs)
        except TooFewUpdates as shortage:
            return self._keep_previous_model(shortage, participants, inputs)
        self._observe_result(model, inputs)
        participants = participants.with_rejections(result.aggregation.rejected).with_idle(validated.idle)
        # This comes last, so that a discarded attempt teaches nothing.
        self._commit(result, participants, validated.options, inputs.number)
        metrics = self._report(result.aggregation, participants, inputs)
        return RoundResult(participants.accepted, metrics, model, statistics)

    def skip_training(self, inputs: RoundInputs, reason: str) -> None:
        """Log and record a training round that the framework's own settings rule out."""
        self.log.warn("Keeping the previous model: %s", reason)
        entries = audit_entries_for_kept_model(self._identify_clients(inputs), reason)
        record_round(entries, self.options, inputs.number, self._take_notes(), why_kept=reason)

    def aggregate_evaluation(self, inputs: RoundInputs) -> RoundResult:
        """Aggregate the metrics of an evaluation round. A result whose metrics do not fit the others' is rejected."""
        participants = self._identify_clients(inputs)
        participants = participants.with_rejections(malformed_metrics(participants.results))
        log_replies(self.log, "aggregate_evaluate", participants)
        if self.options.audit is not None:
            record_evaluation(audit_entries_for_evaluation(participants), self.options, inputs.number)
        return RoundResult(participants.accepted, self._metrics(participants, inputs))

    def log_table(self) -> None:
        """Log how each client has fared since the last such table. An adapter calls this when a run ends."""
        self._client_tally.log_table(self.log, self.options.enforce)

    @property
    def _lasting_state(self) -> ReputationState:
        return state_of(self.options.reputation) if self.options.reputation else self._state_without_reputation

    def _identify_clients(self, inputs: RoundInputs) -> Participants:
        """Find who did not reply, name the clients, leave out the banned, and check each reply by itself."""
        replies, missing_ids = match_replies(inputs.replies, inputs.sampled_ids)

        state = self._lasting_state
        for note in self.names.resolve(state, replies, [*inputs.sampled_ids, *inputs.connected_ids]):
            self._warn_and_note(note)

        banned_ids = self._banned_among([reply.id for reply in replies] + missing_ids, state.overrides.names)
        replies = [reply for reply in replies if reply.id not in banned_ids]
        missing_ids = [client_id for client_id in missing_ids if client_id not in banned_ids]
        num_sampled = max(len(inputs.sampled_ids) - len(banned_ids), len(replies))

        results = [self._check_reply(reply) for reply in replies]
        return Participants(results, missing_ids, banned_ids, state.overrides.names, num_sampled)

    def _check_reply(self, reply: ClientResult) -> ClientResult:
        """Reject a training or evaluation reply for what is wrong with it alone. Its arrays are checked later."""
        return reply.rejected_for(example_count_fault(reply, self.options))

    def _banned_among(self, client_ids: list[Hashable], names: Mapping[Hashable, str]) -> list[Hashable]:
        """Return the clients that are banned, under their id or under their name."""
        names_or_ids = [names.get(client_id, client_id) for client_id in client_ids]
        indices = {*banned_indices(self.options, client_ids), *banned_indices(self.options, names_or_ids)}
        return [client_ids[index] for index in sorted(indices)]

    def _validate(self, participants: Participants, inputs: RoundInputs) -> ValidatedRound:
        """Reject the updates that do not fit, and settle what the others mean. Raises TooFewUpdates."""
        options = self._options_for(inputs)
        batch = validate(participants, inputs.global_model, options)
        batch = with_dominant_as_statistics(batch, options, self._lasting_state)
        self.deltas.observe_updates(batch)
        options = self._without_unfit_graph(options, batch.num_clients)
        # The quorum is checked here too, to spare a hopeless round the reference and the passes.
        check_quorum(participants, batch.rejected, options)

        sends_deltas = self.deltas.sends_deltas
        reference = train_reference(inputs, batch, replace(options, warn=self._warn_and_note), as_delta=sends_deltas)
        idle = find_idle_clients(batch, participants.results, sends_deltas)
        sent = batch.origin
        batch = replace(batch, origin={} if sends_deltas else sent, reference=reference)
        return ValidatedRound(participants, batch, sent, idle, options)

    def _defend(self, validated: ValidatedRound, allocate: Allocate, number: int) -> Outcome:
        """Aggregate a round robustly, and check the result. Raises TooFewUpdates."""
        outputs = allocate_outputs(validated.batch, allocate)
        validated, result = self._aggregate(validated, outputs)
        result = apply_guards(result, outputs, validated)
        round_integers(outputs, validated.batch, allocate, number)
        return Outcome(result, Update(validated.batch.layout, outputs), validated.batch.statistics)

    def _aggregate(self, validated: ValidatedRound, outputs: dict[Key, Tensor]) -> tuple[ValidatedRound, BatchResult]:
        """Aggregate into `outputs`, and do it again if some entries prove to be statistics. Raises TooFewUpdates."""
        options = validated.options
        batch = validated.weighted_batch(validated.abstaining)
        result = aggregate_batch(batch, outputs, options)
        check_quorum(validated.participants, result.aggregation.rejected, options)
        state = self._lasting_state
        found_new = note_dominant_entries(
            batch, result, options, state, self._note_once, enforce=options.enforce, sent=validated.sent
        )
        if found_new:
            batch = with_dominant_as_statistics(validated.batch, options, state)
            validated = replace(validated, batch=batch)
            result = aggregate_batch(validated.weighted_batch(validated.abstaining), outputs, options)
        return validated, result

    def _note_once(self, note: str) -> None:
        """Put a warning in the log and in the audit, unless it has been given before."""
        if note not in self.log.warnings_given:
            self.log.warn_once(note)
            self._notes.append(note)

    def _options_for(self, inputs: RoundInputs) -> ServerOptions:
        """Return the options that apply. Under secure aggregation there are no single updates to defend or to audit."""
        if not inputs.is_securely_aggregated:
            return self.options
        without_reputation = replace(self.options, reputation=None, reference=None, audit=None)
        return replace(without_reputation, pre=(), graph=None, groups=None, coordinatewise=None)

    def _without_unfit_graph(self, options: ServerOptions, num_replies: int) -> ServerOptions:
        if options.graph is None or self._fixed_graph_size in (None, num_replies):
            return options
        self.log.warn("Solving centrally: the graph has %d nodes, but %d replied.", self._fixed_graph_size, num_replies)
        return replace(options, graph=None)

    def _observe_result(self, model: Update, inputs: RoundInputs) -> None:
        self.deltas.observe_result(model.tensors)
        if inputs.global_model is None:
            return
        expected = inputs.global_model.layout.specs
        if not self.options.enforce:
            expected = specs_of_mean(expected)
        warn_of_new_layout(self.log, expected, model.layout.specs)

    def _commit(self, result: BatchResult, participants: Participants, options: ServerOptions, number: int) -> None:
        if options.audit is not None:
            result = result._replace(audit_entries=audit_entries(participants, result))
        commit(result, options, number, self._take_notes())

    def _keep_previous_model(
        self, shortage: TooFewUpdates, participants: Participants, inputs: RoundInputs
    ) -> RoundResult:
        reason = explain_shortage(shortage, participants)
        self.log.warn("Keeping the previous model: %s", reason)
        participants = participants.with_rejections(shortage.rejected)
        entries = audit_entries_for_kept_model(participants, reason)
        record_round(entries, self._options_for(inputs), inputs.number, self._take_notes(), why_kept=reason)
        return RoundResult(participants.accepted, self._report(None, participants, inputs))

    def _warn_and_note(self, message: str) -> None:
        """Warn in the log, and keep the message for the audit too."""
        self.log.warn(message)
        self._notes.append(message)

    def _take_notes(self) -> list[str]:
        notes = self._notes
        self._notes = []
        return notes

    def _report(self, aggregation: Aggregation | None, participants: Participants, inputs: RoundInputs) -> dict:
        """Set `last_round`, log the training round, and return its metrics. There is no aggregation in a kept round."""
        self.last_round = round_report(participants, aggregation, has_reputation=bool(self.options.reputation))
        if inputs.is_securely_aggregated:
            warn_of_secure_aggregation(self.log)
        else:
            self._log_training(aggregation, participants)

        metrics = self._metrics(participants, inputs)
        metrics["num-suspects"] = len(self.last_round.suspects)
        metrics["suspect-node-ids"] = sorted(self.last_round.suspects)
        metrics["num-idle"] = len(participants.idle_ids)
        if aggregation:
            metrics["median-residual"] = aggregation.residual
            metrics["median-steps"] = aggregation.steps
        return metrics

    def _log_training(self, aggregation: Aggregation | None, participants: Participants) -> None:
        log_replies(self.log, "aggregate_train", participants)
        warn_of_shared_id(self.log, participants)
        if not self.options.enforce:
            log_watching(self.log)
        log_suspects_and_idle(self.log, participants, self.last_round)
        self._client_tally.log_lost_trust(self.log, participants, self.last_round, self.options.enforce)
        self._client_tally.add_round(participants, self.last_round)
        if aggregation:
            warn_of_weak_round(self.log, participants, aggregation, self.last_round, self.options)

    def _metrics(self, participants: Participants, inputs: RoundInputs) -> dict[str, Any]:
        metrics = aggregate_metrics(participants.accepted, inputs.metrics_function, self.options)
        rejected = participants.rejected
        rejected_ids: list[Any] = [result.id for result in rejected if result.id is not None]
        metrics["num-rejected"] = len(rejected)
        metrics["rejected-node-ids"] = sorted(rejected_ids)
        return metrics

    def __getstate__(self) -> dict[str, Any]:
        """Return the state as plain values. Its keys are a stored format, so they do not follow renamed attributes."""
        return {
            "format": _PICKLE_FORMAT,
            "options": options_to_state(self.options),
            "logger": self.log.logger.name,
            "warnings_given": self.log.warnings_given,
            "names": self._state_without_reputation.overrides.names,
            "dominant_entries": self._state_without_reputation.statistics.dominant_entries,
            "noted_names": self.names.noted,
            "notes": self._notes,
            "has_seen_model": self._has_seen_model,
            "deltas": (self.deltas.net_votes, self.deltas.last_result, self.deltas.caller_adds_result),
            "last_round": dataclasses.asdict(self.last_round),
            "counts": self._client_tally.counts,
            "total_influence": self._client_tally.total_influence,
            "last_reasons": self._client_tally.last_reasons,
            "distrusted": self._client_tally.distrusted,
        }

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError(
                f"this pickle has format {state['format']}, and this release reads formats up to {_PICKLE_FORMAT}. "
                "Upgrade robustagg to load it."
            )
        Aggregator.__init__(self, options_from_state(state["options"]), logging.getLogger(state["logger"]))
        self.log.warnings_given = state["warnings_given"]
        self._state_without_reputation.overrides.names = state["names"]
        self._state_without_reputation.statistics.dominant_entries = set(state.get("dominant_entries", ()))
        self.names.noted = state["noted_names"]
        self._notes = state["notes"]
        self._has_seen_model = state["has_seen_model"]
        self.deltas = DeltaDetector(*state["deltas"])
        self.last_round = RoundReport(**state["last_round"])
        self._client_tally = ClientTally(
            state["counts"], state["total_influence"], state["last_reasons"], state["distrusted"]
        )
