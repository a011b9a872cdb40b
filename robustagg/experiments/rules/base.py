"""What a rule is given and gives back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
        f = self.check(len(updates), f)
        finite = updates.sum(1).isfinite()
        if finite.all() or not finite.any():
            return self._combine(updates, f)
        value, influence = self._combine(updates[finite], max(f - int((~finite).sum()), 0))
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
