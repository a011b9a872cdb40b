"""The keyword options that the functions, the strategies and the collectives share."""

import os
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

from robustagg.defences.reputation.memory import Reputation
from robustagg.defences.steps import PreAggregation
from robustagg.errors import check_integer, check_number, quote, warn_at_run_time
from robustagg.inputs.batch import Groups
from robustagg.solver.graphs import GraphSpec, Mixing, max_degree

MOST_CLIENTS_WITH_MATRIX = 2048


class OptionArguments(TypedDict, total=False):
    """See `robustagg.aggregate`."""

    tol: float | None
    max_steps: int | None
    graph: GraphSpec | None
    mixing: Mixing
    pre: Sequence[PreAggregation]
    coordinatewise: Collection[str | int] | None
    groups: Groups
    reputation: Reputation | None
    audit: str | Path | None


@dataclass
class Options:
    tol: float | None = None
    max_steps: int | None = None
    graph: GraphSpec | None = None
    mixing: Mixing = max_degree
    pre: Sequence[PreAggregation] = ()
    coordinatewise: Collection[str | int] | None = None
    groups: Groups = None
    reputation: Reputation | None = None
    audit: str | Path | None = None
    warn: Callable[[str], None] = warn_at_run_time
    """No option of the user's: a strategy sends to its log what a function gives as a warning."""

    def __post_init__(self) -> None:
        if self.tol is not None:
            check_number("tol", self.tol)
        if self.max_steps is not None:
            check_integer("max_steps", self.max_steps, 1)
        if not callable(self.mixing):
            raise TypeError(f"mixing must be a function such as solver.metropolis_hastings, got {quote(self.mixing)}")
        self.pre = _items("pre", self.pre or (), PreAggregation, "steps such as NearestNeighborMixing(f)")
        if self.coordinatewise is not None:
            self.coordinatewise = _items("coordinatewise", self.coordinatewise, (str, int), "keys or positions")
        if not (self.groups is None or callable(self.groups) or self.groups == "entries"):
            raise ValueError(f'groups must be "entries" or a function from a key to a label, got {quote(self.groups)}')
        if self.reputation is not None:
            if not isinstance(self.reputation, Reputation):
                raise TypeError(f"reputation must be a robustagg.Reputation(), got {quote(self.reputation)}")
            self.refuse_with("reputation", "pre", "graph", "groups")
        if self.audit is not None:
            if not isinstance(self.audit, str | os.PathLike) or not os.fspath(self.audit):
                raise TypeError(f"audit must be the path of a folder, got {quote(self.audit)}")
            self.audit = Path(self.audit).expanduser().absolute()

    @property
    def solves_once(self) -> bool:
        """Steps may draw random numbers, and a graph takes long, so they are not tried again with a better plan."""
        return bool(self.pre) or self.graph is not None

    def require_reputation(self, option: str) -> None:
        if self.reputation is None:
            raise ValueError(f"{option} needs a reputation to steer; pass reputation=Reputation() too")

    def refuse_with(self, option: str, *others: str) -> None:
        for other in others:
            if (value := getattr(self, other)) is not None and not (other == "pre" and not value):
                raise ValueError(f"{option} cannot be combined with {other}; leave one of them out")

    def check_size(self, updates: int) -> None:
        if self.solves_once and updates > MOST_CLIENTS_WITH_MATRIX:
            raise ValueError(
                f"pre and graph need an n × n matrix, so they take at most {MOST_CLIENTS_WITH_MATRIX} updates, "
                f"got {updates}. Sample fewer clients, or leave those options out."
            )


def read_options(arguments: OptionArguments, others: Collection[str] = ("origin", "ids")) -> Options:
    """`others` are the caller's own keywords, for the message about a misspelt one."""
    for name in sorted(arguments.keys() - OptionArguments.__annotations__.keys()):
        known = ", ".join([*OptionArguments.__annotations__, *others])
        raise TypeError(f"unexpected keyword argument {name!r}; the options are {known}")
    return Options(**arguments)


def _items(name: str, given: object, kind: type | tuple[type, ...], described: str) -> tuple:
    items = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    for item in items:
        if isinstance(item, bool) or not isinstance(item, kind):
            raise TypeError(f"{name} must hold {described}, got {quote(item)}")
    return items
