"""The federations: who holds which data, and how they train."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.random import Generator

from benchmarks.accuracy import data
from benchmarks.accuracy.models import CNN, MLP, Linear, MatrixFactorisation, Model

_RARE_CLASSES = (2, 8)


@dataclass(frozen=True)
class Federation:
    """A training task. A minority comes first among the clients, and the faulty ones come last."""

    inputs: np.ndarray
    targets: np.ndarray
    shards: list[np.ndarray]
    model: Model
    n_faulty: int
    rounds: int = 80
    local_steps: int = 6
    learning_rate: float = 0.15
    optimizer: Literal["sgd", "adam", "momentum", "feddyn"] = "sgd"
    n_minority: int = 0
    """If there is a minority, the score is measured on its data alone."""
    minority_joins: int = 0
    """The number of rounds that pass before the minority takes part."""
    pretrained: bool = False
    """Whether those rounds are a pretraining by the honest clients, which the aggregation rule does not see."""
    n_sampled: int | None = None
    """How many clients take part in each round. By default all do."""
    noise: float = 0.0
    """The length of the Gaussian noise that every client adds, in typical update lengths."""
    by_epoch: bool = False
    """Whether a client goes through its rows in a shuffled order, and not by drawing them with replacement."""
    weighted: bool = False
    """Whether a client's weight, and its number of local steps, grow with its number of rows."""

    @property
    def classifies(self) -> bool:
        return self.targets.ndim == 1


def images(
    load: Callable[[], data.Dataset], n_clients: int, n_faulty: int, alpha: float, rng: Generator, **training: Any
) -> Federation:
    """Classify images, where each client has its own mix of the classes."""
    inputs, labels = load()
    shards = data.dirichlet_shards(labels, n_clients, alpha, rng)
    return Federation(inputs, labels, shards, MLP(inputs.shape[1], 24, 10), n_faulty, **training)


def changed_images(
    change: Callable[[np.ndarray], np.ndarray], n_minority: int, base: Callable[[Generator], Federation], rng: Generator
) -> Federation:
    """Let the first clients of another federation see changed images."""
    federation = base(rng)
    inputs = federation.inputs.copy()
    rows = np.concatenate(federation.shards[:n_minority])
    inputs[rows] = change(inputs[rows])
    return replace(federation, inputs=inputs, n_minority=n_minority)


def turn(flat_images: np.ndarray) -> np.ndarray:
    side = int(flat_images.shape[1] ** 0.5)
    return np.rot90(flat_images.reshape(-1, side, side), axes=(1, 2)).reshape(flat_images.shape)


def sole_holders(n_minority: int, base: Callable[[Generator], Federation], rng: Generator) -> Federation:
    """Give two classes to the first clients of another federation, and the other classes to the rest."""
    federation = base(rng)
    is_rare = np.isin(federation.targets, _RARE_CLASSES)
    shards = np.array_split(rng.permutation(np.flatnonzero(is_rare)), n_minority)
    shards += np.array_split(rng.permutation(np.flatnonzero(~is_rare)), len(federation.shards) - n_minority)
    return replace(federation, shards=shards, n_minority=n_minority)


def hospitals(rng: Generator) -> Federation:
    """Six sites train for whole epochs on pixels that are not centred. One site's images are turned."""
    base = partial(images, data.digits, 6, 1, 100, rounds=30, local_steps=22, by_epoch=True)
    federation = changed_images(turn, 1, base, rng)
    return replace(federation, inputs=(federation.inputs + 0.6) / 2)


def three_classes_each(rng: Generator) -> Federation:
    """Sort the rows by class, cut them into pieces, and give each client three (McMahan et al., 2017)."""
    federation = images(data.mnist, 20, 4, 1, rng)
    pieces = np.array_split(np.argsort(federation.targets, kind="stable"), 60)
    hands = rng.permutation(60).reshape(20, 3)
    return replace(federation, shards=[np.concatenate([pieces[index] for index in hand]) for hand in hands])


