"""Train one run of a grid, and record its curves."""

import torch
from torch import Tensor

from robustagg import __version__
from robustagg.errors import TooFewUpdates
from robustagg.experiments.attacks import Backdoor
from robustagg.experiments.grid.definition import Experiment, RunSpec, Training
from robustagg.experiments.grid.models import mlp
from robustagg.experiments.reporting.results import Run
from robustagg.experiments.rules.base import aggregate_of
from robustagg.experiments.running.federation import Federation, RoundResult
from robustagg.experiments.running.model import FlatModel

_SHARE_BEFORE_DECAY = 0.75
"""The share of the rounds that train at the full learning rate."""
_INFLUENCE_DECIMALS = 5


def train(experiment: Experiment, spec: RunSpec) -> Run:
    """Train the run that `spec` names, and return its results. A run that reaches NaN or inf is recorded as diverged.

    The run's seed is the only source of randomness, and torch's global generator is left as it was.
    """
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(spec.seed)
        return _Simulation(experiment, spec).run()


class _Simulation:
    """The server's loop for one run: it steps the global model, and records what it measures in a `Run`."""

    def __init__(self, experiment: Experiment, spec: RunSpec) -> None:
        self._experiment = experiment
        self._training = experiment.training
        self._federation = Federation(experiment, spec)
        self._model = FlatModel(experiment.build_model(), is_mlp=experiment.model is mlp)
        self._record = Run(
            *spec, rounds=[], accuracy=[], backdoor_success=[], influence=[], diverged_at=None, version=__version__
        )
        self._influences_since_evaluation: list[Tensor] = []
        self._rule_seconds: list[float] = []

    def run(self) -> Run:
        """Train to the last round, or until the run diverges, and return the record."""
        record = self._record
        evaluation_rounds = _evaluation_rounds(self._training)
        for round_number in range(1, self._training.rounds + 1):
            is_finite = self._train_round(round_number)
            if not is_finite:
                record.diverged_at = round_number
                break
            if round_number in evaluation_rounds:
                self._evaluate_accuracy(round_number)
                self._evaluate_backdoors(round_number)
                self._record_mean_influence()

        if not record.diverged_at:
            record.sites = self._federation.population.accuracies(self._model.predict)
        if self._rule_seconds:
            record.rule_seconds = sum(self._rule_seconds) / len(self._rule_seconds)
        return record

    def _train_round(self, round_number: int) -> bool:
        """Run one round and apply its aggregate. Return False if the run has diverged."""
        learning_rate = _learning_rate(self._training, round_number)
        try:
            result = self._federation.run_round(round_number, self._model, learning_rate)
        except TooFewUpdates:
            return True  # A sample may hold no usable update. As in Flower, the model is kept.
        if result is None:
            return False

        aggregate = aggregate_of(result.output)
        if self._training.method == "local":
            # The clients sent changes of the parameters, in which the learning rate is already applied.
            self._model.parameters = self._model.parameters.add(aggregate)
        else:
            self._model.parameters = self._model.parameters.add(aggregate, alpha=-learning_rate)

        self._rule_seconds.append(result.rule_seconds)
        self._collect_influence(result)
        self._count_suspects(result)
        return bool(self._model.parameters.sum().isfinite())

    def _collect_influence(self, result: RoundResult) -> None:
        """Keep each client's coefficient in the aggregate, if the rule has them. It is 0 for a client not sampled."""
        influence = getattr(result.output, "influence", None)
        if influence is None:
            return
        by_client = influence.new_zeros(self._experiment.clients)
        by_client.index_put_((torch.tensor(result.client_ids),), influence)
        self._influences_since_evaluation.append(by_client)

    def _count_suspects(self, result: RoundResult) -> None:
        """Add the round's hits and false alarms to `Run.suspects`, if the rule names suspects."""
        suspects = getattr(result.output, "suspects", None)
        if suspects is None:
            return
        rejected = getattr(result.output, "rejected", ())
        flagged_rows = {*suspects, *rejected}
        first_attacking_row = len(result.client_ids) - result.attacking_count
        # An attacker between attacks is neither a hit nor a false alarm.
        hits = sum(row >= first_attacking_row for row in flagged_rows)
        false_alarms = sum(row < result.honest_count for row in flagged_rows)

        counts = [hits, result.attacking_count, false_alarms, result.honest_count]
        totals = self._record.suspects or [0] * len(counts)
        self._record.suspects = [total + count for total, count in zip(totals, counts, strict=True)]

    def _evaluate_accuracy(self, round_number: int) -> None:
        labels = self._experiment.data.test_labels
        predicted = self._model.predict(self._experiment.data.test_inputs)
        correct = (predicted == labels).double()
        self._record.rounds.append(round_number)
        self._record.accuracy.append(float(correct.mean()))
        self._record.recall = [float(correct[labels == label].mean()) for label in labels.unique()]

    def _evaluate_backdoors(self, round_number: int) -> None:
        """Measure the run's own backdoor. A run with no attacker measures, at its end, every backdoor in the grid."""
        attack = self._federation.attack
        if isinstance(attack, Backdoor):
            success = self._backdoor_success(attack)
            self._record.backdoor_success.append(success)
            self._record.triggers = {_trigger_name(attack): success}
        elif attack is None and round_number == self._training.rounds:
            backdoors = {}
            for other in self._experiment.attacks.values():
                if isinstance(other, Backdoor):
                    backdoors[_trigger_name(other)] = other
            self._record.triggers = {name: self._backdoor_success(backdoor) for name, backdoor in backdoors.items()}

    def _backdoor_success(self, backdoor: Backdoor) -> float:
        """Return the share of the other classes' test inputs that the trigger turns to the target class."""
        data = self._experiment.data
        other_inputs = data.test_inputs[data.test_labels != backdoor.target]
        predicted = self._model.predict(backdoor.stamp(other_inputs))
        return float((predicted == backdoor.target).double().mean())

    def _record_mean_influence(self) -> None:
        if not self._influences_since_evaluation:
            return
        means = torch.stack(self._influences_since_evaluation).mean(dim=0)
        self._record.influence.append([round(mean, _INFLUENCE_DECIMALS) for mean in means.tolist()])
        self._influences_since_evaluation.clear()


def _evaluation_rounds(training: Training) -> set[int]:
    """Return the evenly spaced rounds after which the model is evaluated. The last round is always among them."""
    points = range(1, training.evaluations + 1)
    return {round(training.rounds * point / training.evaluations) for point in points}


def _learning_rate(training: Training, round_number: int) -> float:
    # Adding a half rounds the number of rounds before the decay to the nearest integer.
    if round_number > _SHARE_BEFORE_DECAY * training.rounds + 0.5:
        return training.learning_rate * training.decay
    return training.learning_rate


def _trigger_name(backdoor: Backdoor) -> str:
    return f"target={backdoor.target}, brightness={backdoor.brightness:g}"
