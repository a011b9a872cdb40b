"""One simulated round: sample the clients, train them, let the attack forge its updates, and aggregate.

Of a run's n clients, the honest ones have the lowest ids and the faulty ones the rest. In a round's matrix of updates
the honest rows come first too.
"""

import copy
import inspect
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.experiments.attacks import Absent, AgreeingPush, LabelFlip
from robustagg.experiments.attacks.base import (
    HISTORY,
    Attack,
    as_attack,
    count_id_changes,
    history_of,
    is_attacking,
    needs_clean_updates,
)
from robustagg.experiments.data import Dataset
from robustagg.experiments.grid.definition import Experiment, RunSpec
from robustagg.experiments.rules import Reputation
from robustagg.experiments.rules.base import Rule, aggregate_of
from robustagg.experiments.running.clients import Trainer, TrainerPool
from robustagg.experiments.running.model import FlatModel
from robustagg.experiments.running.population import Population, partition_data
from robustagg.experiments.splits import Sites

_ROOT_SIZE = 100
"""How many examples the server trains on unless the rule says otherwise, and the attackers estimate its update from."""


class RoundResult(NamedTuple):
    """What the aggregation rule made of one round."""

    output: Any
    """What the rule returned: the aggregate, or an object that has it as `value`."""
    client_ids: list[int]
    """The client behind each row of the updates, by its original id."""
    honest_count: int
    """How many of the first rows came from honest clients."""
    attacking_count: int
    """How many of the last rows were forged. None are while the attack pauses."""
    rule_seconds: float


class _Role(Enum):
    """What a trainer's update is for."""

    HONEST = auto()
    """An honest client's update."""
    POISONED = auto()
    """A faulty client's update on data that the attack may poison, for an attack that needs training."""
    CLEAN = auto()
    """The update that a faulty client would send if it were honest."""
    SERVER = auto()
    """The server's own update, which the rule gets as `reference`."""
    SERVER_ESTIMATE = auto()
    """The attackers' estimate of the server's update, from other examples."""


class _Partitions(NamedTuple):
    """The training examples of everyone but the honest clients, as indices into the training set."""

    faulty: list[np.ndarray]
    """Each faulty client's own partition. These come from a second split, so they overlap the honest ones."""
    pooled: np.ndarray
    """All the examples that the attackers may use."""
    server: np.ndarray
    server_estimate: np.ndarray


@dataclass
class _BoundRule:
    """A rule with all its arguments but the updates.

    An adaptive attack tries its candidates on deep copies of the rule. Unlike a closure, this class is copied whole,
    the rule's state included.
    """

    rule: Callable[..., Any]
    f: int
    keywords: dict[str, Any]

    def __call__(self, updates: Tensor) -> Any:
        return self.rule(updates, self.f, **self.keywords)

    def drop_first_client(self) -> None:
        for name in ("ids", "weights"):
            if name in self.keywords:
                self.keywords[name] = self.keywords[name][1:]


