"""Turn the tests' results into each client's coefficient in the step.

A client's weight has two parts. Its *core* weight is for its update clipped to one spread of the median, as in centred
clipping (Karimireddy, He and Jaggi, 2021). So clipped, no update can do more harm than a typical one. But a site with
unusual data lies many spreads out, and would hardly be learnt from. So each client also has an *extra* weight, for the
rest of its update, which counts only as far as it does not oppose the core. That is the projection of A-GEM (Chaudhry,
Ranzato, Rohrbach and Elhoseiny, 2019), a cheaper form of that of GEM (Lopez-Paz and Ranzato, 2017).
"""

from typing import NamedTuple

import numpy as np

from robustagg.reputation.features import MeasuredUpdates, RoundFeatures, ramp_down

BOUND = 3
"""In spreads. The result stays within this of the median."""
_RADIUS = 3
"""In peak lengths. An update counts out to this far from the median.

The model fits unusual data no better than it fitted anyone's at the start, so an honest update can be about as long as
updates were then. The spread is no guide to that, since it shrinks as the majority converges.
"""
_ABSURD = (12.0, 24.0)
"""A ramp of the distance in peak lengths, over which an update goes from being shortened to being ignored."""

# Each pair is a ramp of the progress gap, over which weight falls from all to nothing. A lagging client keeps its extra
# weight for longer, since an honest site that is held back falls further behind, and must have a way back.
_CORE_LAG = (0.3, 0.8)
_EXTRA_LAG = (1.0, 2.5)
_LEAD = (1.0, 2.0)

_LEAST_REFERENCE_FACTOR = 0.3
"""On the extra weight, since the server may simply lack a site's kind of data."""
_TOO_FAR_IF_STRICT = (2.5, 3.5)
"""A ramp of the running mean of the distance, in spreads."""
ORDINARY = 2
"""In spreads. Honest clients with similar data lie within this, and may oppose the core unless they contradict it.

Such opposition mostly damps an oscillation, which would grow if it were cancelled, as it does under FedDyn.
"""
_CONTRADICTION = -0.5
"""A cosine with the core's mean. Unusual data mostly lie above it, and wrong labels below."""
_RIDGE = 0.01
"""In spreads. Updates that all but cancel could otherwise get huge counterweights, which would amplify rounding."""


class Factors(NamedTuple):
    """What each piece of evidence does to each client's weight. 1 leaves it as it is.

    Attributes:
        sign_flip: From the sign-flip test.
        consensus: From pulling against most clients, while that test is in doubt.
        copies: From sharing one weight with the clients that sent the same update.
        core_progress: From the progress test, on the core weight.
        extra_progress: The same on the extra weight.
        reference: From the server's reference. It alone can exceed 1.
        radius: From clipping the update to the radius.
        strict: From staying far away, under strict reputation.
    """

    sign_flip: np.ndarray
    consensus: np.ndarray
    copies: np.ndarray
    core_progress: np.ndarray
    extra_progress: np.ndarray
    reference: np.ndarray
    radius: np.ndarray
    strict: np.ndarray


class Trust(NamedTuple):
    """The factor on each client's own weight, in parts that add up.

    Attributes:
        core: For its update within one spread of the median.
        extra: For the rest, as far as that does not oppose the core.
        vouched: For the rest of a vouched client's update, which counts as it is.
    """

    core: np.ndarray
    extra: np.ndarray
    vouched: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.core + self.extra + self.vouched


class Mixture(NamedTuple):
    """The step, which is Σ coefficient × update.

    Attributes:
        influence: Each client's share in it. The shares sum to 1.
        coefficients: The shares plus the counterweights, which only cancel opposition to the core.
    """

    influence: np.ndarray
    coefficients: np.ndarray