def autoencoder(rng: Generator) -> Federation:
    federation = images(data.digits, 10, 2, 0.3, rng, learning_rate=2.0)
    return replace(federation, targets=federation.inputs, model=MLP(64, 16, 64))


def small_cnn(rng: Generator) -> Federation:
    return replace(images(data.mnist, 9, 2, 0.3, rng, rounds=50, local_steps=4), model=CNN(8, 12, 10))


def unequal_sizes(rng: Generator) -> Federation:
    """The largest site has fifteen times the rows of the smallest. The two faulty ones hold a fifth of them."""
    federation = images(data.fashion, 10, 2, 0.5, rng, rounds=50, local_steps=12, weighted=True)
    sizes = (1200, 80, 800, 120, 160, 240, 320, 100, 400, 400)
    shards = [rng.permutation(shard)[:size] for shard, size in zip(federation.shards, sizes, strict=True)]
    return replace(federation, shards=shards)


def table(name: str, n_clients: int, n_faulty: int, column: int | None, rng: Generator, hidden: int = 0) -> Federation:
    """Divide one of scikit-learn's tables by the values in one column, or else by the targets."""
    inputs, targets = data.table(name)
    key = targets.astype(float) if column is None else inputs[:, column]
    n_outputs = targets.max() + 1 if targets.ndim == 1 else 1
    model = MLP(inputs.shape[1], hidden, n_outputs) if hidden else Linear(inputs.shape[1], n_outputs)
    shards = data.sorted_shards(key, n_clients, rng)
    return Federation(inputs, targets, shards, model, n_faulty, rounds=40, local_steps=5, learning_rate=0.04)


def friedman(rng: Generator) -> Federation:
    """Fit the first test function of Friedman (1991). Each site sees one range of the most important input."""
    x = rng.uniform(size=(2400, 6))
    values = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    targets = data.standardised(values + rng.normal(size=len(x)))[:, None]
    shards = data.sorted_shards(x[:, 3], 8, rng)
    return Federation(data.standardised(x), targets, shards, MLP(6, 24, 1), 2, rounds=60, learning_rate=0.08)


def forecast(rng: Generator) -> Federation:
    """Each site's series has a period of its own, so the sites' aims truly conflict."""
    time = np.arange(400)
    series = []
    for _ in range(9):
        wave = np.sin(time * 6.28 / rng.uniform(6, 30)) * rng.uniform(0.5, 1.5)
        series.append(wave + 0.2 * rng.normal(size=len(time)) + 0.3 * rng.normal())
    inputs, targets = data.lagged(series, 12)
    shards = np.array_split(np.arange(len(inputs)), 9)
    return Federation(inputs, targets, shards, MLP(12, 24, 1), 2, rounds=50, local_steps=5, learning_rate=0.04)


def one_large_site(rng: Generator) -> Federation:
    """Forecast demand, where one site's values are three times as large as the others'."""
    time = np.arange(300)
    series = []
    for size in (1.7, *rng.uniform(0.4, 0.7, 7)):
        wave = np.sin(time / 4 + rng.uniform(0, 6))
        series.append(size * (1 + 0.5 * wave + 0.05 * rng.normal(size=len(time))))
    inputs, targets = data.lagged(series, 6)
    shards = np.array_split(np.arange(len(inputs)), 8)
    return Federation(inputs, targets, shards, MLP(6, 12, 1), 1, rounds=40, local_steps=5, learning_rate=0.04)


