"""Score the clients against the reference: an update that the server trains itself, on clean examples.

The idea is FLTrust's (Cao, Fang, Liu and Gong, 2021). Here the reference is not averaged in, and one round's agreement
counts for little, since an update from few examples is noisy.
"""

import numpy as np

from robustagg.reputation.features import RoundFeatures
from robustagg.reputation.statistics import Records

_RATE = 0.125
"""Early on, the reference favours what most clients hold. A higher rate lets that push a minority out for good."""
_DECAY = 0.985
"""What a score keeps from round to round, so that it sums some sixty rounds."""
_LIMITS = (-5.0, 1.1)
"""A client's weight can fall to under 1% of what it was, or triple."""
_NEGLIGIBLE = 1e-3


def reference_scores(features: RoundFeatures, along_reference: np.ndarray | None, past: Records) -> np.ndarray:
    """Return each client's new score, which is the logarithm of a factor on its weight.

    A client gains if more of its update would have turned the step towards the reference, and loses otherwise.

    Args:
        features: The round.
        along_reference: How far each update lies beyond the median in the reference's direction. If the round has no
            reference, this is None, and the scores only fade.
        past: The clients' records before this round.
    """
    faded = _DECAY * past.reference_score
    if along_reference is None:
        return np.where(abs(faded) > _NEGLIGIBLE, faded, 0)

    # Clipping keeps a client from buying a high score with a long update.
    agreement = along_reference * features.clipping_factors(features.spread) / features.spread
    is_known = past.last_round > 0
    current_mixture = np.where(is_known, past.coefficient, features.weights) + 1e-9 * features.weights
    gain = agreement - np.average(agreement, weights=current_mixture)
    return np.clip(faded + _RATE * gain, *_LIMITS)
