"""Ways to deal a training set to the clients. A split maps (labels, clients, generator) to one index array each."""

from dataclasses import dataclass

import numpy as np

from robustagg.errors import check_number
from robustagg.experiments.settings import Settings

__all__ = ["IID", "Dirichlet", "LabelSorted", "Similarity"]


@dataclass(frozen=True)
class Similarity(Settings):
    """A share `gamma` of the examples is dealt at random, and the rest in order of label."""

    gamma: float = 0.5

    def _check_ranges(self) -> None:
        if not 0 <= self.gamma <= 1:
            raise ValueError(f"gamma must be between 0 and 1, got {self.gamma}")

    def __call__(self, labels: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        _check_enough(labels, clients)
        dealt, rest = np.split(generator.permutation(len(labels)), [round(self.gamma * len(labels))])
        rest = rest[np.argsort(labels[rest], kind="stable")]
        # The larger parts of one meet the smaller parts of the other, so that no client is left with nothing.
        parts = zip(np.array_split(dealt, clients)[::-1], np.array_split(rest, clients), strict=True)
        return [np.concatenate(pair) for pair in parts]


@dataclass(frozen=True)
class IID(Settings):
    def __call__(self, labels: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        return Similarity(1.0)(labels, clients, generator)


@dataclass(frozen=True)
class LabelSorted(Settings):
    def __call__(self, labels: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        return Similarity(0.0)(labels, clients, generator)


@dataclass(frozen=True)
class Dirichlet(Settings):
    """Each class is shared out in proportions drawn from Dir(alpha).

    A client that would get nothing takes one example from the largest, so the partition is always full.
    """

    alpha: float = 1.0

    def _check_ranges(self) -> None:
        check_number("alpha", self.alpha, positive=True)

    def __call__(self, labels: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        _check_enough(labels, clients)
        owners = np.empty(len(labels), dtype=int)
        for label in np.unique(labels):
            members = generator.permutation(np.flatnonzero(labels == label))
            ends = np.round(generator.dirichlet(np.full(clients, self.alpha)).cumsum()[:-1] * len(members))
            owners[members] = np.searchsorted(ends, np.arange(len(members)), side="right")
        for empty in np.setdiff1d(np.arange(clients), owners):
            owners[generator.choice(np.flatnonzero(owners == np.bincount(owners).argmax()))] = empty
        return [np.flatnonzero(owners == client) for client in range(clients)]


def _check_enough(labels: np.ndarray, clients: int) -> None:
    if len(labels) < clients:
        raise ValueError(f"clients must be at most the number of training examples, {len(labels)}, got {clients}")
