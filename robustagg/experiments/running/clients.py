"""The clients of a run: their data, their batches, and what they compute in a round."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.experiments.attacks.base import Attack
from robustagg.experiments.data import Dataset
from robustagg.experiments.grid.definition import Training
from robustagg.experiments.running.model import FlatModel, as_rows
from robustagg.solver.cloud import coordinate_median


class Trainer(NamedTuple):
    """An honest client, an attacker's honest or poisoned side, or a server with data of its own."""

    share: np.ndarray
    poisoner: Attack | None = None


class Trainers:
    """Only those that are asked for an update cost time or memory."""

    def __init__(
        self, data: Dataset, trainers: Sequence[Trainer], training: Training, generator: np.random.Generator
    ) -> None:
        self._data, self._trainers, self._training, self._classes = data, trainers, training, data.classes
        # A stream each, so that the honest batches do not depend on the attack.
        self._generators = generator.spawn(len(trainers))
        self._momenta: dict[int, Tensor] = {}
        self._by_class: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def updates(self, model: FlatModel, rate: float, chosen: Sequence[int], clients: int) -> Tensor:
        """A row for each of the chosen. The model's buffers become the first `clients` rows' median."""
        parameters, buffers = model.copies(len(chosen))
        if self._training.method == "momentum":
            gradients = as_rows(model.gradients(parameters, buffers, *next(self._batches(chosen, 1))))
            zeros = torch.zeros_like(model.parameters)
            updates = torch.stack([self._momenta.get(trainer, zeros) for trainer in chosen])
            updates.lerp_(gradients, 1 - self._training.momentum)
            self._momenta.update(zip(chosen, map(torch.clone, updates), strict=True))
        else:
            for batch in self._batches(chosen, self._training.local_steps):
                steps = model.gradients(parameters, buffers, *batch)
                for parameter, gradient in zip(parameters.values(), steps, strict=True):
                    parameter.sub_(gradient, alpha=rate)
            updates = as_rows(parameters.values()).sub_(model.parameters)
        weights = torch.ones(clients, dtype=torch.float64)
        for name, values in buffers.items():
            model.buffers[name] = coordinate_median(values[:clients].reshape(clients, -1), weights).view(
                values.shape[1:]
            )
        return updates

    def _batches(self, chosen: Sequence[int], steps: int) -> Iterator[tuple[Tensor, Tensor]]:
        for indices in torch.from_numpy(np.stack([self._draw(trainer, steps) for trainer in chosen], axis=1)):
            inputs = self._data.train_inputs.index_select(0, indices.flatten()).unflatten(0, indices.shape)
            labels = self._data.train_labels[indices]
            for row, trainer in enumerate(chosen):
                if poisoner := self._trainers[trainer].poisoner:
                    inputs[row], labels[row] = poisoner.poison(inputs[row], labels[row], self._classes)
            yield inputs, labels

    def _draw(self, trainer: int, steps: int) -> np.ndarray:
        share, generator = self._trainers[trainer].share, self._generators[trainer]
        size = (steps, self._training.batch_size)
        if not self._training.balanced:
            return share[generator.integers(len(share), size=size)]
        if trainer not in self._by_class:
            labels = self._data.train_labels.numpy()[share]
            order = labels.argsort(kind="stable")
            _, starts, counts = np.unique(labels[order], return_index=True, return_counts=True)
            self._by_class[trainer] = share[order], starts, counts
        ordered, starts, counts = self._by_class[trainer]
        classes = generator.integers(len(counts), size=size)
        return ordered[starts[classes] + generator.integers(counts[classes])]
