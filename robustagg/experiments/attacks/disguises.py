"""Disguises: offsets that keep attackers from looking like copies of each other."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from robustagg.experiments.attacks.honest import coordinate_std, gaussian_noise, median_radius, scale_to_norm

Disguise = Literal["noise", "fixed-noise", "own-data", "framing"]

_NOISE_NORM = 1.2
"""The norm of a noise offset, as a multiple of r."""
_CENTRING_ITERATIONS = 6


@dataclass
class Disguised:
    """A rule that adds the (f, d) offsets to the attackers' rows, which are the last ones, before it aggregates."""

    rule: Callable[[Tensor], Any]
    offsets: Tensor

    def __call__(self, updates: Tensor) -> Any:
        f = len(self.offsets)
        disguised = updates.clone()
        disguised[-f:] += self.offsets
        return self.rule(disguised)


def disguise_offsets(
    disguise: Disguise,
    honest: Tensor,
    clean_updates: Tensor | None,
    attacker_ids: Sequence[Hashable],
    notes: dict[str, Any],
    generator: torch.Generator | None,
) -> Tensor:
    """Return the (f, d) offsets that the attackers add to their forged updates.

    Args:
        disguise: The kind of offset.
            "noise" is Gaussian noise times σ, centred over the attackers and scaled to the norm 1.2 r.
            "fixed-noise" is the same from one draw for each attacker, which passes for unusual data.
            "own-data" is the attacker's honest update, less the attackers' mean of those.
            "framing" is an honest client's offset from m, so that this client looks like an accomplice.
        honest: The (n − f, d) honest updates.
        clean_updates: The attackers' (f, d) honest updates. Only "own-data" needs them.
        attacker_ids: The attackers' ids, in the order of their rows.
        notes: The attack's state between rounds. "fixed-noise" keeps its draws there, under "draws".
        generator: The source of the noise.
    """
    if disguise == "framing":
        framed_indices = torch.arange(len(attacker_ids)) % len(honest)
        return honest[framed_indices] - honest.mean(0)
    if disguise == "own-data":
        assert clean_updates is not None
        return clean_updates - clean_updates.mean(0)

    draws: dict[Hashable, Tensor] = {}
    if disguise == "fixed-noise":
        draws = notes.setdefault("draws", {})
    for attacker_id in attacker_ids:
        if attacker_id not in draws:
            draws[attacker_id] = gaussian_noise(1, honest, generator)
    noise = torch.cat([draws[attacker_id] for attacker_id in attacker_ids])
    return _centre_and_scale(noise * coordinate_std(honest), _NOISE_NORM * median_radius(honest))


def _centre_and_scale(offsets: Tensor, norm: Tensor) -> Tensor:
    """Give every row this norm, and the rows a mean near zero."""
    # Centring and rescaling each undo a little of the other, so they alternate.
    for _ in range(_CENTRING_ITERATIONS):
        if len(offsets) > 1:  # Centring would erase a lone attacker's offset.
            offsets = offsets - offsets.mean(0)
        offsets = scale_to_norm(offsets, norm)
    return offsets
