"""The keyword options of the functions, the strategies and the collectives.

An option is declared once, as a field of `Options` or of `ServerOptions`, and checked in `__post_init__`. It is
described once too: in the docstring of `aggregate` or of `flower.FedGeometricMedian`. The other entry points take
`**options`, and `shows_options` puts both the field and its description into their `help()`. Only NVFlare's
aggregator repeats them all, since NVFlare rebuilds it from its signature.
"""

import dataclasses
import inspect
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self, TypeVar, get_args

from robustagg.defences.steps import PreAggregation
from robustagg.errors import check_integer, check_number, quote, warn_at_run_time
from robustagg.inputs.batch import Groups
from robustagg.reputation import Reputation
from robustagg.solver.graphs import GraphSpec, Mixing, max_degree

MOST_CLIENTS_WITH_MATRIX = 2048

ClientWeights = Literal["uniform", "capped", "reported"]
EntryPoint = TypeVar("EntryPoint", bound=Callable[..., Any])


@dataclass
class Options:
    """The options that every entry point takes. `robustagg.aggregate` describes them."""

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
    """Where warnings go. This is not a keyword of the user's: a function warns, and a strategy writes to its log."""

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Return the default of each option that a user can give, by its keyword."""
        return {field.name: field.default for field in dataclasses.fields(cls) if field.name != "warn"}

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], others: Collection[str] = ()) -> Self:
        """Check a user's keywords, and return them as options.

        Args:
            keywords: The entry point's `**options`.
            others: The entry point's own keywords, to be listed too if one is misspelt.
        """
        known = cls.defaults()
        unknown = keywords.keys() - known.keys()
        if unknown:
            listed = ", ".join([*known, *others])
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}; the options are {listed}")
        return cls(**keywords)

    def __post_init__(self) -> None:
        if self.tol is not None:
            check_number("tol", self.tol)
        if self.max_steps is not None:
            check_integer("max_steps", self.max_steps, 1)
        if not callable(self.mixing):
            raise TypeError(f"mixing must be a function such as solver.metropolis_hastings, got {quote(self.mixing)}")
        self.pre = _as_tuple_of(PreAggregation, self.pre or (), "pre must hold steps such as NearestNeighborMixing(f)")
        if self.coordinatewise is not None:
            rule = "coordinatewise must hold keys or positions"
            self.coordinatewise = _as_tuple_of((str, int), self.coordinatewise, rule)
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
        """Whether the median may be solved only once: steps can draw random numbers, and a peer graph takes long."""
        return bool(self.pre) or self.graph is not None

    def require_reputation(self, option: str) -> None:
        """Raise a ValueError if there is no reputation, which the given `option` needs."""
        if self.reputation is None:
            raise ValueError(f"{option} needs a reputation to steer; pass reputation=Reputation() too")

    def refuse_with(self, option: str, *others: str) -> None:
        """Raise a ValueError if any of the `others` is set, since `option` cannot be combined with them."""
        for other in others:
            value = getattr(self, other)
            is_set = bool(value) if other == "pre" else value is not None
            if is_set:
                raise ValueError(f"{option} cannot be combined with {other}; leave one of them out")

    def check_size(self, updates: int) -> None:
        """Raise a ValueError if these options cannot handle so many updates."""
        if self.solves_once and updates > MOST_CLIENTS_WITH_MATRIX:
            raise ValueError(
                f"pre and graph need an n × n matrix, so they take at most {MOST_CLIENTS_WITH_MATRIX} updates, "
                f"got {updates}. Sample fewer clients, or leave those options out."
            )


@dataclass
class ServerOptions(Options):
    """The further options of a federation's server. `robustagg.flower.FedGeometricMedian` describes them."""

    client_weights: ClientWeights = "uniform"
    max_faulty: int | None = None
    min_usable_replies: int | None = None
    names: Mapping[Any, str] | str | None = None
    reference: Callable[[int, Any], Any] | None = None
    enforce: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        choices = get_args(ClientWeights)
        if self.client_weights not in choices:
            raise ValueError(f"client_weights must be one of {choices}, got {quote(self.client_weights)}")
        if self.max_faulty is not None:
            check_integer("max_faulty", self.max_faulty, 0)
        if self.min_usable_replies is not None:
            check_integer("min_usable_replies", self.min_usable_replies, 1)
        if self.reference is not None:
            self.require_reputation("reference")
            if not callable(self.reference):
                raise TypeError(f"reference must be a function of the round and the model, got {quote(self.reference)}")
        if self.enforce not in (True, False):  # The text "false", from a configuration file, would count as true.
            raise TypeError(f"enforce must be True or False, got {quote(self.enforce)}")
        # `names` is checked by `federation.naming.NameResolver`, which knows what a usable name is.


def _as_tuple_of(kind: type | tuple[type, ...], given: object, rule: str) -> tuple:
    """Return one item or several as a tuple. Raise a TypeError that states the `rule` if one is of another kind."""
    items: tuple = (given,)
    if isinstance(given, Iterable) and not isinstance(given, str):
        items = tuple(given)
    for item in items:
        if isinstance(item, bool) or not isinstance(item, kind):
            raise TypeError(f"{rule}, got {quote(item)}")
    return items


def shows_options(
    defaults: Mapping[str, Any], described_in: Sequence[Callable[..., Any]] = ()
) -> Callable[[EntryPoint], EntryPoint]:
    """Return a decorator that makes `help()` list the options of a function or a class that takes `**options`.

    It changes only the signature that `inspect` reports, and the docstring. Calls do not pass through it.

    Args:
        defaults: The default of each option, by its keyword.
        described_in: Other entry points. The docstring's line for `**options` is replaced by their descriptions of
            the arguments that it does not describe itself. The first to describe an argument is used.
    """

    def decorate(entry_point: EntryPoint) -> EntryPoint:
        function: Any = entry_point
        if isinstance(entry_point, type):
            function = vars(entry_point)["__init__"]
        function.__signature__ = _with_keywords(inspect.signature(function), defaults)
        if described_in and entry_point.__doc__:  # `python -OO` drops docstrings.
            entry_point.__doc__ = _completed_docstring(entry_point, described_in)
        return entry_point

    return decorate


def argument_descriptions(entry_point: Callable[..., Any]) -> dict[str, str]:
    """Return the lines that describe each argument in a Google-style docstring, by the argument's name."""
    docstring = inspect.cleandoc(entry_point.__doc__ or "")
    _, _, from_arguments = docstring.partition("\nArgs:\n")
    section, _, _ = from_arguments.partition("\n\n")
    # An argument's first line is indented by four spaces, and any further ones by eight.
    matches = re.finditer(r"^    ([*\w]+): .*(\n        .*)*", section, re.MULTILINE)
    return {match[1]: match[0] for match in matches}


def _with_keywords(signature: inspect.Signature, defaults: Mapping[str, Any]) -> inspect.Signature:
    """Return the signature with a keyword-only parameter for each option, in place of `**options`."""
    *parameters, _ = signature.parameters.values()
    for name, default in defaults.items():
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
    return signature.replace(parameters=parameters)


def _completed_docstring(entry_point: Callable[..., Any], described_in: Sequence[Callable[..., Any]]) -> str:
    own = argument_descriptions(entry_point)
    borrowed: dict[str, str] = {}
    for other in described_in:
        borrowed = argument_descriptions(other) | borrowed
    missing = [name for name in inspect.signature(entry_point).parameters if name not in own]
    lines = [borrowed[name] for name in missing if name in borrowed]
    return inspect.cleandoc(entry_point.__doc__ or "").replace(own["**options"], "\n".join(lines))
