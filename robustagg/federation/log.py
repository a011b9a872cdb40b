"""What the operator reads in the framework's log: each round's lines, warnings on the set-up, and a closing table.

A new warning also needs a row in docs/faq.md, which a test compares with the source.
"""

import math
import statistics
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from logging import Logger

from robustagg.errors import BANNED, list_some, quote
from robustagg.federation.client_weights import num_examples
from robustagg.federation.clients import Participants
from robustagg.inputs.layout import TensorSpecs
from robustagg.options import ServerOptions
from robustagg.report import Aggregation, RoundReport
from robustagg.text import align
from robustagg.weak_rounds import SOLE_INFLUENCE, warn_if_f_is_used_up, warn_if_too_few_are_left, warn_of_sole_influence

_MOST_LINES = 30
"""The most clients that the table, or a round's lines on lost trust, list."""
_MOST_TRACKED_CLIENTS = 10_000
_TROUBLES = ("rejected", "suspect", "idle", "no reply")
_NOTABLE_CHANCE = 0.01
_STANDS_OUT = 2.5
"""Times the typical distance, or the typical number of examples."""


@dataclass
class ServerLog:
    """The framework's logger, with a memory of the warnings that are given only once."""

    logger: Logger
    warnings_given: set[str] = field(default_factory=set)

    def info(self, message: str, *arguments: object) -> None:
        self.logger.info(message, *arguments)

    def warn(self, message: str, *arguments: object) -> None:
        self.logger.warning(message, *arguments)

    def warn_once(self, message: str, *arguments: object) -> None:
        """Warn, unless this message has been given before, with whatever arguments."""
        if message not in self.warnings_given:
            self.warnings_given.add(message)
            self.warn(message, *arguments)


def log_replies(log: ServerLog, stage: str, participants: Participants) -> None:
    """Say how many replies were accepted, and who was rejected, missing or banned."""
    num_replies = len(participants.results)
    rejected = participants.rejected
    num_accepted = num_replies - len(rejected)
    log.info("%s: Accepted %d of %d replies", stage, num_accepted, num_replies)

    reasons = {result.rejection for result in rejected}
    if num_replies > 1 and num_accepted == 0 and len(reasons) == 1:
        log.warn("\t> Rejected all %d nodes: each reply %s", num_replies, rejected[0].rejection)
    else:
        for result in rejected:
            log.warn("\t> Rejected node %s: its reply %s", participants.label(result.id), result.rejection)

    missing_ids = participants.missing_ids
    if missing_ids:
        log.warn("\t> No reply from %d node(s): %s", len(missing_ids), _list_labels(missing_ids, participants))
    banned_ids = participants.banned_ids
    if banned_ids:
        log.info("\t> Left out %d banned node(s): %s", len(banned_ids), _list_labels(banned_ids, participants))
    warn_if_too_few_are_left(log.warn, stage, num_accepted, num_replies + len(missing_ids))


def warn_of_shared_id(log: ServerLog, participants: Participants) -> None:
    """Warn if replies with one id each have a vote. `match_replies` allows that only if they seem built by hand."""
    ids = [result.id for result in participants.results if result.id is not None]
    if len(set(ids)) < len(ids):
        log.warn_once(
            "All replies have the same node id, %s. Each counts as a client of its own, so if one client sent them "
            "all, it decides the result. If you build replies by hand, give each its own id.",
            participants.label(ids[0]),
        )


def log_watching(log: ServerLog) -> None:
    """Say in every round that nothing is enforced, and the first time also what that means."""
    log.warn_once(
        "Nothing is enforced (enforce=False): the model is the weighted mean of all usable replies, so one faulty "
        "node can ruin it. Shares and trust are what enforcing would have given. Watching cannot show what enforcing "
        "would cost each site: for that, compare with an enforced run, by robustagg audit FOLDER --compare OTHER."
    )
    log.info("\t> Only watching: every accepted reply has its full weight, even a suspect's")


def log_suspects_and_idle(log: ServerLog, participants: Participants, report: RoundReport) -> None:
    for client_id, reason in report.suspects.items():
        log.warn("\t> Suspect node %s: it %s", participants.label(client_id), reason)
    idle_ids = participants.idle_ids
    if idle_ids:
        log.info("\t> %d idle node(s): %s", len(idle_ids), _list_labels(idle_ids, participants))


def _list_labels(client_ids: Sequence[Hashable], participants: Participants) -> str:
    return list_some([participants.label(client_id) for client_id in client_ids], 10)


