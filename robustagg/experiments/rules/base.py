"""The interface of a rule, and the operations that rules share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robustagg.errors import check_integer
from robustagg.experiments.settings import Settings, name_of

RowSelection = Tensor | slice
"""An index into the rows of the updates: a mask, or a slice of all rows, which avoids a copy."""


class Combination(NamedTuple):
    """The result of a rule.

    Attributes:
        value: The (d,) aggregate.
        influence: The (n,) coefficient of each update in the aggregate, or None if the rule has no such coefficients.
    """

    value: Tensor
    influence: Tensor | None = None


@dataclass
class Rule(Settings):
    """The base class of aggregation rules.

    A subclass defines `_combine`, and `_fewest_clients` unless it needs n > 2f. One that takes `ids`, `reference` or
    `weights` overrides `__call__` instead of `_combine`. The experiment report explains a rule with the first
    paragraph of its docstring.

    The names of all fields, private ones included, are part of the keys of stored runs.

    Args:
        f: The number of faulty clients to expect, in place of the number that each call gives.
    """

    f: int | None = field(default=None, kw_only=True)

    def __call__(self, updates: Tensor, f: int) -> Any:
        """Aggregate one round's updates.

        Updates with NaN or inf are dropped first, and each counts as one of the f faulty ones. The published forms of
        the rules do not do this.

        Args:
            updates: The (n, d) updates, with a row for each client.
            f: The number of faulty clients to expect, unless the rule has its own `f`.

        Returns:
            A `Combination`, with the (d,) aggregate as `value`.

        Raises:
            ValueError: If n clients are too few for f.
        """

        def combine(finite_rows: RowSelection, remaining_f: int) -> Combination:
            return self._combine(updates[finite_rows], remaining_f)

        return self._combine_finite(updates, f, combine)

    def resolve_f(self, n: int, f: int) -> int:
        """Return the f that the rule will use, after checking that it can aggregate n clients with it.

        Args:
            n: The number of clients in a round.
            f: The number of faulty clients to expect, unless the rule has its own `f`.

        Raises:
            ValueError: If n clients are too few for that f.
        """
        if self.f is not None:
            f = self.f
        fewest = self._fewest_clients(f)
        if n < fewest:
            raise ValueError(f"{name_of(type(self))} needs at least {fewest} clients for f = {f}, got {n}")
        return f

    def _combine_finite(
        self, updates: Tensor, f: int, combine: Callable[[RowSelection, int], Combination]
    ) -> Combination:
        """Call `combine` with the selection of finite rows, and with how many of those may still be faulty."""
        f = self.resolve_f(len(updates), f)
        is_finite = updates.sum(1).isfinite()
        if is_finite.all():
            return combine(slice(None), f)
        if not is_finite.any():
            return Combination(updates.mean(0))

        n_dropped = int((~is_finite).sum())
        value, finite_influence = combine(is_finite, max(f - n_dropped, 0))
        if finite_influence is None:
            return Combination(value)
        influence = finite_influence.new_zeros(len(updates))
        influence.masked_scatter_(is_finite, finite_influence)
        return Combination(value, influence)

    def _check_ranges(self) -> None:
        if self.f is not None:
            check_integer("f", self.f, 0)

    def _fewest_clients(self, f: int) -> int:
        """Return the least n with which the rule tolerates f faulty clients."""
        return 2 * f + 1

    def _combine(self, updates: Tensor, f: int) -> Combination:
        """Aggregate (n, d) finite updates, of which up to f are faulty."""
        raise NotImplementedError


@dataclass
class RandomRule(Rule):
    """The base class of rules that draw random numbers.

    Each has a generator of its own, so that an adaptive attack's trials on a copy do not advance it.
    """

    _generator: torch.Generator | None = field(default=None, init=False, repr=False, compare=False)

    def _get_generator(self) -> torch.Generator:
        if self._generator is None:
            self._generator = generator_from_global_seed()
        return self._generator

    def _random_columns(self, updates: Tensor, count: int) -> Tensor:
        """Return `count` columns drawn without replacement, or all of them if there are fewer."""
        shuffled = torch.randperm(updates.shape[1], generator=self._get_generator())
        return updates[:, shuffled[:count]]


def aggregate_of(result: Any) -> Tensor:
    """Return the aggregate in a rule's result, which is that tensor or an object with `value` and `influence`."""
    if isinstance(result, Tensor):
        return result
    return result.value


def generator_from_global_seed() -> torch.Generator:
    """Return a new generator with torch's global seed. Call it on first use, so that it gets the seed of the run."""
    return torch.Generator().manual_seed(torch.initial_seed())


def weighted_sum(updates: Tensor, weights: Tensor) -> Combination:
    """Sum the (n, d) updates with the (n,) weights, which are not normalised here."""
    return Combination(weights.to(updates.dtype) @ updates, weights)


def masked_mean(updates: Tensor, mask: Tensor, factors: Tensor | float = 1.0) -> Combination:
    """Average the updates that the (n,) mask selects, each multiplied by its factor. An empty selection gives zeros."""
    n_selected = mask.sum().clamp(min=1)
    return weighted_sum(updates, mask.double() * factors / n_selected)


def cosine_similarities(rows: Tensor) -> Tensor:
    """Return the (n, n) float64 cosines between the rows. A row of zeros has the cosine 0 with every row."""
    rows = rows.double()
    gram = rows @ rows.T
    norms = gram.diagonal().sqrt()
    cosines = gram / norms / norms[:, None]
    return cosines.nan_to_num_(nan=0.0).clamp_(-1, 1)
