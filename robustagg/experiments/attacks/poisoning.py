"""Attacks that train on poisoned data."""

from dataclasses import dataclass

from torch import Tensor

from robustagg.experiments.attacks.base import Attack, Knowledge


@dataclass(frozen=True)
class LabelFlip(Attack):
    """An honest update on the labels K − 1 − y."""

    needs_training = True

    def poison(self, inputs: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
        return inputs, classes - 1 - labels

    def forge(self, known: Knowledge) -> Tensor:
        assert known.own is not None
        return known.own


@dataclass(frozen=True)
class Backdoor(Attack):
    """Model replacement: train with a trigger and the label `target` on half of each batch, and scale by n/f."""

    target: int = 0
    brightness: float = 3.0
    """The trigger's value. The built-in data has mean 0 and standard deviation 1."""
    needs_training = True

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
        return known.own * ((len(known.honest) + known.f) / known.f)