class Federation:
    """The clients, the attack and the aggregation rule of one run.

    The training set is split among the honest clients only. The attack and the rule are copies, so they may keep state.

    Attributes:
        attack: The run's attack, or None if every client is honest.
        population: The honest clients' data.
    """

    def __init__(self, experiment: Experiment, spec: RunSpec) -> None:
        self.attack = _fresh_attack(experiment.attacks[spec.attack])
        self._rule = copy.deepcopy(experiment.rules[spec.rule])
        self._rule_keywords = _extra_parameters(self._rule)
        self._last_aggregate: Tensor | None = None

        self._client_count = experiment.clients
        self._sample_size = experiment.sampled
        self._honest_count = experiment.clients
        if self.attack:
            self._honest_count -= spec.faulty

        self._expected_faulty = experiment.expected_faulty(spec.faulty)
        if isinstance(self.attack, Absent):
            self._expected_faulty = 0
            if isinstance(self._rule, Rule):
                _lower_f_to_fit(self._rule, clients=max(self._sample_size - spec.faulty, 1))

        # With separate random streams, sampling and the attackers' data leave the honest partitions and batches alone.
        honest_generator = np.random.default_rng(spec.seed)
        self._sampling_generator = np.random.default_rng([spec.seed, 1])
        other_generator = np.random.default_rng([spec.seed, 2])

        split = experiment.splits[spec.split]
        self.population = Population(split, experiment.data, self._honest_count, honest_generator)
        partitions = self._partition_for_attackers_and_server(experiment.data, other_generator)

        self._client_weights: Tensor | None = None
        if experiment.training.weighted:
            sizes = [len(partition) for partition in (*self.population.partitions, *partitions.faulty)]
            self._client_weights = torch.tensor(sizes, dtype=torch.float64)

        trainers: list[Trainer] = []
        self._first_trainer_id: dict[_Role, int] = {}
        for role, members in self._trainers_by_role(partitions).items():
            self._first_trainer_id[role] = len(trainers)
            trainers.extend(members)
        self._trainers = TrainerPool(self.population.data, trainers, experiment.training, honest_generator)

    def run_round(self, round_number: int, model: FlatModel, learning_rate: float) -> RoundResult | None:
        """Simulate one round, and return its result, or None if the honest clients' training has diverged.

        Rounds count from 1. The model's buffers are updated, but applying the aggregate is left to the caller.
        """
        honest_ids, faulty_ids = self._sample_clients()
        # Attackers who are alone in a round still know what an honest client would send, so one trains as a stand-in.
        needs_stand_in = not honest_ids
        if needs_stand_in:
            honest_ids = [int(self._sampling_generator.integers(self._honest_count))]
        client_ids = honest_ids + faulty_ids

        trained = self._train(model, learning_rate, honest_ids, faulty_ids)
        updates = trained[_Role.HONEST]
        if not updates.sum().isfinite():
            return None

        rule = self._bind_rule(round_number, honest_ids, faulty_ids, _only_update(trained, _Role.SERVER))
        attacking_count = 0
        if self.attack:
            self._inform_attack(self.attack, round_number, client_ids, trained)
            history_of(self.attack).model = model.parameters
            forged = _forge_updates(self.attack, trained, len(faulty_ids), rule)
            updates = torch.cat([updates, forged])
            if is_attacking(self.attack, round_number):
                attacking_count = len(faulty_ids)

        # The server does not hear from the stand-in, unless every sampled client has stayed away.
        if needs_stand_in and faulty_ids:
            updates = updates[1:]
            client_ids = faulty_ids
            rule.drop_first_client()

        start_time = time.perf_counter()
        output = rule(updates)
        rule_seconds = time.perf_counter() - start_time
        self._last_aggregate = aggregate_of(output)
        honest_count = len(updates) - len(faulty_ids)
        return RoundResult(output, client_ids, honest_count, attacking_count, rule_seconds)

    # Setting up a run.

    def _partition_for_attackers_and_server(self, data: Dataset, generator: np.random.Generator) -> _Partitions:
        """Choose the examples of the faulty clients and of the server.

        The examples for a reputation's reference are removed from the clients' partitions, the honest ones' included.
        """
        pooled = np.arange(len(data.train_labels))
        shuffled = generator.permutation(pooled)
        faulty = []
        if self.attack:
            second_split = partition_data(self.population.split, data, self._client_count, generator)
            faulty = second_split[self._honest_count :]

        if isinstance(self._rule, Reputation) and self._rule.reference:
            # This has a random stream of its own, so that the clients are those of a run without a reference.
            server_generator = generator.spawn(1)[0]
            with_minority = self._rule.reference_from == "all"
            server = self.population.take_for_server(self._rule.reference, with_minority, server_generator)
            faulty = [_remove_unless_emptied(partition, server) for partition in faulty]
            pooled = np.setdiff1d(pooled, server)
        else:
            server = shuffled[: getattr(self._rule, "root_size", _ROOT_SIZE)]

        unseen_by_server = shuffled[~np.isin(shuffled, server)]
        return _Partitions(faulty, pooled, server, server_estimate=unseen_by_server[:_ROOT_SIZE])

    def _trainers_by_role(self, partitions: _Partitions) -> dict[_Role, list[Trainer]]:
        """Return the trainers that this run needs. Their order decides which random stream each one gets."""
        attack = self.attack
        roles = {_Role.HONEST: [Trainer(partition) for partition in self.population.partitions]}
        if attack and attack.needs_training:
            roles[_Role.POISONED] = self._poisoned_trainers(attack, partitions)
        if attack and needs_clean_updates(attack):
            roles[_Role.CLEAN] = [Trainer(partition) for partition in partitions.faulty]

        server = self._server_trainer(partitions.server)
        if server is not None:
            roles[_Role.SERVER] = [server]
        if isinstance(attack, AgreeingPush):
            sees_server_update = attack.sees_reference and server is not None
            if not sees_server_update:
                roles[_Role.SERVER_ESTIMATE] = [Trainer(partitions.server_estimate, adds_noise=False)]
        return roles

    def _poisoned_trainers(self, attack: Attack, partitions: _Partitions) -> list[Trainer]:
        asks_for_own_partition = getattr(attack, "own_share", False) is True
        if asks_for_own_partition or isinstance(self.population.split, Sites):
            return [Trainer(partition, poisoner=attack) for partition in partitions.faulty]
        return [Trainer(partitions.pooled, poisoner=attack) for _ in partitions.faulty]

    def _server_trainer(self, partition: np.ndarray) -> Trainer | None:
        """Return the trainer of the server's own update, or None if the rule uses no reference."""
        poisoner = None
        if isinstance(self._rule, Reputation):
            uses_reference = bool(self._rule.reference)
            if self._rule.reference_labels == "flipped":
                poisoner = LabelFlip()
        else:
            uses_reference = "reference" in self._rule_keywords
        if not uses_reference:
            return None
        return Trainer(partition, poisoner, adds_noise=False)

    # The steps of a round.

    def _sample_clients(self) -> tuple[list[int], list[int]]:
        """Return the ids of the honest clients and of the faulty clients that take part in the next round."""
        sampled = np.arange(self._client_count)
        if self._sample_size < self._client_count:
            sampled = np.sort(self._sampling_generator.choice(self._client_count, self._sample_size, replace=False))
        is_honest = sampled < self._honest_count
        honest_ids = sampled[is_honest].tolist()
        if isinstance(self.attack, Absent):
            return honest_ids, []
        return honest_ids, sampled[~is_honest].tolist()

    def _train(
        self, model: FlatModel, learning_rate: float, honest_ids: list[int], faulty_ids: list[int]
    ) -> dict[_Role, Tensor]:
        """Train everyone whom the round needs, all together, and return their updates by role, a row for each."""
        faulty_offsets = [client_id - self._honest_count for client_id in faulty_ids]
        offsets_by_role = {
            _Role.HONEST: honest_ids,
            _Role.POISONED: faulty_offsets,
            _Role.CLEAN: faulty_offsets,
            _Role.SERVER: [0],
            _Role.SERVER_ESTIMATE: [0],
        }
        trainer_ids: list[int] = []
        counts = {}
        for role, first_id in self._first_trainer_id.items():
            trainer_ids.extend(first_id + offset for offset in offsets_by_role[role])
            counts[role] = len(offsets_by_role[role])

        client_count = counts[_Role.HONEST] + counts.get(_Role.POISONED, 0)
        updates = self._trainers.compute_updates(model, learning_rate, trainer_ids, client_count)
        return dict(zip(counts, updates.split(list(counts.values())), strict=True))

    def _bind_rule(
        self, round_number: int, honest_ids: list[int], faulty_ids: list[int], reference: Tensor | None
    ) -> _BoundRule:
        """Bind the rule to f, and to those of `ids`, `reference` and `weights` that its signature names."""
        # Attackers who return under new ids move up by n each time, so no id is ever reused.
        id_shift = 0
        if self.attack:
            id_shift = count_id_changes(self.attack, round_number) * self._client_count
        claimed_ids = honest_ids + [client_id + id_shift for client_id in faulty_ids]

        available: dict[str, Any] = {"ids": claimed_ids, "reference": reference}
        if self._client_weights is not None:
            available["weights"] = self._client_weights[honest_ids + faulty_ids]
        keywords = {name: value for name, value in available.items() if name in self._rule_keywords}
        return _BoundRule(self._rule, self._expected_faulty, keywords)

    def _inform_attack(
        self, attack: Attack, round_number: int, client_ids: list[int], trained: dict[_Role, Tensor]
    ) -> None:
        """Fill in the attack's history with what the attackers know of this round."""
        history = history_of(attack)
        history.round_number = round_number
        history.last_step = self._last_aggregate
        history.ids = list(client_ids)
        history.clean_updates = trained.get(_Role.CLEAN)
        if _Role.SERVER_ESTIMATE in trained:
            history.reference = _only_update(trained, _Role.SERVER_ESTIMATE)
        else:
            history.reference = _only_update(trained, _Role.SERVER)