def progress_factors(gap: np.ndarray, room: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the progress test's factors on the core weight, and on the extra weight.

    See `ProgressResult` for `gap` and `room`, and `Factors` for `radius`.
    """
    core = ramp_down(-gap, _CORE_LAG) * ramp_down(gap, _LEAD)
    # While the others' training raises an honest site's loss, its updates grow, and its lag grows ever faster. Counting
    # the part beyond the radius, which the site is not served for, would shut it out for good.
    lag = -gap * radius
    extra = ramp_down(lag, _EXTRA_LAG) * ramp_down(gap / room, _LEAD)
    return core, extra


def copy_factors(originals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return factors under which clients with the same update weigh as much together as the heaviest of them alone.

    So copying an update neither helps nor harms the client that it was copied from. A group with half of the weight is
    no minority's trick, and is left as it is.
    """
    heaviest = np.zeros(len(weights))
    np.maximum.at(heaviest, originals, weights)
    together = np.bincount(originals, weights)[originals]
    return np.where(together < 0.5, heaviest[originals] / together, 1)


def radius_factors(features: RoundFeatures, peak_length: float) -> np.ndarray:
    """Return the factors that bring the updates within the radius, and that are 0 for absurdly distant ones."""
    peak_length = features.in_round_units(peak_length)
    if not peak_length > 0:
        return np.zeros_like(features.distances)
    return features.clipping_factors(_RADIUS * peak_length) * ramp_down(features.distances / peak_length, _ABSURD)


def strict_factors(mean_distance: np.ndarray) -> np.ndarray:
    return ramp_down(mean_distance, _TOO_FAR_IF_STRICT)


def assign_trust(features: RoundFeatures, factors: Factors, is_vouched: np.ndarray, strict: bool) -> Trust:
    """Combine the factors into the parts of each client's weight."""
    base = factors.sign_flip * factors.consensus * factors.copies * factors.radius * factors.strict
    core = base * factors.core_progress * factors.reference * features.clipping_factors(features.spread)
    whole = base * factors.reference.clip(_LEAST_REFERENCE_FACTOR, 1)
    extra = np.maximum(whole - core, 0) * factors.extra_progress
    if strict:
        extra = np.zeros_like(extra)

    # Only reversal counts against a vouched client.
    core = np.where(is_vouched, np.minimum(core, factors.sign_flip), core)
    return Trust(core, np.where(is_vouched, 0, extra), np.where(is_vouched, factors.sign_flip - core, 0))


def mix(updates: MeasuredUpdates, features: RoundFeatures, trust: Trust) -> Mixture:
    """Take the mean of the updates under their trust, without what opposes the core, and within the bound."""
    median = features.median_coefficients
    weights = features.weights * trust.total
    total = weights.sum()
    if not total > 0:
        return Mixture(median, median)

    influence = weights / total
    core = features.weights * trust.core / total
    extra = features.weights * trust.extra / total
    coefficients = influence + _counterweights(updates, features, core, extra)

    distance = updates.distance_beyond(BOUND * features.spread, features, coefficients)
    if distance is None:
        return Mixture(influence, coefficients)
    kept = BOUND * features.spread / distance
    return Mixture(kept * influence + (1 - kept) * median, kept * coefficients + (1 - kept) * median)


def _counterweights(
    updates: MeasuredUpdates, features: RoundFeatures, core: np.ndarray, extra: np.ndarray
) -> np.ndarray:
    """Return the coefficients to add, so that the extra weights oppose the core no longer.

    Clients that merely differ go first. They then join the core, and are protected from those that contradict it.
    """
    if not extra.any():
        return np.zeros_like(core)
    length, components = updates.along(features, core)
    contradicts = components < _CONTRADICTION * features.lengths
    differing = np.where(contradicts, 0, extra)
    contradicting = np.where(contradicts, extra, 0)
    is_unusual = features.distances > ORDINARY * features.spread
    counterweights = _cancel((differing * is_unusual) @ components, core, length, features.spread)
    if not contradicting.any():
        return counterweights

    protected = core + differing
    length, components = updates.along(features, protected)
    return counterweights + _cancel(contradicting @ components, protected, length, features.spread)


def _cancel(component: float, protected: np.ndarray, length: float, spread: float) -> np.ndarray:
    """Return the multiple of `protected` that cancels a negative component along their sum, which has this length."""
    if component >= 0:
        return np.zeros_like(protected)
    ridge = _RIDGE * spread * protected.sum()
    return protected * -component / (length + ridge**2 / length)
