"""Local training: how the clients of a run draw their batches, and compute their updates in a round."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.experiments.attacks.base import Attack
from robustagg.experiments.data import Dataset
from robustagg.experiments.grid.definition import Training
from robustagg.experiments.running.model import FlatModel, State, as_rows
from robustagg.solver.medians import coordinate_median


class Trainer(NamedTuple):
    """Anyone who computes an update: an honest client, an attacker on clean or poisoned data, or the server."""

    partition: np.ndarray
    """The indices of its training examples."""
    poisoner: Attack | None = None
    """The attack that poisons its batches, if any."""
    adds_noise: bool = True
    """Whether `Training.noise` applies to it. A server need not hide its data from itself."""


class _ClassIndex(NamedTuple):
    """A partition sorted by label, with the start and the length of each class that occurs in it."""

    examples: np.ndarray
    starts: np.ndarray
    counts: np.ndarray


class TrainerPool:
    """All the trainers of a run, with their random streams and momenta. A trainer's id is its position in `trainers`.

    Only the trainers that are asked for an update cost time or memory.
    """

    def __init__(
        self, data: Dataset, trainers: Sequence[Trainer], training: Training, generator: np.random.Generator
    ) -> None:
        self._data = data
        self._classes = data.classes
        self._trainers = trainers
        self._training = training
        # Each trainer has its own random stream, so that the honest batches do not depend on the attack.
        self._generators = generator.spawn(len(trainers))
        self._momenta: dict[int, Tensor] = {}
        self._class_indexes: dict[int, _ClassIndex] = {}

    def compute_updates(
        self, model: FlatModel, learning_rate: float, trainer_ids: Sequence[int], client_count: int
    ) -> Tensor:
        """Train for one round from the global model, and return the updates, of shape (len(trainer_ids), d).

        The first `client_count` trainers are the round's clients. The model's buffers are replaced by the
        coordinate-wise median of theirs, and the median norm of their updates sets the scale of any noise.
        """
        updates, buffers = self._train_in_groups(model, learning_rate, trainer_ids)
        if self._training.noise:
            median_norm = float(updates[:client_count].norm(dim=1).median())
            self._add_noise(updates, trainer_ids, noise_norm=self._training.noise * median_norm)
        for name, values in buffers.items():
            model.buffers[name] = _median_over_clients(values[:client_count])
        return updates

    def _train_in_groups(
        self, model: FlatModel, learning_rate: float, trainer_ids: Sequence[int]
    ) -> tuple[Tensor, State]:
        """Return the trainers' updates and buffers. Those that take equally many steps are trained together."""
        groups: dict[int, list[int]] = {}
        for trainer_id in trainer_ids:
            groups.setdefault(self._step_count(trainer_id), []).append(trainer_id)

        group_updates = []
        group_buffers = []
        for steps, group in groups.items():
            if self._training.method == "momentum":
                updates, buffers = self._momentum_step(model, group)
            else:
                updates, buffers = self._local_steps(model, learning_rate, group, steps)
            group_updates.append(updates)
            group_buffers.append(buffers)
        if len(groups) == 1:
            return group_updates[0], group_buffers[0]

        # Put the rows back into the order of `trainer_ids`.
        row_by_id = {trainer_id: row for row, trainer_id in enumerate(chain(*groups.values()))}
        order = [row_by_id[trainer_id] for trainer_id in trainer_ids]
        all_updates = torch.cat(group_updates)[order]
        all_buffers = {}
        for name in group_buffers[0]:
            all_buffers[name] = torch.cat([buffers[name] for buffers in group_buffers])[order]
        return all_updates, all_buffers

    def _step_count(self, trainer_id: int) -> int:
        if not self._training.local_epochs:
            return self._training.local_steps
        examples = len(self._trainers[trainer_id].partition)
        steps_per_epoch = math.ceil(examples / self._training.batch_size)
        return self._training.local_epochs * steps_per_epoch

    def _momentum_step(self, model: FlatModel, trainer_ids: Sequence[int]) -> tuple[Tensor, State]:
        """Add one batch's gradient to each trainer's running average. Return those averages, and the buffers."""
        parameters, buffers = model.replicate(len(trainer_ids))
        inputs, labels = next(self._batches(trainer_ids, steps=1))
        gradients = as_rows(model.gradients(parameters, buffers, inputs, labels))

        zeros = torch.zeros_like(model.parameters)
        momenta = torch.stack([self._momenta.get(trainer_id, zeros) for trainer_id in trainer_ids])
        momenta.lerp_(gradients, 1 - self._training.momentum)
        for trainer_id, momentum in zip(trainer_ids, momenta, strict=True):
            self._momenta[trainer_id] = momentum.clone()
        return momenta, buffers

    def _local_steps(
        self, model: FlatModel, learning_rate: float, trainer_ids: Sequence[int], steps: int
    ) -> tuple[Tensor, State]:
        """Take steps of SGD or Adam, as in FedAvg. Return each trainer's change of the parameters, and the buffers."""
        parameters, buffers = model.replicate(len(trainer_ids))
        adam = None
        if self._training.optimizer == "adam":
            # Adam treats each coordinate separately, so one optimiser serves all the trainers.
            adam = torch.optim.Adam(parameters.values(), lr=learning_rate)

        for inputs, labels in self._batches(trainer_ids, steps):
            _take_step(parameters, model.gradients(parameters, buffers, inputs, labels), learning_rate, adam)

        changes = as_rows(parameters.values()).sub_(model.parameters)
        return changes, buffers

    def _add_noise(self, updates: Tensor, trainer_ids: Sequence[int], noise_norm: float) -> None:
        """Add Gaussian noise to the updates in place. Each one's noise has a norm of about `noise_norm`."""
        for update, trainer_id in zip(updates, trainer_ids, strict=True):
            if self._trainers[trainer_id].adds_noise:
                noise = self._generators[trainer_id].standard_normal(len(update), np.float32)
                update.add_(torch.from_numpy(noise), alpha=noise_norm / math.sqrt(len(update)))

    def _batches(self, trainer_ids: Sequence[int], steps: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each step's inputs, of shape (trainers, batch, ...), and its labels, of shape (trainers, batch)."""
        by_trainer = [self._draw_examples(trainer_id, steps) for trainer_id in trainer_ids]
        by_step = torch.from_numpy(np.stack(by_trainer, axis=1))
        for examples in by_step:
            inputs = self._data.train_inputs.index_select(0, examples.flatten()).unflatten(0, examples.shape)
            labels = self._data.train_labels[examples]
            for row, trainer_id in enumerate(trainer_ids):
                poisoner = self._trainers[trainer_id].poisoner
                if poisoner:
                    inputs[row], labels[row] = poisoner.poison(inputs[row], labels[row], self._classes)
            yield inputs, labels

    def _draw_examples(self, trainer_id: int, steps: int) -> np.ndarray:
        """Draw from a trainer's partition with replacement, and return indices of shape (steps, batch)."""
        partition = self._trainers[trainer_id].partition
        generator = self._generators[trainer_id]
        shape = (steps, self._training.batch_size)
        if not self._training.balanced:
            return partition[generator.integers(len(partition), size=shape)]

        # For a balanced batch, draw a class first, and then an example of that class.
        if trainer_id not in self._class_indexes:
            self._class_indexes[trainer_id] = self._index_by_class(partition)
        index = self._class_indexes[trainer_id]
        classes = generator.integers(len(index.counts), size=shape)
        offsets = generator.integers(index.counts[classes])
        return index.examples[index.starts[classes] + offsets]

    def _index_by_class(self, partition: np.ndarray) -> _ClassIndex:
        labels = self._data.train_labels.numpy()[partition]
        order = labels.argsort(kind="stable")
        _, starts, counts = np.unique(labels[order], return_index=True, return_counts=True)
        return _ClassIndex(partition[order], starts, counts)


def _take_step(
    parameters: State, gradients: Sequence[Tensor], learning_rate: float, adam: torch.optim.Adam | None
) -> None:
    """Update the parameters in place: with Adam if it is given, and otherwise with plain SGD."""
    if adam is None:
        for parameter, gradient in zip(parameters.values(), gradients, strict=True):
            parameter.sub_(gradient, alpha=learning_rate)
    else:
        for parameter, gradient in zip(parameters.values(), gradients, strict=True):
            parameter.grad = gradient
        adam.step()


def _median_over_clients(values: Tensor) -> Tensor:
    """Return the coordinate-wise median of a tensor of shape (clients, ...), over its first axis."""
    clients = len(values)
    equal_weights = torch.ones(clients, dtype=torch.float64)
    median = coordinate_median(values.reshape(clients, -1), equal_weights)
    return median.view(values.shape[1:])
