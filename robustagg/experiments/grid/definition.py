"""Define an experiment: the settings that all its runs share, and the axes whose combinations are its runs.

A user writes a `Grid`. An `Experiment` is that grid once it has been checked, and a `RunSpec` names one of its runs.
"""

import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import nn

from robustagg.errors import check_integer, check_number, list_some, quote
from robustagg.experiments.attacks import Absent, Backdoor
from robustagg.experiments.data import Dataset, SitedDataset, load_data
from robustagg.experiments.grid.models import check_model, find_model
from robustagg.experiments.rules import Mean
from robustagg.experiments.rules.base import Rule
from robustagg.experiments.running.population import partition_data
from robustagg.experiments.settings import ADDED, NO_ATTACK, GridWarning, Settings, label_of
from robustagg.experiments.splits import IID, Shifted, Sites

Axis = Sequence[Any] | Mapping[str, Any]
"""Rules, attacks or splits: a list of them, or a dictionary of them by label."""


@dataclass(frozen=True)
class Training(Settings):
    """How every run of a grid trains.

    Args:
        method: What the clients send. With "momentum" it is a running average of their gradients. With "local" it is
            the change that `local_steps` steps make to the model, as in FedAvg.
        rounds: The number of rounds.
        batch_size: The number of examples in a client's batch. They are drawn with replacement.
        learning_rate: The step size.
        decay: The learning rate is multiplied by this for the last quarter of the rounds.
        momentum: The weight of the past in the running average, at least 0 and below 1.
        local_steps: The number of steps that a client takes in each round, with the method "local".
        evaluations: How often the model is tested, which is the number of points on each curve.
        balanced: Whether each client draws each of its classes equally often.
        local_epochs: In place of `local_steps`, take as many steps as this many passes over the client's share would.
        optimizer: The optimizer for the local steps. Adam starts afresh in every round.
        noise: Each client adds Gaussian noise whose norm is this many times the median norm of the round's updates.
        weighted: Whether the rules that can, such as the mean and this package's own, weigh each client by its number
            of examples.

    Raises:
        ValueError: If a setting has the wrong type or is out of range, or if `local_epochs` or `optimizer` is set
            without the method "local".

    Example:
        >>> training = Training(method="local", rounds=40, local_epochs=1)
    """

    method: Literal["momentum", "local"] = "momentum"
    rounds: int = 100
    batch_size: int = 25
    learning_rate: float = 0.1
    decay: float = 0.3
    momentum: float = 0.9
    local_steps: int = 5
    evaluations: int = 20
    balanced: bool = field(default=False, metadata=ADDED)
    local_epochs: int | None = field(default=None, metadata=ADDED)
    optimizer: Literal["sgd", "adam"] = field(default="sgd", metadata=ADDED)
    noise: float = field(default=0.0, metadata=ADDED)
    weighted: bool = field(default=False, metadata=ADDED)

    def _check_ranges(self) -> None:
        for name in ("rounds", "batch_size", "local_steps", "evaluations"):
            check_integer(name, getattr(self, name), 1)
        for name in ("learning_rate", "decay"):
            check_number(name, getattr(self, name), positive=True)
        check_number("noise", self.noise)
        if self.local_epochs is not None:
            check_integer("local_epochs", self.local_epochs, 1)
        has_local_settings = self.local_epochs is not None or self.optimizer != "sgd"
        if has_local_settings and self.method != "local":
            raise ValueError('local_epochs and optimizer are for local steps; set method = "local"')
        if not 0 <= self.momentum < 1:
            raise ValueError(f"momentum must be at least 0 and below 1, got {self.momentum}")


class RunSpec(NamedTuple):
    """One run of a grid: the labels of its split, rule and attack, its number of faulty clients, and its seed."""

    split: str
    faulty: int
    rule: str
    attack: str
    seed: int


@dataclass(kw_only=True, eq=False)
class Grid:
    """An experiment in which every combination of `rules`, `attacks`, `faulty`, `splits` and `seeds` is one run.

    `rules`, `attacks` and `splits` are each a list, or a dictionary whose keys are labels of your choice. Below, n is
    the number of clients in a round, f the number of faulty ones, and d the number of the model's parameters. A grid
    is checked when `run_experiment` is given it, and not before.

    Args:
        rules: Instances from `rules`, or functions of the (n, d) updates and f. Each run gets its own copy, so a rule
            may keep state.
        attacks: Instances of `Attack`, functions of the (n − f, d) honest updates and f, or None for no attacker.
        splits: Instances from `splits`, or functions of the labels, the number of clients and a NumPy generator. For a
            table with sites, the default is one client for each site.
        clients: The number of clients, including the faulty ones.
        faulty: The numbers of faulty clients to try. Each must be less than half of `clients`.
        seeds: The random seeds to try.
        data: A `Dataset`, a source for `load_data`, or a dictionary of that function's options with the source under
            the key "path".
        model: "mlp", "cnn", a function of one example's shape and the number of classes that returns a module, or the
            name of such a function as "module:function".
        training: How every run trains.
        sampled: How many clients are drawn for each round. By default all take part.

    Example:
        >>> from robustagg.experiments import attacks, rules
        >>> grid = Grid(
        ...     rules=[rules.Mean(), rules.GeometricMedian()],
        ...     attacks=[None, attacks.SignFlip()],
        ...     training=Training(rounds=20),
        ... )
    """

    rules: Axis
    attacks: Axis = (None,)
    splits: Axis = (IID(),)
    clients: int = 10
    faulty: Sequence[int] = (3,)
    seeds: Sequence[int] = (0,)
    data: Dataset | str | Path | Mapping[str, Any] = "digits"
    model: str | Callable[[tuple[int, ...], int], nn.Module] = "mlp"
    training: Training = field(default_factory=Training)
    sampled: int | None = None


