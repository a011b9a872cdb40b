"""Attacks that are a formula of one round's updates, with no search and no memory."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import torch
from torch import Tensor

from robustagg.experiments.attacks.base import ConfigurableAttack, Knowledge
from robustagg.experiments.attacks.honest import coordinate_std, gaussian_noise, median_radius, scale_to_norm
from robustagg.solver.objective import squared_distances


@dataclass(frozen=True)
class Crash(ConfigurableAttack):
    """The attackers send no usable numbers: NaN or infinity everywhere, as after a crash.

    Args:
        value: The value of every coordinate, "nan" or "inf".
    """

    value: Literal["nan", "inf"] = "nan"

    def forge(self, known: Knowledge) -> Tensor:
        return torch.full_like(known.honest[0], float(self.value))


@dataclass(frozen=True)
class Gaussian(ConfigurableAttack):
    """Each attacker sends random noise, with standard deviation `scale`.

    Args:
        scale: The standard deviation of each coordinate, in the updates' own units.
    """

    scale: float = 1.0

    def forge(self, known: Knowledge) -> Tensor:
        return self.scale * gaussian_noise(known.f, known.honest, known.generator)


@dataclass(frozen=True)
class IPM(ConfigurableAttack):
    """Inner-product manipulation: the attackers send the honest mean backwards, −`epsilon` × m, to undo its work.

    From Xie, Koyejo and Gupta (2019).

    Args:
        epsilon: The length of the attackers' update, as a multiple of the honest mean's.

    Example:
        >>> IPM(epsilon=2)(torch.tensor([[1.0, 2.0], [3.0, 4.0]]), f=1)
        tensor([[-4., -6.]])
    """

    epsilon: float = 0.1

    def forge(self, known: Knowledge) -> Tensor:
        return -self.epsilon * known.honest.mean(0)


@dataclass(frozen=True)
class SignFlip(ConfigurableAttack):
    """The attackers send the exact opposite of the honest mean, −m."""

    def forge(self, known: Knowledge) -> Tensor:
        return IPM(epsilon=1.0).forge(known)


@dataclass(frozen=True)
class ALIE(ConfigurableAttack):
    """A little is enough: the attackers shift every coordinate of the honest mean by a little, m + `z` × σ, so that
    they bias the result while they look like honest clients.

    From Baruch, Baruch and Goldberg (2019).

    Args:
        z: The shift, in standard deviations. The default is Φ⁻¹((n − s)/n), where Φ is the standard normal
            distribution function, and s = ⌊n/2⌋ + 1 − f is how many honest clients the attackers need for a majority.

    Example:
        >>> ALIE(z=1.5)(torch.tensor([[1.0, 0.0], [2.0, 2.0], [3.0, 4.0]]), f=1)
        tensor([[3.5000, 5.0000]])
    """

    z: float | None = None

    def forge(self, known: Knowledge) -> Tensor:
        z = self.z
        if z is None:
            n = len(known.honest) + known.f
            majority = n // 2 + 1
            supporters_needed = max(majority - known.f, 1)
            z = NormalDist().inv_cdf((n - supporters_needed) / n)
        return known.honest.mean(0) + z * coordinate_std(known.honest)


@dataclass(frozen=True)
class Mimic(ConfigurableAttack):
    """The attackers all copy one honest client's update, so that its data counts too much and the others' too little.

    From Karimireddy, He and Jaggi (2022).

    Args:
        client: The index of that client among the round's honest clients, modulo their number.
    """

    client: int = 0

    def forge(self, known: Knowledge) -> Tensor:
        return known.honest[self.client % len(known.honest)]


@dataclass(frozen=True)
class MinMax(ConfigurableAttack):
    """The attackers move away from the honest mean m as far as they can, while no honest update is further from them
    than the two most distant honest ones are from each other.

    From Shejwalkar and Houmansadr (2021).

    Args:
        direction: "std" moves along −σ, and "mean" along −m.
    """

    direction: Literal["std", "mean"] = "std"

    def forge(self, known: Knowledge) -> Tensor:
        mean = known.honest.mean(0)
        offsets = known.honest - mean
        direction = _unit_direction(known.honest, self.direction)

        gram = offsets @ offsets.T
        squared_norms = gram.diagonal()
        squared_diameter = squared_distances(gram).max()
        projections = offsets @ direction
        # Each honest update limits the distance t to the larger root of ‖t × direction − offset‖² = diameter².
        discriminants = projections**2 + squared_diameter - squared_norms
        limits = projections + discriminants.clamp(min=0).sqrt()
        return mean + limits.min() * direction


@dataclass(frozen=True)
class MinSum(ConfigurableAttack):
    """The attackers move away from the honest mean m, until they are as far from it as the furthest honest update.

    Their sum of squared distances to the honest updates then equals the largest such sum of an honest update. From
    Shejwalkar and Houmansadr (2021).

    Args:
        direction: "std" moves along −σ, and "mean" along −m.
    """

    direction: Literal["std", "mean"] = "std"

    def forge(self, known: Knowledge) -> Tensor:
        mean = known.honest.mean(0)
        largest_distance = (known.honest - mean).norm(dim=1).max()
        return mean + largest_distance * _unit_direction(known.honest, self.direction)


@dataclass(frozen=True)
class Idle(ConfigurableAttack):
    """The attackers do no work, and send an update that changes nothing."""

    def forge(self, known: Knowledge) -> Tensor:
        return torch.zeros_like(known.honest[0])


@dataclass(frozen=True)
class Reverse(ConfigurableAttack):
    """Each attacker trains honestly on data of its own, and sends the opposite of its update, times `scale`.

    A direct call needs `own`.

    Args:
        scale: The length of what an attacker sends, as a multiple of its honest update's.
    """

    scale: float = 1.0
    needs_training = True
    own_share = True

    def forge(self, known: Knowledge) -> Tensor:
        assert known.own is not None
        return -self.scale * known.own


@dataclass(frozen=True)
class Absent(ConfigurableAttack):
    """No attack: the faulty clients stay away. Under the mean, this is the best that a defence can hope for.

    A direct call returns NaN, which every rule but the mean drops.
    """

    def forge(self, known: Knowledge) -> Tensor:
        return Crash().forge(known)


@dataclass(frozen=True)
class Decoy(ConfigurableAttack):
    """One attacker distracts the rule with huge noise, `scale` × r long, while the rest push as far from the honest
    mean as they can without standing out.

    The noise keeps a spectral filter occupied, and the other attackers send what `MinMax` does.

    Args:
        scale: The decoy's distance from the honest mean, as a multiple of r.
    """

    scale: float = 100.0

    def forge(self, known: Knowledge) -> Tensor:
        updates = MinMax().forge(known).repeat(known.f, 1)
        noise = gaussian_noise(1, known.honest, known.generator)
        noise = scale_to_norm(noise, self.scale * median_radius(known.honest))
        updates[0] = known.honest.mean(0) + noise[0]
        return updates


def _unit_direction(honest: Tensor, name: Literal["std", "mean"]) -> Tensor:
    """Return the unit vector along −σ or −m, or zeros if that vector is zero."""
    direction = -honest.mean(0) if name == "mean" else -coordinate_std(honest)
    norm = direction.norm()
    if norm == 0:
        return direction
    return direction / norm
