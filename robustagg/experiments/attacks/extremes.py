"""An attack on the rules that treat each coordinate alone, such as the trimmed mean."""

from dataclasses import dataclass

import torch
from torch import Tensor

from robustagg.experiments.attacks.base import ConfigurableAttack, Knowledge
from robustagg.experiments.attacks.honest import uniform_noise


@dataclass(frozen=True)
class FangTrimmedMean(ConfigurableAttack):
    """In each coordinate, the attackers send a value just beyond the honest extreme, on the side opposite to where
    training is going.

    From Fang et al. (2020).

    Args:
        factor: How far beyond the extreme a value may lie, at least 1. The value is drawn uniformly between the
            extreme and a bound: the extreme multiplied or divided by `factor`, whichever lies outside the honest range.
    """

    factor: float = 2.0

    def _check_ranges(self) -> None:
        if self.factor < 1:
            raise ValueError(f"factor must be at least 1, got {self.factor}")

    def forge(self, known: Knowledge) -> Tensor:
        is_rising = known.honest.mean(0) > 0
        extreme = torch.where(is_rising, known.honest.amin(0), known.honest.amax(0))
        # Going below a positive minimum, or above a negative maximum, means going towards zero.
        goes_towards_zero = is_rising == (extreme > 0)
        bound = torch.where(goes_towards_zero, extreme / self.factor, extreme * self.factor)
        fractions = uniform_noise(known.f, extreme, known.generator)
        return extreme.lerp(bound, fractions)
