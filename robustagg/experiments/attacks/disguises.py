"""Offsets that keep attackers from looking like copies of each other."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from robustagg.experiments.attacks.honest import deviation, noise, typical_distance, with_length

Disguise = Literal["noise", "fixed-noise", "own-data", "framing"]
_LENGTH = 1.2


@dataclass
class Disguised:
    """The defence as an adaptive attack meets it: with the offsets on the attackers' rows."""

    rule: Callable[[Tensor], Any]
    offsets: Tensor

    def __call__(self, updates: Tensor) -> Any:
        disguised = updates.clone()
        disguised[-len(self.offsets) :] += self.offsets
        return self.rule(disguised)


def disguise_offsets(
    disguise: Disguise,
    honest: Tensor,
    clean: Tensor | None,
    attackers: Sequence[Hashable],
    notes: dict[str, Any],
    generator: torch.Generator | None,
) -> Tensor:
    """A row for each attacker. `clean` holds their honest updates, and `notes` lasts from round to round."""
    if disguise == "framing":
        return honest[torch.arange(len(attackers)) % len(honest)] - honest.mean(0)
    if disguise == "own-data":
        assert clean is not None
        return clean - clean.mean(0)
    draws = notes.setdefault("draws", {}) if disguise == "fixed-noise" else {}
    for attacker in attackers:
        if attacker not in draws:
            draws[attacker] = noise(1, honest, generator)
    offsets = torch.cat([draws[attacker] for attacker in attackers]) * deviation(honest)
    length = _LENGTH * typical_distance(honest)
    # Centring and rescaling each undo a little of the other. A lone attacker has nobody to be centred with.
    for _ in range(6):
        offsets = with_length(offsets - offsets.mean(0) if len(offsets) > 1 else offsets, length)
    return offsets
