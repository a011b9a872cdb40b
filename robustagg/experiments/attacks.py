"""What faulty clients send. m and σ are the coordinate-wise mean and standard deviation of the honest updates."""

import copy
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import torch
from torch import Tensor

from robustagg.experiments.attacker import Attack, Knowledge
from robustagg.experiments.settings import value_of
from robustagg.solver.cloud import squared_distances

__all__ = [
    "ALIE",
    "IPM",
    "AdaptiveALIE",
    "AdaptiveIPM",
    "Attack",
    "Backdoor",
    "Crash",
    "Gaussian",
    "Knowledge",
    "LabelFlip",
    "Mimic",
    "MinMax",
    "MinSum",
    "SignFlip",
]

_FACTORS = (-30.0, -8.0, -3.0, -1.5, -0.5, 0.5, 1.5, 3.0, 8.0, 30.0)
_REFINEMENTS = 3


@dataclass(frozen=True)
class Crash(Attack):
    """NaN or inf everywhere."""

    value: Literal["nan", "inf"] = "nan"

    def forge(self, known: Knowledge) -> Tensor:
        return torch.full_like(known.honest[0], float(self.value))


@dataclass(frozen=True)
class Gaussian(Attack):
    """Independent noise with standard deviation `scale`."""

    scale: float = 1.0

    def forge(self, known: Knowledge) -> Tensor:
        device = known.generator.device if known.generator else known.honest.device
        noise = torch.randn(known.f, known.honest.shape[1], generator=known.generator, device=device)
        return self.scale * noise.to(known.honest)


@dataclass(frozen=True)
class IPM(Attack):
    """Inner-product manipulation: −εm."""

    epsilon: float = 0.1

    def forge(self, known: Knowledge) -> Tensor:
        return -self.epsilon * known.honest.mean(0)


@dataclass(frozen=True)
class SignFlip(Attack):
    """−m."""

    def forge(self, known: Knowledge) -> Tensor:
        return IPM(1.0).forge(known)


@dataclass(frozen=True)
class ALIE(Attack):
    """A little is enough: m + zσ. By default z = Φ⁻¹((n − s)/n), with s = ⌊n/2⌋ + 1 − f."""

    z: float | None = None

    def forge(self, known: Knowledge) -> Tensor:
        n = len(known.honest) + known.f
        needed = max(n // 2 + 1 - known.f, 1)
        z = NormalDist().inv_cdf((n - needed) / n) if self.z is None else self.z
        return known.honest.mean(0) + z * _deviation(known.honest)


@dataclass(frozen=True)
class AdaptiveALIE(Attack):
    """m + zσ, with the z that moves this round's defence furthest from m."""

    def forge(self, known: Knowledge) -> Tensor:
        return _most_damaging(known, known.honest.mean(0), _deviation(known.honest))


@dataclass(frozen=True)
class AdaptiveIPM(Attack):
    """−εm, with the ε that moves this round's defence furthest from m."""

    def forge(self, known: Knowledge) -> Tensor:
        mean = known.honest.mean(0)
        return _most_damaging(known, torch.zeros_like(mean), -mean)


@dataclass(frozen=True)
class Mimic(Attack):
    """One honest client's update. `client` counts round the honest clients."""

    client: int = 0

    def forge(self, known: Knowledge) -> Tensor:
        return known.honest[self.client % len(known.honest)]


@dataclass(frozen=True)
class MinMax(Attack):
    """m + γp, as far along p as stays within the honest diameter of every honest update. p is −σ or −m."""

    direction: Literal["std", "mean"] = "std"

    def forge(self, known: Knowledge) -> Tensor:
        mean, offsets, push = _offsets_and_push(known.honest, self.direction)
        gram, along = offsets @ offsets.T, offsets @ push
        squares, diameter_squared = gram.diagonal(), squared_distances(gram).max()
        return mean + (along + (along**2 + diameter_squared - squares).clamp(min=0).sqrt()).min() * push


@dataclass(frozen=True)
class MinSum(Attack):
    """m + γp, as far along p as keeps its sum of squared distances within the largest honest one."""

    direction: Literal["std", "mean"] = "std"

    def forge(self, known: Knowledge) -> Tensor:
        mean, offsets, push = _offsets_and_push(known.honest, self.direction)
        return mean + offsets.norm(dim=1).max() * push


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


def _deviation(honest: Tensor) -> Tensor:
    """The sample standard deviation. Written out, since `Tensor.std` over rows is many times slower."""
    return ((honest - honest.mean(0)).square_().sum(0) / max(len(honest) - 1, 1)).sqrt_()


def _offsets_and_push(honest: Tensor, direction: str) -> tuple[Tensor, Tensor, Tensor]:
    mean = honest.mean(0)
    push = -(mean if direction == "mean" else _deviation(honest))
    return mean, honest - mean, push / (push.norm() or 1)


def _most_damaging(known: Knowledge, base: Tensor, direction: Tensor) -> Tensor:
    """Search a grid and then its best cell, since the damage jumps where a defence starts to exclude the attack."""
    if known.rule is None:
        raise ValueError("an adaptive attack needs rule: the defence, as a function of an (n, d) tensor")
    rule, mean = known.rule, known.honest.mean(0)
    updates = torch.cat([known.honest, known.honest.new_empty(known.f, len(mean))])

    def damage(factor: float) -> float:
        updates[len(known.honest) :] = base + factor * direction
        # A copy, so that the search neither advances nor changes a random or stateful defence.
        return float((value_of(copy.deepcopy(rule)(updates)) - mean).norm().nan_to_num(torch.inf))

    damages = {factor: damage(factor) for factor in _FACTORS}
    for _ in range(_REFINEMENTS):
        tried = sorted(damages)
        best = tried.index(max(damages, key=damages.__getitem__))
        for neighbour in tried[max(best - 1, 0) : best] + tried[best + 1 : best + 2]:
            middle = (tried[best] + neighbour) / 2
            damages[middle] = damage(middle)
    return base + max(damages, key=damages.__getitem__) * direction
