"""Train one federation under one fault and one aggregation rule."""

from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.faults import Fault, RoundView, norms, unit
from benchmarks.accuracy.federations import Federation
from benchmarks.accuracy.rules import Rule

BATCH_SIZE = 20
REFERENCE_ROWS = 100
_MOST_TEST_ROWS = 3000
_SCORED_ROUNDS = 4
_FEDDYN_PENALTY = 0.1
_MOMENTUM = 0.9
_LARGEST_VALUE = 1e6
_SERVER = -1
"""The index of the server's own shard, from which it trains the reference."""


class Outcome(NamedTuple):
    score: float
    """Accuracy or R² in %, on the honest clients' held-out rows, as a mean over the last rounds."""
    honest_named: float
    """The percentage of honest client-rounds in which the client was named as a suspect."""
    faulty_named: float
    """The same for the faulty clients, or NaN if there are none."""


class Simulation:
    """One run. A quarter of each client's rows are held out for the score.

    Args:
        fault: What the faulty clients do. With None, every client is honest.
        honest_only: Leave the faulty clients out, which gives the score that a perfect defence would reach.
    """

    def __init__(
        self, federation: Federation, fault: Fault | None, rng: np.random.Generator, honest_only: bool = False
    ) -> None:
        self.federation = federation
        self.fault = fault
        self.rng = rng
        self.n_honest = len(federation.shards)
        if fault is not None:
            self.n_honest -= federation.n_faulty
        self.n_clients = self.n_honest if honest_only else len(federation.shards)

        self.targets = federation.targets
        if federation.classifies:
            self.targets = np.eye(federation.targets.max() + 1, dtype=np.float32)[federation.targets]
        shards, self.test_rows = self._hold_out()
        self.model = federation.model.initial_parameters(rng)
        self.fixed_direction = unit(rng.choice([-1.0, 1.0], len(self.model)))
        self.shards = [*shards[: self.n_clients], self._reference_rows(shards)]
        self.sizes = np.array([len(shard) for shard in self.shards])
        self.client_state = np.zeros((len(self.shards), len(self.model)), np.float32)
        """Each client's momentum, or its drift under FedDyn."""

    @np.errstate(all="ignore")
    def run(self, rule: Rule) -> Outcome:
        """Train to the end. A run that diverges scores badly, and raises no error."""
        scores = []
        is_faulty = []
        is_named = []
        last_ids = None
        step = None
        for number in range(self._pretrain(), self.federation.rounds):
            ids = self._participants(number)
            updates, reference = self._train(ids, number, rule.needs_reference)
            same_clients = self.federation.n_sampled is None and np.array_equal(ids, last_ids)
            self._attack(updates, ids, step if same_clients else None)
            self._add_noise(updates)
            weights = self.sizes[ids] if self.federation.weighted else None
            step, suspects = rule.aggregate(updates, ids.tolist(), weights, reference)
            self.model = (self.model + step).astype(np.float32)

            last_ids = ids
            is_faulty.extend(ids >= self.n_honest)
            is_named.extend(client in suspects for client in ids.tolist())
            if number >= self.federation.rounds - _SCORED_ROUNDS:
                scores.append(self._score())
        faulty = np.array(is_faulty)
        named = np.array(is_named)
        return Outcome(float(np.mean(scores)), _percentage(named[~faulty]), _percentage(named[faulty]))

    def _pretrain(self) -> int:
        """Let the honest majority train alone, if the federation starts from a pretrained model. Return the rounds."""
        federation = self.federation
        n_rounds = federation.minority_joins if federation.pretrained else 0
        for number in range(n_rounds):
            updates, _ = self._train(np.arange(federation.n_minority, self.n_honest), number, with_reference=False)
            self.model = self.model + updates.mean(0)
        return n_rounds

    def _hold_out(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Return each client's training rows, and the test rows."""
        federation = self.federation
        shuffled = [self.rng.permutation(shard) for shard in federation.shards]
        training = [shard[len(shard) // 4 :] for shard in shuffled]
        if federation.n_minority:
            test = np.concatenate([shard[: len(shard) // 4] for shard in shuffled[: federation.n_minority]])
        else:
            unseen = [np.setdiff1d(shuffled[client], training[client]) for client in range(self.n_honest)]
            test = self.rng.permutation(np.concatenate(unseen))
        return training, test[:_MOST_TEST_ROWS]

    def _reference_rows(self, shards: list[np.ndarray]) -> np.ndarray:
        """Draw the server's examples, with the same chance for every honest client."""
        pool = np.concatenate([self.rng.choice(shard, 500) for shard in shards[: self.n_honest]])
        return self.rng.choice(pool, REFERENCE_ROWS)

    def _participants(self, number: int) -> np.ndarray:
        federation = self.federation
        if federation.n_sampled is not None:
            return np.sort(self.rng.choice(self.n_clients, federation.n_sampled, replace=False))
        if number < federation.minority_joins:
            return np.arange(federation.n_minority, self.n_clients)
        return np.arange(self.n_clients)

    def _train(self, ids: np.ndarray, number: int, with_reference: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the clients' updates, and the server's own."""
        trainers = np.append(ids, _SERVER) if with_reference else ids
        learning_rate = self.federation.learning_rate
        if number >= 0.8 * self.federation.rounds:
            learning_rate /= 2
        updates = self._local_training(trainers, learning_rate)
        updates = np.nan_to_num(updates).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        if with_reference:
            return updates[:-1], updates[-1]
        return updates, None

    def _local_training(self, trainers: np.ndarray, learning_rate: float) -> np.ndarray:
        federation = self.federation
        batches = np.stack([self._draw_batches(self.shards[trainer]) for trainer in trainers], axis=1)
        n_steps = self._steps_of(trainers)
        models = np.tile(self.model, (len(trainers), 1))
        state = self.client_state[trainers]
        adam = _Adam()
        for step, rows in enumerate(batches):
            direction = self._gradient(models, rows, trainers >= self.n_honest)
            if federation.optimizer == "adam":
                direction = adam.direction(direction)
            elif federation.optimizer == "momentum":
                state = _MOMENTUM * state + (1 - _MOMENTUM) * direction
                direction = state
            elif federation.optimizer == "feddyn":
                direction += _FEDDYN_PENALTY * (models - self.model + state)
            models -= learning_rate * direction * (step < n_steps)[:, None]
        if federation.optimizer == "feddyn":
            # As in the code of Acar et al. (2021), each client adds its drift to its reply.
            state += np.nan_to_num(models - self.model).clip(-1e3, 1e3)
            models += state
        self.client_state[trainers] = state
        return models - self.model

    def _draw_batches(self, shard: np.ndarray) -> np.ndarray:
        shape = (self.federation.local_steps, BATCH_SIZE)
        if self.federation.by_epoch:
            return np.resize(self.rng.permutation(shard), shape)
        return shard[self.rng.integers(len(shard), size=shape)]

    def _steps_of(self, trainers: np.ndarray) -> np.ndarray:
        steps = np.full(len(trainers), self.federation.local_steps)
        if self.federation.weighted:
            return np.ceil(steps * self.sizes[trainers] / self.sizes.max())
        return steps

    def _gradient(self, models: np.ndarray, rows: np.ndarray, is_faulty: np.ndarray) -> np.ndarray:
        federation = self.federation
        targets = self.targets[rows]
        if self.fault is not None:
            targets[is_faulty] = self.fault.relabel(targets[is_faulty], self.targets, federation.classifies, self.rng)
        return federation.model.gradient(models, federation.inputs[rows], targets, federation.classifies)

    def _attack(self, updates: np.ndarray, ids: np.ndarray, last_step: np.ndarray | None) -> None:
        """Replace the faulty clients' rows of `updates`."""
        is_faulty = ids >= self.n_honest
        if self.fault is None or not is_faulty.any() or np.count_nonzero(~is_faulty) < 2:
            return
        view = RoundView(
            honest=updates[~is_faulty],
            own=updates[is_faulty],
            model=self.model,
            last_step=last_step,
            n_minority=np.count_nonzero(ids < self.federation.n_minority),
            fixed_direction=self.fixed_direction,
            rng=self.rng,
        )
        updates[is_faulty] = self.fault.forge(view)

    def _add_noise(self, updates: np.ndarray) -> None:
        if self.federation.noise:
            deviation = self.federation.noise * np.median(norms(updates)) / updates.shape[1] ** 0.5
            updates += self.rng.standard_normal(updates.shape, np.float32) * np.float32(deviation)

    def _score(self) -> float:
        federation = self.federation
        outputs = federation.model.predict(self.model[None], federation.inputs[self.test_rows][None])[0]
        expected = federation.targets[self.test_rows]
        if federation.classifies:
            return _percentage(outputs.argmax(1) == expected)
        r_squared = 1 - np.square(outputs - expected).mean() / federation.targets.var(0).mean()
        return 100 * float(np.fmax(r_squared, 0))


class _Adam:
    """Adam's moments (Kingma and Ba, 2015), which every client starts afresh in each round."""

    def __init__(self) -> None:
        self._mean: np.ndarray | float = 0.0
        self._square: np.ndarray | float = 0.0
        self._steps = 0

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        self._steps += 1
        self._mean = 0.9 * self._mean + 0.1 * gradient
        self._square = 0.999 * self._square + 0.001 * gradient * gradient
        mean = self._mean / (1 - 0.9**self._steps)
        square = self._square / (1 - 0.999**self._steps)
        return mean / (np.sqrt(square) + 1e-8)


def _percentage(marks: np.ndarray) -> float:
    return 100 * float(marks.mean()) if len(marks) else np.nan
