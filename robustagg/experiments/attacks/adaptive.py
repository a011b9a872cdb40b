"""Adaptive attacks, which search each round for the update that harms the defence most."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from robustagg.experiments.attacks.base import ConfigurableAttack, Knowledge
from robustagg.experiments.attacks.honest import coordinate_std, median_radius, scale_to_norm
from robustagg.experiments.rules.base import aggregate_of

_SIGNED_FACTORS = (-30.0, -8.0, -3.0, -1.5, -0.5, 0.5, 1.5, 3.0, 8.0, 30.0)
"""The values of ALIE's z and of IPM's epsilon that the search starts from."""
_FANG_NORMS = (0.25, 0.5, 1.0, 2.0, 4.0, 16.0)
"""The norms of Fang's push that the search starts from, as multiples of r."""
_REFINEMENTS = 3


@dataclass(frozen=True)
class AdaptiveALIE(ConfigurableAttack):
    """The attackers shift every coordinate of the honest mean, m + z × σ. Each round they try values of z on a copy of
    the rule, and send the one that misleads it most.

    The search covers z from −30 to 30. A direct call needs `rule`.
    """

    def forge(self, known: Knowledge) -> Tensor:
        mean = known.honest.mean(0)
        direction = coordinate_std(known.honest)
        return most_damaging_update(known, mean, direction, _SIGNED_FACTORS)


@dataclass(frozen=True)
class AdaptiveIPM(ConfigurableAttack):
    """The attackers send a multiple of the honest mean m, usually backwards. Each round they try multiples on a copy of
    the rule, and send the one that misleads it most.

    The search covers multiples from −30 to 30. A direct call needs `rule`.
    """

    def forge(self, known: Knowledge) -> Tensor:
        mean = known.honest.mean(0)
        return most_damaging_update(known, torch.zeros_like(mean), -mean, _SIGNED_FACTORS)


@dataclass(frozen=True)
class Fang(ConfigurableAttack):
    """The attackers push every coordinate of the honest mean m by one amount, against its sign. Each round they try
    amounts on a copy of the rule, and send the one that misleads it most.

    This m − λ sign(m) is the tailored attack of Shejwalkar and Houmansadr (2021), along the direction of Fang et al.
    (2020), whose own attack on Krum sends −λ sign(m). The push is up to 16 r long. A direct call needs `rule`.
    """

    def forge(self, known: Knowledge) -> Tensor:
        mean = known.honest.mean(0)
        direction = scale_to_norm(-mean.sign(), median_radius(known.honest))
        return most_damaging_update(known, mean, direction, _FANG_NORMS)


def most_damaging_update(known: Knowledge, start: Tensor, direction: Tensor, factors: Sequence[float]) -> Tensor:
    """Return the update `start + factor * direction` that moves the rule's result furthest from the honest mean.

    Args:
        known: What the attackers know. All of them send the same update.
        start: The (d,) update at factor 0.
        direction: The (d,) direction of the search.
        factors: The factors to try first. The search then refines the best of them.

    Raises:
        ValueError: If `known` has no rule.
    """
    rule = known.rule
    if rule is None:
        raise ValueError("an adaptive attack needs rule: the defence, as a function of an (n, d) tensor")
    mean = known.honest.mean(0)
    n_honest = len(known.honest)
    updates = torch.cat([known.honest, known.honest.new_empty(known.f, len(mean))])

    def damage(factor: float) -> float:
        updates[n_honest:] = start + factor * direction
        # Use a copy, so that the search neither advances nor changes a random or stateful defence.
        trial_rule = copy.deepcopy(rule)
        error = aggregate_of(trial_rule(updates)) - mean
        return float(error.norm().nan_to_num(nan=torch.inf))

    return start + _maximise(damage, factors) * direction


def _maximise(damage: Callable[[float], float], factors: Sequence[float]) -> float:
    """Return the factor of greatest damage: try them all, and then halve the intervals beside the best.

    The search starts from a grid because the damage is not smooth. It jumps where a defence starts to exclude the
    attack.
    """
    damages = {factor: damage(factor) for factor in factors}

    def best_factor() -> float:
        return max(damages, key=lambda factor: damages[factor])

    for _ in range(_REFINEMENTS):
        best = best_factor()
        for neighbour in _neighbours(sorted(damages), best):
            midpoint = (best + neighbour) / 2
            damages[midpoint] = damage(midpoint)
    return best_factor()


def _neighbours(ordered: list[float], value: float) -> list[float]:
    index = ordered.index(value)
    neighbours = []
    if index > 0:
        neighbours.append(ordered[index - 1])
    if index + 1 < len(ordered):
        neighbours.append(ordered[index + 1])
    return neighbours
