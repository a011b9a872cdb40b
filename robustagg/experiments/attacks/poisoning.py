"""Attacks that train on poisoned data."""

from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from robustagg.errors import check_number
from robustagg.experiments.attacks.base import ConfigurableAttack, Knowledge
from robustagg.experiments.settings import ADDED


@dataclass(frozen=True)
class LabelFlip(ConfigurableAttack):
    """An honest update on the labels K − 1 − y."""

    needs_training = True

    def poison(self, inputs: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
        return inputs, classes - 1 - labels

    def forge(self, known: Knowledge) -> Tensor:
        assert known.own is not None
        return known.own


@dataclass(frozen=True)
class Backdoor(ConfigurableAttack):
    """Model replacement: train with a trigger and the label `target` on half of each batch, and scale the update."""

    target: int = 0
    brightness: float = 3.0
    """The trigger's value. The built-in data has mean 0 and standard deviation 1."""
    scale: float | Literal["median"] | None = field(default=None, metadata=ADDED)
    """The update's factor: 1 is unscaled, and "median" cuts it to the honest updates' median length. Default: n/f."""
    own_share: bool = field(default=False, metadata=ADDED)
    """Train on a share like an honest client's, and not on all the data."""
    needs_training = True

    def _check_ranges(self) -> None:
        if self.scale not in (None, "median"):
            check_number("scale", self.scale, positive=True)

    def stamp(self, inputs: Tensor) -> Tensor:
        """A batch with the trigger: a square in each image's bottom right corner, or a vector's last features."""
        stamped = inputs.clone()
        side = max(2, inputs.shape[-1] // 7)
        corner = stamped[..., -side:, -side:] if inputs.ndim > 2 else stamped[..., -side:]
        corner.fill_(self.brightness)
        return stamped

    def poison(self, inputs: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
        inputs, labels = inputs.clone(), labels.clone()
        inputs[::2], labels[::2] = self.stamp(inputs[::2]), self.target
        return inputs, labels

    def forge(self, known: Knowledge) -> Tensor:
        assert known.own is not None
        if self.scale == "median":
            limit = known.honest.norm(dim=1).double().quantile(0.5)
            return known.own * (limit / known.own.norm(dim=1, keepdim=True)).nan_to_num(1).clamp(max=1)
        return known.own * (self.scale or (len(known.honest) + known.f) / known.f)
