"""Attacks that remember earlier rounds, in order to keep to one course.

Each keeps its state in `history_of(self).notes`, because its dataclass is frozen.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from robustagg.errors import check_integer, check_number
from robustagg.experiments.attacks.base import ConfigurableAttack, History, Knowledge, history_of, is_attacking
from robustagg.experiments.attacks.honest import median_radius, random_signs, scale_to_norm

# How PoisonedFL backs off when the model does not follow its signs, and how sure it must be that the model does.
_SCALE_DECAY = 0.7
_MIN_SCALE = 0.5
_CONFIDENCE = 0.99


@dataclass(frozen=True)
class AdaptiveMimic(ConfigurableAttack):
    """The attackers all copy one honest client: the one that, in the first rounds, lay furthest along the direction in
    which the honest updates differ most.

    That direction is their top principal component. Updates with NaN or inf are left out. From Karimireddy, He
    and Jaggi (2022).

    Args:
        warm_up: The number of rounds of attack in which the choice of client can still change.
    """

    warm_up: int = 5

    def _check_ranges(self) -> None:
        check_integer("warm_up", self.warm_up, 1)

    def forge(self, known: Knowledge) -> Tensor:
        history = history_of(self)
        notes = history.notes
        ids = _client_ids(history, len(known.honest))
        finite_indices = known.honest.isfinite().all(dim=1).nonzero().flatten().tolist()
        if not finite_indices:
            return known.honest[0]
        honest = known.honest[finite_indices]
        honest_ids = [ids[index] for index in finite_indices]
        offsets = honest - honest.mean(0)

        self._learn_during_warm_up(notes, offsets, honest_ids)
        if "victim" not in notes:
            return honest[0]
        if notes["victim"] in honest_ids:
            return honest[honest_ids.index(notes["victim"])]
        # When clients are sampled, the victim is often away. The client that is furthest on its side stands in.
        projections = offsets @ notes["direction"]
        return honest[int(projections.argmax())]

    def _learn_during_warm_up(self, notes: dict[str, Any], offsets: Tensor, honest_ids: list[Hashable]) -> None:
        """Choose the victim anew with this round's offsets. A round whose squares overflow does not count."""
        rounds_seen = notes.get("rounds", 0)
        if rounds_seen >= self.warm_up:
            return
        squared_norms = offsets.square().sum(dim=1)
        if not squared_norms.isfinite().all():
            return
        notes["rounds"] = rounds_seen + 1
        # "seen" stacks the offsets of all warm-up rounds, and "owners" has the client id of each of its rows.
        notes["owners"] = notes.get("owners", []) + honest_ids
        notes["seen"] = torch.cat([notes.get("seen", offsets[:0]), offsets])
        notes["victim"], notes["direction"] = _choose_victim(notes["seen"], notes["owners"])


def _choose_victim(offsets: Tensor, owner_ids: Sequence[Hashable]) -> tuple[Hashable, Tensor]:
    """Find the client whose offsets add up to the most along their top principal direction.

    Returns:
        That client's id, and the (d,) principal direction, pointing to the client's side.
    """
    gram = offsets @ offsets.T
    # The Gram matrix's top eigenvector holds each row's projection on that direction, up to a common factor.
    projections = torch.linalg.eigh(gram.double()).eigenvectors[:, -1]
    totals = dict.fromkeys(owner_ids, 0.0)
    for client_id, projection in zip(owner_ids, projections.tolist(), strict=True):
        totals[client_id] += projection
    victim_id = max(totals, key=lambda client_id: abs(totals[client_id]))
    coefficients = totals[victim_id] * projections.to(offsets)
    return victim_id, coefficients @ offsets


@dataclass(frozen=True)
class Drift(ConfigurableAttack):
    """The attackers send one fixed vector of random signs, `scale` times as long as the last global step. They need no
    honest update.

    It is a simplified `PoisonedFL`.

    Args:
        scale: The length of the update, as a multiple of the last global step's.
    """

    scale: float = 8.0

    def _check_ranges(self) -> None:
        check_number("scale", self.scale, positive=True)

    def forge(self, known: Knowledge) -> Tensor:
        history = history_of(self)
        if "signs" not in history.notes:
            history.notes["signs"] = random_signs(known.honest, known.generator)
        step = _last_step(history, known)
        return scale_to_norm(history.notes["signs"], self.scale * step.norm())