class Experiment:
    """A grid that has been checked, with its data loaded and its axes labelled.

    Attributes:
        data: The loaded data set.
        clients: The number of clients, including the faulty ones.
        sampled: How many clients take part in each round.
        training: How every run trains.
        rules: The rules, by label.
        attacks: The attacks, by label.
        splits: The splits, by label.
        faulty: The numbers of faulty clients to try.
        seeds: The seeds to try.
        model: The function that builds the model.

    Raises:
        ValueError: If a setting is out of range, or the settings do not suit each other or the data.
        TypeError: If a setting has the wrong type.
    """

    def __init__(self, grid: Grid) -> None:
        check_integer("clients", grid.clients, 1)
        self.data = _load_dataset(grid.data)
        if isinstance(self.data, SitedDataset):
            grid = _adapt_to_sites(grid, len(self.data.site_names))
        self.clients = grid.clients
        self.training = grid.training

        self.rules = _label_axis("rules", grid.rules)
        self.attacks = _label_axis("attacks", grid.attacks)
        self.splits = _label_axis("splits", grid.splits)
        self.faulty = _distinct_integers("faulty", grid.faulty)
        self.seeds = _distinct_integers("seeds", grid.seeds)

        _check_honest_majority(max(self.faulty), self.clients)
        self.sampled = _clients_per_round(grid.sampled, self.clients)
        _warn_if_seeds_is_a_count(grid.seeds)
        self._check_rules()
        self.model = grid.model if callable(grid.model) else find_model(grid.model, Path())

        # Find now what would otherwise fail an hour into the experiment.
        self._check_splits()
        self._check_attacks()
        self._check_model()

    def run_specs(self) -> list[RunSpec]:
        """Return every run of the grid. The seed varies slowest, and the attack fastest."""
        combinations = itertools.product(self.seeds, self.splits, self.faulty, self.rules, self.attacks)
        return [RunSpec(split, faulty, rule, attack, seed) for seed, split, faulty, rule, attack in combinations]

    def expected_faulty(self, faulty: int) -> int:
        """Return the f that rules are told, when `faulty` of all the clients are faulty.

        It is the expected number of them in a round's sample, rounded up, but less than half of the sample.
        """
        expected = math.ceil(faulty * self.sampled / self.clients)
        return min(expected, _largest_minority(self.sampled))

    def build_model(self) -> nn.Module:
        """Return a new model for the data, initialised from torch's global generator."""
        example_shape = tuple(self.data.train_inputs.shape[1:])
        return self.model(example_shape, self.data.classes)

    def _check_rules(self) -> None:
        for rule in self.rules.values():
            if isinstance(rule, Rule):
                rule.resolve_f(self.sampled, self.expected_faulty(max(self.faulty)))

    def _check_splits(self) -> None:
        """Try each split on the most and on the fewest honest clients that a run can have."""
        fewest_honest = self.clients
        if any(self.attacks.values()):
            fewest_honest -= max(self.faulty)
        for split in self.splits.values():
            for honest in (self.clients, fewest_honest):
                partition_data(split, self.data, honest, np.random.default_rng(0))
            if isinstance(split, Shifted):
                split.apply(self.data.train_inputs[:1])

    def _check_attacks(self) -> None:
        for attack in self.attacks.values():
            if isinstance(attack, Backdoor) and not 0 <= attack.target < self.data.classes:
                raise ValueError(f"target must be a class from 0 to {self.data.classes - 1}, got {attack.target}")

    def _check_model(self) -> None:
        # Building a model draws random numbers, which must not disturb the caller's.
        with torch.random.fork_rng(devices=[]):
            check_model(self.build_model(), self.data.train_inputs[:2], self.data.classes)


class Baselines(NamedTuple):
    """The labels under which a grid holds what its report compares with. The defaults are the usual labels.

    A user may give any item any label, so a label alone does not say what a run was.

    Attributes:
        mean: The labels of the rule `Mean()`.
        no_attack: Those of the attack None, under which every client is honest.
        absent: Those of the attack `Absent()`, under which the honest clients train alone.
    """

    mean: tuple[str, ...] = ("mean",)
    no_attack: tuple[str, ...] = (NO_ATTACK,)
    absent: tuple[str, ...] = ("absent",)


