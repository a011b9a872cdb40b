"""One run of a grid."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustagg.experiments.attacks import Backdoor
from robustagg.experiments.attacks.base import Attack, as_attack
from robustagg.experiments.grid.definition import Cell, Experiment
from robustagg.experiments.reporting.results import Run
from robustagg.experiments.running.clients import Clients, FlatModel
from robustagg.experiments.settings import value_of


@dataclass
class _Defence:
    """A rule with its f. Unlike a closure, it is copied whole, state included, by an adaptive attack."""

    rule: Callable[[Tensor, int], Any]
    f: int

    def __call__(self, updates: Tensor) -> Any:
        return self.rule(updates, self.f)


def train(experiment: Experiment, cell: Cell) -> Run:
    """The seed alone decides the result, and torch's global generator is left as it was."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(cell.seed)
        return _train(experiment, cell)


def _train(experiment: Experiment, cell: Cell) -> Run:
    data, training = experiment.data, experiment.training
    given = experiment.attacks[cell.attack]
    attack = None if given is None else as_attack(copy.deepcopy(given))
    defence = _Defence(copy.deepcopy(experiment.rules[cell.rule]), cell.faulty)
    attackers = 0 if attack is None else cell.faulty
    honest = experiment.clients - attackers
    generator = np.random.default_rng(cell.seed)
    shares = experiment.splits[cell.split](data.train_labels.numpy(), honest, generator)
    clients = Clients(data, shares, attack, attackers if attack and attack.needs_training else 0, training, generator)
    model = FlatModel(experiment.build_model())

    checkpoints = {round(training.rounds * k / training.evaluations) for k in range(1, training.evaluations + 1)}
    run = Run(*cell, rounds=[], accuracy=[], backdoor_success=[], influence=[], diverged_at=None)
    influences: list[Tensor] = []
    for number in range(1, training.rounds + 1):
        rate = training.learning_rate * (training.decay if number > 0.75 * training.rounds + 0.5 else 1)
        updates = clients.updates(model, rate)
        if updates[:honest].sum().isfinite():
            result = defence(_with_forgeries(updates, honest, attackers, attack, defence))
            model.parameters = model.parameters.add(value_of(result), alpha=1 if training.method == "local" else -rate)
            if (influence := getattr(result, "influence", None)) is not None:
                influences.append(influence)
        if not (updates[:honest].sum() + model.parameters.sum()).isfinite():
            run.diverged_at = number
            break
        if number in checkpoints:
            _evaluate(run, number, model, experiment, attack, influences)
    return run


def _with_forgeries(updates: Tensor, honest: int, f: int, attack: Attack | None, defence: _Defence) -> Tensor:
    """A new tensor, so that a rule that writes to it cannot reach the clients' momenta."""
    if attack is None:
        return updates.clone()
    own = updates[honest:] if attack.needs_training else None
    return torch.cat([updates[:honest], attack(updates[:honest], f, own=own, rule=defence)])


def _evaluate(
    run: Run, number: int, model: FlatModel, experiment: Experiment, attack: object, influences: list[Tensor]
) -> None:
    data = experiment.data
    run.rounds.append(number)
    run.accuracy.append(model.accuracy(data.test_inputs, data.test_labels))
    if isinstance(attack, Backdoor):
        others = data.test_inputs[data.test_labels != attack.target]
        run.backdoor_success.append(model.accuracy(attack.stamp(others), attack.target))
    if influences:
        run.influence.append([round(share, 5) for share in torch.stack(influences).mean(0).tolist()])
        influences.clear()
