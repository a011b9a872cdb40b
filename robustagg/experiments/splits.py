"""Ways to divide a training set among the clients.

A split is called as `split(labels, clients, generator)`, with the training labels as a NumPy array, the number of
clients and a NumPy generator. It returns a list that holds the indices of each client's examples. It raises ValueError
if there are too few examples for every client to get one.

Example:
    >>> labels = np.arange(100) % 10
    >>> shares = LabelSorted()(labels, 5, np.random.default_rng(0))
    >>> np.unique(labels[shares[0]]).tolist()
    [0, 1]
"""

# An experiment's report quotes the first paragraph of each split's docstring, and the docstrings of its fields.

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from robustagg.errors import check_integer, check_number
from robustagg.experiments.settings import Settings

__all__ = ["IID", "Dirichlet", "LabelSorted", "Shifted", "Similarity", "Sites", "SoleHolders", "UnequalSizes"]


@dataclass(frozen=True)
class Similarity(Settings):
    """A share `gamma` of the examples is dealt at random, and the rest in order of label.

    Args:
        gamma: From 0, which is `LabelSorted`, to 1, which is `IID`.

    Raises:
        ValueError: If `gamma` is not a number from 0 to 1.
    """

    gamma: float = 0.5

    def _check_ranges(self) -> None:
        if not 0 <= self.gamma <= 1:
            raise ValueError(f"gamma must be between 0 and 1, got {self.gamma}")

    def __call__(self, labels: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        """Return the indices of each client's examples."""
        _check_enough_examples(labels, clients)
        shuffled = generator.permutation(len(labels))
        random_count = round(self.gamma * len(labels))
        random_examples = shuffled[:random_count]
        rest = shuffled[random_count:]
        sorted_examples = rest[np.argsort(labels[rest], kind="stable")]

        # `array_split` puts the larger parts first. One list is reversed so that no client is left with nothing.
        random_parts = np.array_split(random_examples, clients)[::-1]
        sorted_parts = np.array_split(sorted_examples, clients)
        return [np.concatenate(parts) for parts in zip(random_parts, sorted_parts, strict=True)]


@dataclass(frozen=True)
class IID(Settings):
    """The examples are dealt at random, so all clients are alike."""

    def __call__(self, labels: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        """Return the indices of each client's examples."""
        return Similarity(gamma=1.0)(labels, clients, generator)


@dataclass(frozen=True)
class LabelSorted(Settings):
    """The examples are dealt in order of label, so each client holds only a class or two."""

    def __call__(self, labels: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        """Return the indices of each client's examples."""
        return Similarity(gamma=0.0)(labels, clients, generator)


@dataclass(frozen=True)
class Dirichlet(Settings):
    """Each class is shared out in Dirichlet proportions: the smaller `alpha` is, the fewer classes a client holds.

    A client that would get nothing takes one example from the largest, so every client has at least one.

    Args:
        alpha: The concentration of the Dirichlet distribution. At 0.1 a client holds mostly one to three classes of
            ten, and at 100 all clients hold nearly the same mix.

    Raises:
        ValueError: If `alpha` is not a finite number above 0.
    """

    alpha: float = 1.0

    def _check_ranges(self) -> None:
        check_number("alpha", self.alpha, positive=True)

    def __call__(self, labels: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        """Return the indices of each client's examples."""
        _check_enough_examples(labels, clients)
        owners = np.empty(len(labels), dtype=int)  # Each example's client.
        for label in np.unique(labels):
            examples = generator.permutation(np.flatnonzero(labels == label))
            proportions = generator.dirichlet(np.full(clients, self.alpha))
            boundaries = np.round(proportions.cumsum()[:-1] * len(examples))
            owners[examples] = np.searchsorted(boundaries, np.arange(len(examples)), side="right")

        for empty_client in np.setdiff1d(np.arange(clients), owners):
            largest_client = np.bincount(owners).argmax()
            example = generator.choice(np.flatnonzero(owners == largest_client))
            owners[example] = empty_client
        return [np.flatnonzero(owners == client) for client in range(clients)]


@dataclass(frozen=True)
class UnequalSizes(Settings):
    """The examples are dealt at random, in log-normal amounts: the larger `sigma` is, the more the sizes differ.

    Args:
        sigma: The standard deviation of the sizes' logarithms. Every client gets at least one example.

    Raises:
        ValueError: If `sigma` is negative or not a finite number.
    """

    sigma: float = 1.0

    def _check_ranges(self) -> None:
        check_number("sigma", self.sigma)

    def __call__(self, labels: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        """Return the indices of each client's examples."""
        _check_enough_examples(labels, clients)
        log_sizes = self.sigma * generator.normal(size=clients)
        relative_sizes = np.exp(log_sizes - log_sizes.max())
        cumulative_shares = relative_sizes.cumsum() / relative_sizes.sum()

        # Each client gets one example, and its share of those that are then left.
        spare_count = len(labels) - clients
        ends = np.round(cumulative_shares * spare_count).astype(int) + np.arange(1, clients + 1)
        return np.split(generator.permutation(len(labels)), ends[:-1])


@dataclass(frozen=True)
class Minority(Settings):
    """A base for splits in which the first `clients` clients are honest, but unlike the rest."""

    clients: int = 2
    alpha: float | None = None
    """Deal the examples as `Dirichlet` does. By default they are dealt at random."""

    def _check_ranges(self) -> None:
        check_integer("clients", self.clients, 1)
        self._base_split()  # Building it checks alpha.

    def _base_split(self) -> IID | Dirichlet:
        if self.alpha is None:
            return IID()
        return Dirichlet(self.alpha)

    def _check_leaves_other_clients(self, clients: int) -> None:
        if self.clients >= clients:
            raise ValueError(f"a minority's clients must be fewer than the {clients} honest ones, got {self.clients}")


@dataclass(frozen=True)
class Shifted(Minority):
    """A few honest clients see their inputs changed, as by another scanner: turned, negated, or rescaled.

    Args:
        clients: How many clients, counted from the first, see changed inputs. Their test set is changed too.
        alpha: Divide the examples as `Dirichlet(alpha)` does. By default they are divided as by `IID`.
        change: "turned" rotates square images by 90 degrees, "negated" flips the inputs' sign, and "rescaled" gives
            each feature a fixed random scale and offset.

    Raises:
        ValueError: If a setting has the wrong type, `clients` is below 1, or `alpha` is not above 0.
    """

    change: Literal["turned", "negated", "rescaled"] = "rescaled"

    def __call__(self, labels: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        """Return the indices of each client's examples."""
        self._check_leaves_other_clients(clients)
        base_split = self._base_split()
        return base_split(labels, clients, generator)

    def apply(self, inputs: Tensor) -> Tensor:
        """Return a batch of inputs, of shape (examples, ...), as the minority sees it."""
        if self.change == "negated":
            return -inputs
        if self.change == "rescaled":
            # The seed is fixed so that every batch is changed in the same way.
            generator = torch.Generator().manual_seed(0)
            offset, log_variance = torch.randn(2, *inputs.shape[1:], generator=generator).to(inputs)
            return inputs * (log_variance / 2).exp() + offset
        if inputs.ndim < 3 or inputs.shape[-1] != inputs.shape[-2]:
            raise ValueError(f'change "turned" needs square images, got {tuple(inputs.shape[1:])}; use "rescaled"')
        return inputs.rot90(1, dims=(-2, -1))


@dataclass(frozen=True)
class SoleHolders(Minority):
    """A few honest clients alone hold the last `classes` classes, and the rest hold the others.

    Args:
        clients: How many clients, counted from the first, hold the rare classes.
        alpha: Divide each group's examples as `Dirichlet(alpha)` does. By default they are divided as by `IID`.
        classes: How many classes are rare. It must be fewer than the data has.

    Raises:
        ValueError: If a setting has the wrong type, `clients` or `classes` is below 1, or `alpha` is not above 0.
    """

    classes: int = 2

    def _check_ranges(self) -> None:
        super()._check_ranges()
        check_integer("classes", self.classes, 1)

    def __call__(self, labels: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        """Return the indices of each client's examples."""
        self._check_leaves_other_clients(clients)
        all_classes = np.unique(labels)
        if self.classes >= len(all_classes):
            raise ValueError(f"classes must be fewer than the data's {len(all_classes)}, got {self.classes}")
        is_rare = labels >= all_classes[-self.classes]
        minority_shares = self._divide(np.flatnonzero(is_rare), labels, self.clients, generator)
        majority_shares = self._divide(np.flatnonzero(~is_rare), labels, clients - self.clients, generator)
        return minority_shares + majority_shares

    def _divide(
        self, examples: np.ndarray, labels: np.ndarray, clients: int, generator: np.random.Generator
    ) -> list[np.ndarray]:
        """Divide some of the examples among some of the clients, and return indices into the whole training set."""
        base_split = self._base_split()
        shares = base_split(labels[examples], clients, generator)
        return [examples[share] for share in shares]


@dataclass(frozen=True)
class Sites(Settings):
    """Each client is one site of the table, and keeps that site's rows.

    This needs a table that was loaded with `site`, and is the default split for such a table.
    """

    def __call__(self, sites: np.ndarray, clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        """Return the indices of each client's examples. This split is given the examples' sites, not their labels."""
        return [np.flatnonzero(sites == site) for site in range(clients)]


def _check_enough_examples(labels: np.ndarray, clients: int) -> None:
    if len(labels) < clients:
        raise ValueError(f"clients must be at most the number of training examples, {len(labels)}, got {clients}")
