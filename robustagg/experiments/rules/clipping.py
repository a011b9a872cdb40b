"""A rule that bounds how far each update can move the aggregate."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from robustagg.errors import check_integer, check_number
from robustagg.experiments.rules.base import Combination, Rule


@dataclass
class CenteredClipping(Rule):
    """Starts from the last round's result and moves towards the updates, letting none pull by more than `tau`.

    From the last aggregate v, or from zero in the first round, it repeats v ← v + the mean of (update − v), with each
    difference clipped to the norm `tau`. From Karimireddy, He and Jaggi (2021).

    Args:
        tau: The clipping radius. It is in the updates' own units, so it needs tuning for each task.
        iterations: The number of such steps in a round.
    """

    tau: float = 1.0
    iterations: int = 3
    _last: Tensor | None = field(default=None, init=False, repr=False, compare=False)

    def _check_ranges(self) -> None:
        super()._check_ranges()
        check_number("tau", self.tau, positive=True)
        check_integer("iterations", self.iterations, 1)

    def _combine(self, updates: Tensor, f: int) -> Combination:
        centre = self._last
        if centre is None:
            centre = torch.zeros_like(updates[0])
        for _ in range(self.iterations):
            offsets = updates - centre
            clipping_factors = (self.tau / offsets.norm(dim=1)).clamp(max=1)
            centre = centre + clipping_factors @ offsets / len(updates)
        self._last = centre.detach()  # Otherwise each round's autograd graph would keep all earlier ones alive.
        return Combination(centre)
