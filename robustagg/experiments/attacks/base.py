"""What an attack is given and must give back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from robustagg.errors import check_integer, quote
from robustagg.experiments.settings import Settings


class Knowledge(NamedTuple):
    """All that the attackers know. Updates are flat rows."""

    honest: Tensor
    f: int
    own: Tensor | None
    """What the faulty clients computed on their own data."""
    rule: Callable[[Tensor], Any] | None
    """The defence. It sees the honest rows first."""
    generator: torch.Generator | None


class Attack(Settings):
    """Subclasses define `forge`, and `poison` if they change the training data."""

    needs_training: ClassVar[bool] = False
    """Whether `forge` uses the faulty clients' own updates."""

    def __call__(
        self,
        honest: Tensor,
        f: int,
        *,
        own: Tensor | None = None,
        rule: Callable[[Tensor], Any] | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """The (f, ...) faulty updates that go with the (n − f, ...) honest ones."""
        check_integer("f", f, 0)
        if not isinstance(honest, Tensor) or not honest.is_floating_point() or not honest.ndim or not len(honest):
            raise TypeError(f"honest must be a float tensor with a row for each honest client, got {quote(honest)}")
        shape = (f, *honest.shape[1:])
        if self.needs_training and (own is None or own.shape != shape):
            raise ValueError(f"{type(self).__name__} needs own, of shape {shape}: updates trained on poison()'s data")
        if f == 0:
            return honest.new_empty(shape)
        rows = honest.detach().reshape(len(honest), -1)
        forged = self.forge(Knowledge(rows, f, own if own is None else own.detach().reshape(f, -1), rule, generator))
        return forged.expand(f, rows.shape[1]).reshape(shape).to(honest.dtype, copy=True).contiguous()

    def forge(self, known: Knowledge) -> Tensor:
        """One row for all faulty clients, or one for each."""
        raise NotImplementedError

    def poison(self, inputs: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
        """The batch that a faulty client trains on in place of this one."""
        return inputs, labels


@dataclass(frozen=True)
class _FunctionAttack(Attack):
    function: Callable[[Tensor, int], Tensor]

    def forge(self, known: Knowledge) -> Tensor:
        return self.function(known.honest.clone(), known.f)


def as_attack(attack: Attack | Callable[[Tensor, int], Tensor]) -> Attack:
    if isinstance(attack, type) or not callable(attack):
        raise TypeError(f"attack must be an Attack or a function of the honest updates and f, got {quote(attack)}")
    return attack if isinstance(attack, Attack) else _FunctionAttack(attack)