def _fresh_attack(given: Attack | Callable[[Tensor, int], Tensor] | None) -> Attack | None:
    """Return a copy of the attack without any history from earlier calls."""
    if given is None:
        return None
    attack = as_attack(copy.deepcopy(given))
    vars(attack).pop(HISTORY, None)
    return attack


def _forge_updates(attack: Attack, trained: dict[_Role, Tensor], faulty_count: int, rule: _BoundRule) -> Tensor:
    """Return what the faulty clients send, of shape (faulty_count, d)."""
    own_updates = None
    if attack.needs_training:
        own_updates = trained.get(_Role.POISONED)
    return attack(trained[_Role.HONEST], faulty_count, own=own_updates, rule=rule)


def _only_update(trained: dict[_Role, Tensor], role: _Role) -> Tensor | None:
    """Return the update of a role that has a single trainer, or None if the run lacks that role."""
    if role not in trained:
        return None
    return trained[role][0]


def _remove_unless_emptied(partition: np.ndarray, examples: np.ndarray) -> np.ndarray:
    """Return the partition without the examples, or whole if nothing would be left of it."""
    remaining = np.setdiff1d(partition, examples)
    if len(remaining) == 0:
        return partition
    return remaining


def _lower_f_to_fit(rule: Rule, clients: int) -> None:
    """Lower the rule's own f until it accepts this many clients: those that are left when the faulty stay away."""
    while rule.f:
        try:
            rule.resolve_f(clients, 0)
            return
        except ValueError:
            rule.f -= 1


def _extra_parameters(rule: Callable[..., Any]) -> Collection[str]:
    """Return the names of the rule's parameters after the first two, which are the updates and f."""
    try:
        return list(inspect.signature(rule).parameters)[2:]
    except ValueError:  # Some built-in functions have no signature.
        return ()
