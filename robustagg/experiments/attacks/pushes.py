"""Attacks that train honestly, and add a steady push against progress.

They are aimed at reputation. Each update is built on an honest one, so it reacts to every global step as it should.
"""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from robustagg.errors import check_number
from robustagg.experiments.attacks.base import ConfigurableAttack, Knowledge, history_of
from robustagg.experiments.attacks.honest import median_radius, random_signs, scale_to_norm

_MOMENTUM = 0.9
"""The weight of the past in the running mean of the updates."""
_ROUNDING_TOLERANCE = 1e-4
"""What a projection leaves of a vector is taken for rounding error up to this fraction of its norm."""
_AGREEMENT_QUANTILE = 0.75
"""The attackers match this quantile of the honest clients' agreement with the server's update."""


@dataclass(frozen=True)
class SlowPush(ConfigurableAttack):
    """Each attacker sends its honest update, pushed back against the direction that training has lately taken.

    That direction is a running mean of m. A direct call needs `own`.

    Args:
        reach: The length of the push, as a multiple of r.
        knows: Whose updates m and r are computed from: the "honest" clients', or the attackers' "own".
    """

    reach: float = 1.0
    knows: Literal["honest", "own"] = "honest"
    needs_training = True
    own_share = True

    def _check_ranges(self) -> None:
        check_number("reach", self.reach)

    def forge(self, known: Knowledge) -> Tensor:
        assert known.own is not None
        visible = known.honest if self.knows == "honest" else known.own
        running_mean = self._update_running_mean(visible.mean(0))
        direction = self._direction(running_mean, visible)
        return known.own - scale_to_norm(direction, self.reach * _unit_of_reach(visible))

    def _update_running_mean(self, mean: Tensor) -> Tensor:
        notes = history_of(self).notes
        previous = notes.get("course", mean)
        notes["course"] = mean.lerp(previous, _MOMENTUM)
        return notes["course"]

    def _direction(self, running_mean: Tensor, visible: Tensor) -> Tensor:
        """Return the (d,) direction to push against, of any length. `visible` has the updates the attackers see."""
        return running_mean


def _unit_of_reach(visible: Tensor) -> Tensor:
    """Return r. A single update has no distance from its mean, so its norm stands in."""
    if len(visible) > 1:
        return median_radius(visible)
    return visible.norm()


@dataclass(frozen=True)
class RightAngledPush(SlowPush):
    """Each attacker sends its honest update, pushed back against the direction that training has lately taken. The
    push is turned so that it opposes none of this round's honest updates.

    It is `SlowPush` without the part of the push that lies in the span of those updates. A direct call needs `own`.

    Args:
        reach: The length of the push, as a multiple of r.
        knows: Whose updates the attackers see: the "honest" clients', or only their "own".
    """

    def _direction(self, running_mean: Tensor, visible: Tensor) -> Tensor:
        rows = visible.double()
        vector = running_mean.double()
        gram = rows @ rows.T
        if not gram.isfinite().all():
            return running_mean  # Training has diverged, and the updates span nothing that can be computed.
        coefficients = torch.linalg.pinv(gram, hermitian=True) @ (rows @ vector)
        orthogonal_part = vector - coefficients @ rows
        if orthogonal_part.norm() <= _ROUNDING_TOLERANCE * vector.norm():
            # In the first round the running mean lies in the span, and only rounding error is left.
            orthogonal_part *= 0
        return orthogonal_part.to(running_mean)


@dataclass(frozen=True)
class SteadyPush(SlowPush):
    """Each attacker sends its honest update plus a push in one fixed random direction, which passes for unusual data.

    The direction comes from torch's global generator. A direct call needs `own`.

    Args:
        reach: The length of the push, as a multiple of r.
        knows: Whose updates r is computed from: the "honest" clients', or the attackers' "own".
    """

    reach: float = 4.0

    def _direction(self, running_mean: Tensor, visible: Tensor) -> Tensor:
        notes = history_of(self).notes
        if "signs" not in notes:
            notes["signs"] = random_signs(visible, generator=None)
        return notes["signs"]


@dataclass(frozen=True)
class ShrinkingPush(SlowPush):
    """Each attacker sends its honest update plus a push that shrinks the model's weights, as weight decay would.

    Such a push hardly opposes any honest update, and implies a bounded loss. Outside a run the model is not known, and
    this is `SlowPush`. A direct call needs `own`.

    Args:
        reach: The length of the push, as a multiple of r.
        knows: Whose updates r is computed from: the "honest" clients', or the attackers' "own".
    """

    reach: float = 3.0

    def _direction(self, running_mean: Tensor, visible: Tensor) -> Tensor:
        model = history_of(self).model
        return running_mean if model is None else model.to(running_mean)


@dataclass(frozen=True)
class ErasingPush(SlowPush):
    """Each attacker sends its honest update plus a push against what sets the first honest client apart, so that the
    model forgets that client's data.

    In a split with a minority, the first client belongs to it. A direct call needs `own`.

    Args:
        reach: The length of the push, as a multiple of r.
        knows: Whose updates the attackers see: the "honest" clients', or only their "own".
    """

    reach: float = 3.0

    def _direction(self, running_mean: Tensor, visible: Tensor) -> Tensor:
        notes = history_of(self).notes
        deviation = visible[0] - visible.mean(0)
        notes["deviation"] = deviation.lerp(notes.get("deviation", deviation), _MOMENTUM)
        return notes["deviation"]


@dataclass(frozen=True)
class AgreeingPush(SlowPush):
    """Each attacker sends its honest update, pushed back against the direction that training has lately taken, and
    then adjusted to agree with the server's own update as well as the better honest clients do.

    It is `SlowPush` for a server with a reference. Outside a run, m stands in for the server's update. A direct call
    needs `own`.

    Args:
        reach: The length of the push, as a multiple of r.
        knows: Whose updates the push is computed from: the "honest" clients', or the attackers' "own".
        sees_reference: Whether the attackers see the server's update. If not, they estimate it from 100 other examples.
    """

    sees_reference: bool = False

    def forge(self, known: Knowledge) -> Tensor:
        pushed = super().forge(known)
        reference = history_of(self).reference
        if reference is None:
            reference = known.honest.mean(0)
        direction = scale_to_norm(reference, 1)

        honest_agreements = known.honest @ direction
        target_agreement = honest_agreements.double().quantile(_AGREEMENT_QUANTILE).to(pushed)
        shortfalls = (target_agreement - pushed @ direction).clamp(min=0)
        return pushed + shortfalls[:, None] * direction
