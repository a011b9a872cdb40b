"""From each client's say to its coefficient in the step."""

import numpy as np

from robustagg.defences.reputation import constants as c
from robustagg.defences.reputation.assessment import Assessment
from robustagg.defences.reputation.scene import Cohort, Scene, directions_of, lengths_of
from robustagg.solver.medians import upper_median


def mix(scene: Scene, assessment: Assessment) -> tuple[np.ndarray, np.ndarray]:
    """Each client's influence, which sums to 1, and its counterweight. The step is Σ (their sum) × update."""
    free, guarded = scene.weights * assessment.free, scene.weights * assessment.guarded
    anchor = scene.median.coefficients.numpy()[scene.rows]
    if not (total := free.sum() + guarded.sum()) > 0:
        return anchor, np.zeros_like(anchor)
    trusted = assessment.free > c.TRUSTED * upper_median(assessment.free, assessment.free + 1e-300)
    has_direction = scene.lengths > c.SHORTEST * upper_median(scene.lengths, scene.weights)
    shares, extras, left = [], [], 1.0
    for cohort in scene.cohorts:
        own = cohort.members
        say = (free[own] + guarded[own]) / total
        extra = _offset_in_turn(cohort.updates, free[own], guarded[own], trusted[own], has_direction[own]) / total
        # Each cohort's mean is kept within reach, and so their mean is too. What is cut off goes to the median.
        kept = _within_reach(cohort, say + extra, say.sum(), c.WIDEST_REACH * scene.spread)
        shares.append(kept * say)
        extras.append(kept * extra)
        left -= kept * say.sum()
    return scene.join(shares) + (left * anchor if left > 1e-12 else 0), scene.join(extras)


def _offset_in_turn(
    updates: np.ndarray, free: np.ndarray, guarded: np.ndarray, trusted: np.ndarray, has_direction: np.ndarray
) -> np.ndarray:
    """Clients that only differ go first, and are then protected too from those that contradict the trusted outright."""
    if not guarded.any():
        return guarded
    mild = directions_of(updates) @ directions_of((free @ updates)[None])[0] > c.CONTRADICTION
    protected = trusted | (mild & (guarded > c.TRUSTED * guarded.max()))
    first = _counterweights(updates, free, guarded * mild, trusted & has_direction)
    return first + _counterweights(updates, free, guarded * ~mild, protected & has_direction)


def _counterweights(updates: np.ndarray, free: np.ndarray, guarded: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Extra weight for the trusted clients: the least change to the guarded part after which it opposes none of them.

    It may use up as much of their own progress as an equal weight of theirs makes.
    """
    extra, lengths = np.zeros(len(updates)), lengths_of(updates)
    if not (guarded.any() and trusted.any()):
        return extra
    added = (guarded + guarded.sum() * free / (free.sum() or 1)) @ updates
    directions = updates[trusted] / lengths[trusted, None]
    if (directions @ added).min() < 0:
        from scipy.optimize import nnls  # It takes a third of a second to load, and many runs never need it.

        scale, count = abs(added).max(), len(directions)
        matrix = np.concatenate([directions.T, c.RIDGE**0.5 * np.eye(count)])
        found, _ = nnls(matrix, np.concatenate([-added / scale, np.zeros(count)]), maxiter=30 * count)
        extra[trusted] = found * scale / lengths[trusted]
    return extra


def _within_reach(cohort: Cohort, weights: np.ndarray, share: float, reach: float) -> float:
    """The factor that brings the cohort's part of the result to within its share of the reach."""
    distance = float(np.linalg.norm(weights @ cohort.offsets - (weights.sum() - share) * cohort.origin))
    return 1.0 if distance <= share * reach else share * reach / distance