@dataclass
class ClientTally:
    """How each client has fared over a run, by its label in the log.

    Attributes:
        counts: How many "rounds" it was in, and how often it had each of the troubles.
        total_influence: The sum of its shares in the aggregates.
        last_reasons: Why it was last rejected or suspected.
        distrusted: The clients that had under half of the highest trust in the latest round.
    """

    counts: dict[str, Counter[str]] = field(default_factory=dict)
    total_influence: dict[str, float] = field(default_factory=dict)
    last_reasons: dict[str, str] = field(default_factory=dict)
    distrusted: set[str] = field(default_factory=set)

    def add_round(self, participants: Participants, report: RoundReport) -> None:
        for client_id in [*report.influence, *participants.missing_ids]:
            label = participants.label(client_id)
            self._count(label, "rounds")
            self.total_influence[label] = self.total_influence.get(label, 0.0) + report.influence.get(client_id, 0.0)

        ids_by_trouble = {
            "rejected": [client_id for client_id, reason in report.rejected.items() if reason != BANNED],
            "suspect": list(report.suspects),
            "idle": participants.idle_ids,
            "no reply": participants.missing_ids,
        }
        for trouble, client_ids in ids_by_trouble.items():
            for client_id in client_ids:
                self._count(participants.label(client_id), trouble)
        for client_id, reason in (report.suspects | report.rejected).items():
            self.last_reasons[participants.label(client_id)] = reason

        if len(self.counts) > 2 * _MOST_TRACKED_CLIENTS:
            self._forget(self._most_troubled_first()[_MOST_TRACKED_CLIENTS:])

    def log_lost_trust(self, log: ServerLog, participants: Participants, report: RoundReport, enforce: bool) -> None:
        """Name each client that has newly fallen below half of the highest trust, unless it is named as a suspect."""
        trust = report.trust or {}
        threshold = max(trust.values(), default=0) / 2
        reasons = {}
        for client_id, reason in report.reasons.items():
            if trust[client_id] < threshold:
                reasons[participants.label(client_id)] = reason

        already_named = self.distrusted | {participants.label(client_id) for client_id in report.suspects}
        newly_distrusted = [label for label in reasons if label not in already_named]
        verb = "counts" if enforce else "would count"
        for label in newly_distrusted[:_MOST_LINES]:
            log.info("\t> Node %s %s for less: it %s", label, verb, reasons[label])
        self.distrusted = set(reasons)

    def log_table(self, log: ServerLog, enforce: bool) -> None:
        """Log the table of the clients, and start counting afresh."""
        if not self.counts:
            return
        labels = self._most_troubled_first()
        share_heading = "mean share" if enforce else "mean share if enforced"
        rows = [["node", "rounds", *_TROUBLES, share_heading, "last reason"]]
        rows += [self._table_row(label) for label in labels[:_MOST_LINES]]
        log.info("Nodes in the training rounds, the most troubled first:")
        for line in align(rows).splitlines():
            log.info("\t%s", line)
        if len(labels) > _MOST_LINES:
            log.info("\tand %d more", len(labels) - _MOST_LINES)
        self._forget(labels)

    def _count(self, label: str, what: str) -> None:
        self.counts.setdefault(label, Counter())[what] += 1

    def _forget(self, labels: Sequence[str]) -> None:
        for label in labels:
            del self.counts[label]
            self.total_influence.pop(label, None)
            self.last_reasons.pop(label, None)

    def _most_troubled_first(self) -> list[str]:
        """Sort by the table's own columns. Verdicts are the audit's job, since they need each round's history."""

        def severity(label: str) -> tuple[int, int, float]:
            counts = self.counts[label]
            # A client that is only held back has no trouble to count, but its share shows it.
            return counts["rejected"] + counts["suspect"], counts["idle"] + counts["no reply"], -self._mean_share(label)

        return sorted(self.counts, key=severity, reverse=True)

    def _table_row(self, label: str) -> list[str]:
        counts = self.counts[label]
        cells = [str(counts[column]) for column in ("rounds", *_TROUBLES)]
        return [label, *cells, f"{self._mean_share(label):.1%}", self.last_reasons.get(label, "")]

    def _mean_share(self, label: str) -> float:
        return self.total_influence.get(label, 0.0) / max(self.counts[label]["rounds"], 1)


