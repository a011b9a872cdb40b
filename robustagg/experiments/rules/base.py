"""What a rule is given and gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robustagg.errors import check_integer
from robustagg.experiments.settings import Settings, name_of


class Combination(NamedTuple):
    value: Tensor
    influence: Tensor | None = None


@dataclass
class Rule(Settings):
    f: int | None = field(default=None, kw_only=True)

    def __call__(self, updates: Tensor, f: int) -> Any:
        """Every comparison rule but the mean drops NaN and inf first, which its published form does not."""
        return self._on_finite(updates, f, lambda finite, f: self._combine(updates[finite], f))

    def _on_finite(self, updates: Tensor, f: int, combine: Callable[[Any, int], Combination]) -> Combination:
        """`combine` is given an index of the rows to use, and the f that is left."""
        f = self.check(len(updates), f)
        finite = updates.sum(1).isfinite()
        if finite.all():
            return combine(slice(None), f)
        if not finite.any():
            return Combination(updates.mean(0))
        value, influence = combine(finite, max(f - int((~finite).sum()), 0))
        if influence is not None:
            influence = influence.new_zeros(len(updates)).masked_scatter_(finite, influence)
        return Combination(value, influence)

    def check(self, n: int, f: int) -> int:
        """The f to use, or ValueError if n clients are too few for it."""
        f = f if self.f is None else self.f
        if n < (fewest := self._fewest_clients(f)):
            raise ValueError(f"{name_of(type(self))} needs at least {fewest} clients for f = {f}, got {n}")
        return f

    def _check_ranges(self) -> None:
        check_integer("f", self.f or 0, 0)

    def _fewest_clients(self, f: int) -> int:
        return 2 * f + 1

    def _combine(self, updates: Tensor, f: int) -> Combination:
        raise NotImplementedError


@dataclass
class RandomRule(Rule):
    """A rule with a generator of its own, so that an adaptive attack's trials on a copy leave it alone."""

    _generator: torch.Generator | None = field(default=None, init=False, repr=False, compare=False)

    def _random(self) -> torch.Generator:
        self._generator = self._generator or torch.Generator().manual_seed(torch.initial_seed())
        return self._generator

    def _some_columns(self, updates: Tensor, count: int) -> Tensor:
        return updates[:, torch.randperm(updates.shape[1], generator=self._random())[:count]]


def weighted(updates: Tensor, influence: Tensor) -> Combination:
    return Combination(influence.to(updates.dtype) @ updates, influence)


def mean_of(updates: Tensor, chosen: Tensor, shrink: Tensor | float = 1.0) -> Combination:
    """`chosen` is a mask, and each row is multiplied by its `shrink`."""
    return weighted(updates, chosen.double() * shrink / chosen.sum().clamp(min=1))


def cosines(rows: Tensor) -> Tensor:
    """0 for a row of zeros."""
    products = (rows := rows.double()) @ rows.T
    lengths = products.diagonal().sqrt()
    return (products / lengths / lengths[:, None]).nan_to_num_(0.0).clamp_(-1, 1)


def lengths_and_median(updates: Tensor) -> tuple[Tensor, Tensor]:
    lengths = updates.double().norm(dim=1)
    return lengths, lengths.quantile(0.5)
