"""Hold back a noisy client that pulls against the direction that most share, until the sign-flip test has cleared it.

Where updates are mostly noise, a reversed one lies as near the median as any other, and both tests (sign-flip and
progress) take many rounds to tell it apart. A short run, such as a fine-tuning, would be over by then. An honest site
can oppose the others too, so this never names a client, and it applies only where nothing else can act yet.
"""

import numpy as np

from robustagg.reputation.features import RoundFeatures, ramp_down
from robustagg.reputation.sign_flip import steadiness
from robustagg.reputation.sketches import RoundSketches
from robustagg.reputation.statistics import Records
from robustagg.reputation.weights import ORDINARY
from robustagg.solver.medians import upper_median

_DECAY = 0.7
"""What the running mean keeps of the past."""
_OPPOSED = (0.0, 0.5)
"""A ramp of a client's disagreement, as a share of the typical client's agreement, or else of its dispersion."""
_CLEARED = (-3.5, -2.0)
"""A ramp of the sign-flip test's log-odds, from cleared to still in doubt."""
_LEAST_FACTOR = 0.1


def running_agreement(sketches: RoundSketches, features: RoundFeatures, past: Records) -> np.ndarray:
    """Return the running mean of the cosine between each update and the trusted mean of all the other updates."""
    weights = features.weights * past.trust * features.clipping_factors(features.spread)
    cosines = sketches.cosines_with_others(weights)
    return np.where(past.last_round > 0, _DECAY * past.agreement + (1 - _DECAY) * cosines, cosines)


def consensus_factors(features: RoundFeatures, records: Records) -> np.ndarray:
    """Return the factor on each client's weight. All are 1 unless the typical client agrees with the others."""
    typical = upper_median(records.agreement, features.weights)
    if not typical > 0:
        return np.ones_like(records.agreement)
    # Where honest clients differ by more than they agree, some of them oppose the rest by chance.
    scale = max(typical, features.dispersion(records.agreement - typical))

    # Each of these runs from 0 to 1, and any one of them excuses the client.
    agrees = ramp_down(-records.agreement / scale, _OPPOSED)
    cleared = ramp_down(records.flip_log_odds, _CLEARED)
    steady = steadiness(records.similarity)
    # What a distant update has against the others is removed anyway, in `weights.mix`.
    is_far = features.distances > ORDINARY * features.spread
    return np.max([agrees, cleared, steady, is_far], axis=0).clip(min=_LEAST_FACTOR)
