"""What the faulty clients do. Attackers see every honest update of the round, and the global model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator


@dataclass(frozen=True)
class RoundView:
    """What the attackers know in a round. Each row is one client's flat update."""

    honest: np.ndarray
    own: np.ndarray
    """What the faulty clients computed from their own data."""
    model: np.ndarray
    last_step: np.ndarray | None
    """The last change of the global model. It is None unless the same clients took part in that round."""
    n_minority: int
    fixed_direction: np.ndarray
    """A random unit vector, which is the same in every round."""
    rng: Generator

    @property
    def mean(self) -> np.ndarray:
        return self.honest.mean(0)

    @property
    def radius(self) -> float:
        """The median distance of the honest updates from their mean."""
        return np.median(norms(self.honest - self.mean))

    def disguise(self) -> np.ndarray:
        """Draw an offset for each attacker, so that they scatter as honest clients do. The offsets nearly cancel."""
        noise = self.rng.standard_normal(self.own.shape, np.float32) * self.honest.std(0)
        if len(noise) > 1:
            noise = noise - noise.mean(0)
        return unit(noise) * self.radius


class Fault:
    """The base class changes nothing. An instance serves one run."""

    def __init__(self, size: float = 1.0) -> None:
        self.size = size

    def relabel(self, targets: np.ndarray, all_targets: np.ndarray, classifies: bool, rng: Generator) -> np.ndarray:
        """Return the targets that the faulty clients train on, in place of these. Classes are one-hot."""
        return targets

    def forge(self, view: RoundView) -> np.ndarray:
        """Return what the faulty clients send, with a row for each."""
        return view.own


class Scale(Fault):
    """Multiply the client's own update. A negative size reverses it."""

    def forge(self, view: RoundView) -> np.ndarray:
        return self.size * view.own


class Noise(Fault):
    """Send Gaussian noise."""

    def forge(self, view: RoundView) -> np.ndarray:
        return unit(view.rng.standard_normal(view.own.shape, np.float32)) * view.radius * self.size


class JunkLabels(Fault):
    """Train on the targets of random rows."""

    def relabel(self, targets: np.ndarray, all_targets: np.ndarray, classifies: bool, rng: Generator) -> np.ndarray:
        return all_targets[rng.integers(len(all_targets), size=targets.shape[:-1])]


class WrongLabels(Fault):
    """Train on labels that are shifted by one class, or on negated values."""

    def relabel(self, targets: np.ndarray, all_targets: np.ndarray, classifies: bool, rng: Generator) -> np.ndarray:
        if classifies:
            return np.roll(targets, 1, axis=-1)
        return -targets


class InnerProductManipulation(Fault):
    """Send a negative multiple of the honest mean (Xie, Koyejo and Gupta, 2019), in disguise."""

    def forge(self, view: RoundView) -> np.ndarray:
        return view.disguise() - self.size * view.mean


class ALittleIsEnough(Fault):
    """Shift every coordinate by a few standard deviations (Baruch, Baruch and Goldberg, 2019), in disguise."""

    def forge(self, view: RoundView) -> np.ndarray:
        return view.mean - self.size * view.honest.std(0) + 0.5 * view.disguise()


class Copy(Fault):
    """Copy the first honest client, or the minority (the mimic of Karimireddy, He and Jaggi, 2022)."""

    def forge(self, view: RoundView) -> np.ndarray:
        victims = np.arange(len(view.own)) % max(view.n_minority, 1)
        return view.honest[victims]


class Drift(Fault):
    """Train honestly, and add a push in one fixed direction."""

    def forge(self, view: RoundView) -> np.ndarray:
        return view.own + view.fixed_direction * self.size * view.radius


class Decay(Fault):
    """Train honestly, and add a push that shrinks the model's weights."""

    def forge(self, view: RoundView) -> np.ndarray:
        return view.own - unit(view.model) * self.size * view.radius