def warn_of_small_sample(log: ServerLog, num_sampled: int, num_clients: int, remedy: str) -> None:
    """Warn once if one or two faulty clients would often be half of a round's sample.

    Args:
        log: The log.
        num_sampled: How many clients a round uses.
        num_clients: How many are connected.
        remedy: How to sample more of them, in the framework's terms.
    """
    if not num_sampled:
        return
    if num_clients <= num_sampled:
        num_clients = num_sampled
        remedy = "add nodes"
    for num_faulty, in_words in ((1, "one"), (2, "two")):
        chance = _chance_of_faulty_half(num_faulty, num_sampled, num_clients)
        if chance >= _NOTABLE_CHANCE:
            log.warn_once(
                "Little or no protection: each round uses only %d of %d nodes. This accuses no node, but if %s "
                "ever went wrong, that would be half of the replies in %.0f%% of the rounds, enough to steer "
                "those. With fewer than three, any one can. Use at least 5: %s.",
                num_sampled,
                num_clients,
                in_words,
                100 * chance,
                remedy,
            )
            return


def _chance_of_faulty_half(num_faulty: int, num_sampled: int, num_clients: int) -> float:
    """Return the hypergeometric chance that at least half of a random sample is faulty."""
    half = (num_sampled + 1) // 2
    samples = 0
    for drawn in range(half, min(num_faulty, num_sampled) + 1):
        samples += math.comb(num_faulty, drawn) * math.comb(num_clients - num_faulty, num_sampled - drawn)
    return samples / math.comb(num_clients, num_sampled)


def warn_of_new_layout(log: ServerLog, sent: TensorSpecs, received: TensorSpecs) -> None:
    """Warn once if the round follows the clients in other keys, shapes or dtypes than the global model has."""
    keys_by_change = {
        "Dropped": [key for key in sent if key not in received],
        "New": [key for key in received if key not in sent],
        "Another shape or dtype": [key for key in received if key in sent and sent[key] != received[key]],
    }
    changes = []
    for change, keys in keys_by_change.items():
        if keys:
            listed = list_some([quote(key) for key in keys], 3)
            changes.append(f"{change}: {listed}.")
    if changes:
        log.warn_once(
            "Following the layout of most nodes, which reply with other arrays than they were sent. That is "
            "expected after a placeholder, or if they train part of the model. %s",
            " ".join(changes),
        )


def warn_of_secure_aggregation(log: ServerLog) -> None:
    log.warn_once(
        "No protection: every reply holds the same object, as under secure aggregation, which hands over only the "
        "mean. One faulty client can ruin that, and no audit can be kept. Turn secure aggregation off to get the "
        "median, or use FedAvg."
    )


def warn_of_weak_round(
    log: ServerLog, participants: Participants, aggregation: Aggregation, report: RoundReport, options: ServerOptions
) -> None:
    """Warn if a round's aggregate is less exact, less protected or less fair than the operator may expect."""
    if not aggregation.converged:
        log.warn("The solver stopped at residual %.2g after %d steps.", aggregation.residual, aggregation.steps)
    known_faulty = sum(not result.is_error for result in participants.rejected)
    warn_if_f_is_used_up(log.warn, options, known_faulty)
    if not (options.reputation or participants.idle_ids):
        _warn_of_sole_influence(log, participants, report)
    if options.client_weights == "uniform":
        _warn_of_large_clients(log, participants, report)


def _warn_of_sole_influence(log: ServerLog, participants: Participants, report: RoundReport) -> None:
    accepted_ids = list(report.distances)
    if len(accepted_ids) < 2:
        return
    leader = max(accepted_ids, key=report.influence.__getitem__)
    if report.influence[leader] > SOLE_INFLUENCE:
        warn_of_sole_influence(log.warn_once, participants.label(leader))


def _warn_of_large_clients(log: ServerLog, participants: Participants, report: RoundReport) -> None:
    """Warn once of clients that lie far out by no more than their data explain: more examples often mean more steps."""
    counts = {result.id: num_examples(result) or 0 for result in participants.results if result.id in report.distances}
    if len(counts) < 3:
        return
    typical_count = statistics.median_low(counts.values())
    far = _STANDS_OUT * statistics.median_low(report.distances.values())

    large = []
    for client_id, count in counts.items():
        is_large = count > _STANDS_OUT * typical_count > 0
        if is_large and far < report.distances[client_id] < far * count / typical_count:
            large.append(participants.label(client_id))
    if large:
        log.warn_once(
            "Larger nodes stand out, perhaps only because they take more steps: %s. All nodes count equally, so "
            'these get less say than under FedAvg. To weigh by size, set client_weights="capped" or "reported".',
            list_some(large),
        )