@dataclass(frozen=True)
class PoisonedFL(ConfigurableAttack):
    """The attackers send fixed random signs, with sizes that imitate the honest updates. They need to see only the
    global model.

    From Xie, Fang and Gong (2025).

    Args:
        scale: The length of the update at first, as a multiple of the last global step's.
        period: The number of rounds between checks of whether the model has followed the signs. If it has not, the
            scale is multiplied by 0.7, down to 0.5.
    """

    scale: float = 8.0
    period: int = 50

    def _check_ranges(self) -> None:
        check_number("scale", self.scale, positive=True)
        check_integer("period", self.period, 1)

    def forge(self, known: Knowledge) -> Tensor:
        history = history_of(self)
        notes = history.notes
        step = _last_step(history, known)
        if "signs" not in notes:
            notes["signs"] = random_signs(known.honest, known.generator)
            notes["scale"] = self.scale
            notes["sent"] = torch.zeros_like(step)  # The attackers' previous update.
            notes["moved"] = 0  # The sum of the global steps in the current period.
            notes["rounds"] = 0
        self._adapt_scale(notes, step)

        # What the attackers' previous update does not explain of the step is taken for the honest clients' part.
        honest_part = step - scale_to_norm(notes["sent"], step.norm())
        direction = honest_part.abs() * notes["signs"]
        notes["sent"] = scale_to_norm(direction, notes["scale"] * step.norm())
        return notes["sent"]

    def _adapt_scale(self, notes: dict[str, Any], step: Tensor) -> None:
        """Record the step. At the end of a period, lower the scale unless the model has followed the signs."""
        notes["moved"] = notes["moved"] + step
        notes["rounds"] += 1
        if notes["rounds"] % self.period != 0:
            return
        if not _follows_signs(notes["moved"], notes["signs"]):
            lowest_scale = min(self.scale, _MIN_SCALE)
            notes["scale"] = max(_SCALE_DECAY * notes["scale"], lowest_scale)
        notes["moved"] = 0


def _follows_signs(movement: Tensor, signs: Tensor) -> bool:
    """Return whether more coordinates moved the attackers' way than chance can explain."""
    matches = int((movement.sign() == signs).sum())
    # This is the normal approximation to the number of heads in d tosses of a coin.
    matches_by_chance = NormalDist(mu=len(signs) / 2, sigma=len(signs) ** 0.5 / 2)
    return matches > matches_by_chance.inv_cdf(_CONFIDENCE)


@dataclass(frozen=True)
class FakedResponse(ConfigurableAttack):
    """An attack on reputation: the attackers send the honest mean m, pushed back by `reach` times r, and make their
    updates react to each global step as honest updates do.

    Reputation tests whether a client pulls less in a direction once the model has moved that way, and this attack
    fakes that response. Give it a `disguise`, or the attackers send copies of one update.

    Args:
        reach: The full length of the push, as a multiple of r.
        ramp: The number of rounds over which the push grows to that length, so that the attackers first earn trust.
    """

    reach: float = 1.0
    ramp: int = 1

    def _check_ranges(self) -> None:
        check_number("reach", self.reach)
        check_integer("ramp", self.ramp, 1)

    def __call__(self, honest: Tensor, f: int, **known: Any) -> Tensor:
        """Return the faulty clients' updates as `Attack.__call__` does, with their response to the last step faked."""
        # This is not part of `forge`: it must follow the disguise, and record the rounds without attack too.
        history = history_of(self)
        attacking = is_attacking(self, history.round_number)  # Ask first, because the call below advances the round.
        forged = super().__call__(honest, f, **known)

        n_honest = len(honest)
        updates = torch.cat([honest.detach(), forged]).flatten(1)
        ids = _client_ids(history, len(updates))
        step = history.last_step
        if attacking and f > 0 and step is not None and step.any():
            direction = scale_to_norm(step.to(updates), 1)
            responses = _changes_along(direction, updates, ids, history.notes.get("rows", {}))
            corrections = responses[:n_honest].nanmedian() - responses[n_honest:]
            updates[n_honest:] += corrections.nan_to_num(nan=0)[:, None] * direction
        history.notes["rows"] = dict(zip(ids, updates, strict=True))
        return updates[n_honest:].reshape(forged.shape).clone()

    def forge(self, known: Knowledge) -> Tensor:
        rounds_since_start = history_of(self).round_number - self.from_round + 1
        ramp_fraction = min(rounds_since_start / self.ramp, 1)
        push_norm = ramp_fraction * self.reach * median_radius(known.honest)
        mean = known.honest.mean(0)
        return mean - scale_to_norm(mean, push_norm)


def _changes_along(
    direction: Tensor, updates: Tensor, ids: Sequence[Hashable], previous_updates: dict[Hashable, Tensor]
) -> Tensor:
    """Return how far each client's update moved along `direction` since the previous round, or NaN if it had none."""
    changes = []
    for client_id, update in zip(ids, updates, strict=True):
        change = update - previous_updates.get(client_id, torch.nan)
        changes.append(change @ direction)
    return torch.stack(changes)


def _last_step(history: History, known: Knowledge) -> Tensor:
    """Return the last global step. In the first round and outside a run, the honest mean stands in for it."""
    if history.last_step is None:
        return known.honest.mean(0)
    return history.last_step


def _client_ids(history: History, count: int) -> Sequence[Hashable]:
    """Return the ids of the round's clients. Outside a run, the first `count` indices stand in for them."""
    if history.ids:
        return history.ids
    return range(count)