def recommender(rng: Generator) -> Federation:
    """Each site holds the ratings of a few users, and so changes only a few rows of the model."""
    site_of_user = np.repeat(np.arange(9), (2, 8, 3, 6, 2, 4, 3, 4, 4))
    n_users = len(site_of_user)
    n_items = 40
    ratings = rng.normal(0.5, 0.6, (n_users, 3)) @ rng.normal(size=(3, n_items))
    users, items = np.nonzero(rng.uniform(size=ratings.shape) < 0.8)
    inputs = np.hstack([np.eye(n_users)[users], np.eye(n_items)[items]]).astype(np.float32)
    targets = (ratings[users, items] / ratings.std()).astype(np.float32)[:, None]
    shards = [np.flatnonzero(site_of_user[users] == site) for site in range(9)]
    return Federation(inputs, targets, shards, MatrixFactorisation(n_users, n_items, 4), 2, learning_rate=1.0)


Catalogue = dict[str, Callable[[Generator], Federation]]
_MOMENTUM = {"optimizer": "momentum", "local_steps": 1, "learning_rate": 0.4, "rounds": 200}

BASIC: Catalogue = {
    "alike": partial(images, data.fashion, 12, 3, 3),
    "skewed": partial(images, data.fashion, 17, 4, 0.1),
    "digits": partial(images, data.digits, 10, 3, 0.2),
    "five": partial(images, data.mnist, 5, 1, 0.3),
    "shards": three_classes_each,
    "adam": partial(images, data.mnist, 10, 2, 0.5, optimizer="adam", learning_rate=0.004, rounds=50),
    "onestep": partial(images, data.fashion, 12, 3, 0.5, local_steps=1, learning_rate=0.3, rounds=200),
    "sampled": partial(images, data.mnist, 50, 10, 0.3, n_sampled=10, rounds=120),
    "private": partial(images, data.fashion, 15, 3, 0.3, noise=2.0),
    "cancer": partial(table, "breast_cancer", 7, 2, 0),
    "diabetes": partial(table, "diabetes", 7, 2, 2),
    "wine": partial(table, "wine", 5, 1, None, hidden=16),
    "coder": autoencoder,
    "forecast": forecast,
    "turned": partial(changed_images, turn, 2, partial(images, data.fashion, 16, 3, 3)),
    "negative": partial(changed_images, np.negative, 1, partial(images, data.mnist, 7, 1, 3)),
    "rare": partial(sole_holders, 2, partial(images, data.fashion, 14, 3, 3)),
    "sole": partial(sole_holders, 1, partial(images, data.mnist, 6, 1, 3)),
    "hospitals": hospitals,
    "large": one_large_site,
    "feddyn": partial(
        images, data.digits, 10, 2, 0.2, optimizer="feddyn", learning_rate=0.06, local_steps=8, rounds=50
    ),
}
"""Images, tables, forecasts and minorities, under common ways of training."""

HARDER: Catalogue = {
    "momenta": partial(images, data.fashion, 12, 3, 0.2, **_MOMENTUM),
    "sole-momenta": partial(sole_holders, 1, partial(images, data.mnist, 6, 1, 3, **_MOMENTUM)),
    "weighted": unequal_sizes,
    "late": partial(sole_holders, 2, partial(images, data.mnist, 10, 2, 3, minority_joins=40)),
    "pretrained": partial(sole_holders, 2, partial(images, data.mnist, 10, 2, 3, minority_joins=40, pretrained=True)),
    "recommender": recommender,
    "short": partial(images, data.mnist, 8, 2, 1, optimizer="adam", learning_rate=0.01, local_steps=3, rounds=15),
    "long": partial(images, data.mnist, 8, 2, 0.2, local_steps=2, rounds=500),
}
"""Federations that strain what reputation assumes about a client's updates."""

HELD_OUT: Catalogue = {
    "cnn": small_cnn,
    "friedman": friedman,
    "iris": partial(table, "iris", 5, 1, 2, hidden=12),
    "sampled-turned": partial(changed_images, turn, 4, partial(images, data.digits, 20, 4, 3, n_sampled=10)),
}
"""Federations that show how a rule does on tasks that it was not fitted to. Never tune on these."""

GROUPS = {"basic": BASIC, "harder": HARDER, "held-out": HELD_OUT}
FEDERATIONS = BASIC | HARDER | HELD_OUT