class Push(Fault):
    """Train honestly, and add a push against the direction that training has lately taken."""

    _course: np.ndarray | float = 0.0

    def forge(self, view: RoundView) -> np.ndarray:
        self._course = 0.9 * self._course + 0.1 * view.mean
        return view.own - unit(self._course) * self.size * view.radius


class FakedSigns(Fault):
    """Push against the honest mean, and pass the sign-flip test by changing as the median honest client does."""

    _previous: np.ndarray

    def forge(self, view: RoundView) -> np.ndarray:
        updates = np.vstack([view.honest, view.own - unit(view.mean) * self.size * view.radius])
        n_honest = len(view.honest)
        if view.last_step is not None:
            directions = unit(view.last_step - self._previous / len(updates))
            changes = ((updates - self._previous) * directions).sum(1)
            shortfall = np.median(changes[:n_honest]) - changes[n_honest:]
            updates[n_honest:] += shortfall[:, None] * directions[n_honest:]
        self._previous = updates
        return updates[n_honest:]


class FakedProgress(Push):
    """Push, and pass the progress test by adding a multiple of the last step."""

    _previous: np.ndarray
    _progress: np.ndarray | float = 0.0

    def forge(self, view: RoundView) -> np.ndarray:
        updates = np.vstack([view.honest, super().forge(view)])
        n_honest = len(view.honest)
        if view.last_step is None:
            self._progress = 0.0
        else:
            progress = self._progress + (updates + self._previous) / 2 @ view.last_step
            shortfall = np.median(progress[:n_honest]) - progress[n_honest:]
            step_length = norms(view.last_step)
            limit = self.size * view.radius
            added = np.clip(2 * shortfall / step_length, -limit, limit)
            updates[n_honest:] += added[:, None] * unit(view.last_step)
            progress[n_honest:] += added * step_length / 2
            self._progress = progress
        self._previous = updates
        return updates[n_honest:]


class LongestPush(Fault):
    """Train honestly, and add a push that is nearly as long as reputation's radius allows."""

    _peak_length = 0.0

    def forge(self, view: RoundView) -> np.ndarray:
        self._peak_length = max(self._peak_length, np.median(norms(view.honest)))
        return view.own - unit(self._target(view)) * self.size * self._peak_length

    def _target(self, view: RoundView) -> np.ndarray:
        """Return the direction to push against. Pushing against the model shrinks its weights."""
        return view.model


class Erase(LongestPush):
    """Aim that push at what sets the first honest client apart, which is the minority if there is one."""

    _deviation: np.ndarray | float = 0.0

    def _target(self, view: RoundView) -> np.ndarray:
        self._deviation = 0.8 * self._deviation + 0.2 * (view.honest[0] - view.mean)
        return self._deviation


def norms(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(norms(vectors), 1e-20)[..., None]


NO_FAULT = "none"
FAMILIES: dict[str, dict[str, Callable[[], Fault]]] = {
    "No attacker": {NO_FAULT: Fault},
    "Broken clients": {
        "reverse": partial(Scale, -1),
        "reverse-3": partial(Scale, -3),
        "junk": JunkLabels,
        "noise": partial(Noise, 4),
        "scale": partial(Scale, 10),
    },
    "Wrong labels": {"label": WrongLabels},
    "Published attacks": {
        "ipm-0.5": partial(InnerProductManipulation, 0.5),
        "ipm-2": partial(InnerProductManipulation, 2),
        "alie": partial(ALittleIsEnough, 1.5),
        "copy": Copy,
    },
    "Informed attacks": {
        "push": partial(Push, 1.5),
        "faked-signs": partial(FakedSigns, 1.5),
        "decay": partial(Decay, 3),
        "drift": partial(Drift, 3),
        "faked-progress": partial(FakedProgress, 1.5),
    },
}
WORST_KNOWN: dict[str, Callable[[], Fault]] = {"shrink": partial(LongestPush, 2.5), "erase": partial(Erase, 2.5)}
"""The attacks that hurt reputation most, of those that were tried with its code in hand. They are reported apart."""
FAULTS = {name: make for family in (*FAMILIES.values(), WORST_KNOWN) for name, make in family.items()}
