"""The honest clients of a run: which training examples each one holds, and how well a model serves each of them.

A client's *partition* is an array of indices into the training set.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustagg.experiments.data.dataset import Dataset, SitedDataset
from robustagg.experiments.splits import Minority, Shifted, Sites


def partition_data(split: Any, data: Dataset, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
    """Partition the training set among `clients` clients with `split`, and return each one's partition."""
    if not isinstance(split, Sites):
        return split(data.train_labels.numpy(), clients, generator)
    if not isinstance(data, SitedDataset):
        raise ValueError('the split "sites" needs a table with a column of sites: data = { path = ..., site = ... }')
    return split(data.train_sites.numpy(), clients, generator)


class Population:
    """The honest clients' data. If the split has a minority, its clients are the first ones.

    Attributes:
        split: The function that partitioned the training set.
        data: The data set. Under a `Shifted` split, the minority's changed examples are appended to its training set.
        partitions: Each honest client's indices into the training set of `data`.
    """

    def __init__(self, split: Any, data: Dataset, clients: int, generator: np.random.Generator) -> None:
        self.split = split
        self.data = data
        self.partitions = partition_data(split, data, clients, generator)
        self._minority_size = 0
        if isinstance(split, Minority):
            self._minority_size = split.clients
        if isinstance(split, Shifted):
            self._shift_minority(split)

    def take_for_server(self, count: int, with_minority: bool, generator: np.random.Generator) -> np.ndarray:
        """Remove `count` random examples from the partitions, and return their indices.

        Every client keeps at least one example. The minority gives up examples only if `with_minority` is true.
        """
        donors = self.partitions
        if not with_minority:
            donors = self._majority_partitions()
        spare = np.concatenate([partition[1:] for partition in donors])
        if count > len(spare):
            raise ValueError(f"reference must be at most the {len(spare)} examples that the clients can spare")
        taken = generator.choice(spare, count, replace=False)
        self.partitions = [partition[~np.isin(partition, taken)] for partition in self.partitions]
        return taken

    def accuracies(self, predict: Callable[[Tensor], Tensor]) -> dict[str, float]:
        """Return the test accuracy of `predict` by site, by minority and majority, or else by client.

        A table's sites have test examples of their own. Any other client or group is scored on the common test set,
        weighted to its own mix of classes.
        """
        correct = predict(self.data.test_inputs) == self.data.test_labels
        if isinstance(self.split, Sites) and isinstance(self.data, SitedDataset):
            return self._accuracy_by_site(self.data, correct)
        if not self._minority_size:
            return self._accuracy_by_client(correct)

        minority_correct = correct
        if isinstance(self.split, Shifted):
            shifted_inputs = self.split.apply(self.data.test_inputs)
            minority_correct = predict(shifted_inputs) == self.data.test_labels
        return {
            "minority": self._weighted_accuracy(minority_correct, self._minority_partitions()),
            "majority": self._weighted_accuracy(correct, self._majority_partitions()),
        }

    def _minority_partitions(self) -> list[np.ndarray]:
        return self.partitions[: self._minority_size]

    def _majority_partitions(self) -> list[np.ndarray]:
        return self.partitions[self._minority_size :]

    def _shift_minority(self, split: Shifted) -> None:
        """Give the minority changed copies of its examples. The originals stay, so attackers see the usual ones."""
        data = self.data
        partitions = self._minority_partitions()
        originals = np.concatenate(partitions)

        inputs = torch.cat([data.train_inputs, split.apply(data.train_inputs[originals])])
        labels = torch.cat([data.train_labels, data.train_labels[originals]])
        self.data = replace(data, train_inputs=inputs, train_labels=labels)

        copies = len(data.train_labels) + np.arange(len(originals))
        ends = np.cumsum([len(partition) for partition in partitions])
        self.partitions[: self._minority_size] = np.split(copies, ends[:-1])

    def _accuracy_by_site(self, data: SitedDataset, correct: Tensor) -> dict[str, float]:
        """Return the accuracy of each honest site that has test examples."""
        honest_sites = data.site_names[: len(self.partitions)]
        accuracies = {}
        for site, name in enumerate(honest_sites):
            site_correct = correct[data.test_sites == site]
            if len(site_correct):
                accuracies[name] = float(site_correct.double().mean())
        return accuracies

    def _accuracy_by_client(self, correct: Tensor) -> dict[str, float]:
        accuracies = {}
        for client, partition in enumerate(self.partitions):
            accuracies[f"client {client}"] = self._weighted_accuracy(correct, [partition])
        return accuracies

    def _weighted_accuracy(self, correct: Tensor, partitions: list[np.ndarray]) -> float:
        """Return the test accuracy, with each class weighted by its frequency in the partitions.

        If the test set has none of their classes, this is the plain accuracy.
        """
        classes = self.data.classes
        train_counts = self.data.train_labels[np.concatenate(partitions)].bincount(minlength=classes)
        test_counts = self.data.test_labels.bincount(minlength=classes)
        class_weights = train_counts.double() / test_counts
        example_weights = class_weights[self.data.test_labels]
        if not example_weights.any():
            return float(correct.double().mean())
        return float(example_weights @ correct.double() / example_weights.sum())