def find_baselines(grid: Grid) -> Baselines:
    """Return the labels that a valid grid gives the mean, no attack, and the attack in which the faulty stay away."""
    rules = _label_axis("rules", grid.rules)
    attacks = _label_axis("attacks", grid.attacks)
    return Baselines(
        mean=tuple(label for label, rule in rules.items() if rule == Mean()),
        no_attack=tuple(label for label, attack in attacks.items() if attack is None),
        absent=tuple(label for label, attack in attacks.items() if attack == Absent()),
    )


def unique_labels(axis_name: str, pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Return an axis's (label, item) pairs as a dictionary.

    Raises:
        ValueError: If a label is not one line of text, or occurs twice.
        TypeError: If an item is a class, or cannot be called. An attack may also be None.
    """
    item_by_label: dict[str, Any] = {}
    for label, item in pairs:
        if not isinstance(label, str) or not label.strip() or not label.isprintable():
            raise ValueError(f"labels in {axis_name} must be one line of printable text, got {quote(label)}")
        if label in item_by_label:
            raise ValueError(f"{axis_name} must have distinct labels, got {label!r} twice")
        is_instance_or_function = callable(item) and not isinstance(item, type)
        is_no_attack = item is None and axis_name == "attacks"
        if not is_instance_or_function and not is_no_attack:
            raise TypeError(f"{axis_name} must hold instances or functions, got {quote(item)}")
        item_by_label[label] = item
    return item_by_label


def _label_axis(axis_name: str, axis: Axis) -> dict[str, Any]:
    if not isinstance(axis, Sequence | Mapping) or isinstance(axis, str) or not axis:
        raise ValueError(f"{axis_name} must be a list or dictionary with at least one item, got {quote(axis)}")
    if isinstance(axis, Mapping):
        return unique_labels(axis_name, axis.items())
    return unique_labels(axis_name, [(label_of(item), item) for item in axis])


def _load_dataset(data: Dataset | str | Path | Mapping[str, Any]) -> Dataset:
    if isinstance(data, Dataset):
        return data
    if not isinstance(data, Mapping):
        return load_data(data)

    _source, *option_names = inspect.signature(load_data).parameters
    known_keys = ["path", *option_names]
    options = dict(data)
    if "path" not in options or any(key not in known_keys for key in options):
        raise ValueError(
            f"data must have a path, and only the keys {', '.join(known_keys)}; got {quote(list(options))}"
        )
    source = options.pop("path")
    return load_data(source, **options)


def _adapt_to_sites(grid: Grid, site_count: int) -> Grid:
    """Return the grid with a table's sites as its clients, unless the grid divides the rows only in other ways."""
    # A field that is the very object on the class was left at its default.
    splits = grid.splits
    if splits is Grid.splits:
        splits = [Sites()]
    if Sites() not in _label_axis("splits", splits).values():
        return grid
    if grid.clients not in (Grid.clients, site_count):
        raise ValueError(f"clients must be the table's {site_count} sites, got {grid.clients}; leave it out")
    faulty = grid.faulty
    if faulty is Grid.faulty:
        faulty = [min(Grid.faulty[0], _largest_minority(site_count))]
    return replace(grid, splits=splits, clients=site_count, faulty=faulty)


def _distinct_integers(axis_name: str, values: Sequence[int] | int) -> list[int]:
    """Return an axis of integers, none negative, as a list. A single integer stands for a list of one."""
    listed: list[Any] = list(values) if isinstance(values, list | tuple | range) else [values]
    for value in listed:
        check_integer(axis_name, value, 0)
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"{axis_name} must be one or more distinct integers, got {quote(values)}")
    return [int(value) for value in listed]


def _largest_minority(clients: int) -> int:
    """Return the largest number that is less than half of `clients`."""
    return (clients - 1) // 2


def _check_honest_majority(faulty: int, clients: int) -> None:
    limit = _largest_minority(clients)
    if faulty > limit:
        raise ValueError(f"faulty must be 0 to {limit} for {clients} clients, got {faulty}")


def _clients_per_round(sampled: int | None, clients: int) -> int:
    if sampled is None:
        return clients
    check_integer("sampled", sampled, 1)
    if sampled > clients:
        raise ValueError(f"sampled must be at most the number of clients, {clients}, got {sampled}")
    return sampled


def _warn_if_seeds_is_a_count(seeds: Sequence[int] | int) -> None:
    if isinstance(seeds, int) and seeds > 1:
        probably_meant = f"[{list_some(range(seeds), limit=9)}]"
        message = f"seeds = {seeds} runs only the seed {seeds}. For that many, list them: seeds = {probably_meant}"
        # The stack level points at the caller of `run_experiment`.
        warnings.warn(message, GridWarning, stacklevel=4)
