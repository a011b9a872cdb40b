"""Attacks that train on poisoned data."""

from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from robustagg.errors import check_number
from robustagg.experiments.attacks.base import ConfigurableAttack, Knowledge
from robustagg.experiments.attacks.honest import median_norm
from robustagg.experiments.settings import ADDED

# The side of a backdoor's trigger is a seventh of the input's width, and at least 2.
_TRIGGER_WIDTH_DIVISOR = 7
_MIN_TRIGGER_SIDE = 2


@dataclass(frozen=True)
class LabelFlip(ConfigurableAttack):
    """The attackers train as honest clients do, but on wrong labels: each label y becomes K − 1 − y.

    K is the number of classes. A direct call needs `own`, the updates trained on the batches that `poison` returns.
    """

    needs_training = True

    def poison(self, inputs: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
        return inputs, classes - 1 - labels

    def forge(self, known: Knowledge) -> Tensor:
        assert known.own is not None
        return known.own


@dataclass(frozen=True)
class Backdoor(ConfigurableAttack):
    """Model replacement: the attackers stamp a trigger on half of each batch and give that half the label `target`.
    They train on this, and scale their update.

    From Bagdasaryan et al. (2020). A direct call needs `own`, the updates trained on the batches that `poison` returns.

    Args:
        target: The class that the model should predict for any input with the trigger.
        brightness: The value of the trigger's pixels or features.
        scale: The factor on each update, by default n/f. "median" clips it to the honest updates' median norm instead.
        own_share: Whether each attacker trains on a share like an honest client's, and not on all the data.
    """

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
        """Return a copy of a batch with the trigger on every example.

        Args:
            inputs: A batch of images, whose trigger is a square in the bottom right corner, or a batch of vectors,
                whose trigger is the last few features.
        """
        stamped = inputs.clone()
        side = max(_MIN_TRIGGER_SIDE, inputs.shape[-1] // _TRIGGER_WIDTH_DIVISOR)
        if inputs.ndim > 2:
            stamped[..., -side:, -side:].fill_(self.brightness)
        else:
            stamped[..., -side:].fill_(self.brightness)
        return stamped

    def poison(self, inputs: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
        inputs = inputs.clone()
        labels = labels.clone()
        inputs[::2] = self.stamp(inputs[::2])
        labels[::2] = self.target
        return inputs, labels

    def forge(self, known: Knowledge) -> Tensor:
        assert known.own is not None
        if self.scale is None:
            n = len(known.honest) + known.f
            return known.own * (n / known.f)
        if self.scale == "median":
            factors = median_norm(known.honest) / known.own.norm(dim=1, keepdim=True)
            return known.own * factors.nan_to_num(nan=1).clamp(max=1)
        return known.own * self.scale
