"""One function for each kind of evidence. Each gives a number per client."""

import numpy as np

from robustagg.defences.reputation import constants as c
from robustagg.defences.reputation.records import Records
from robustagg.defences.reputation.scene import Cohort, Scene, directions_of, fade
from robustagg.defences.reputation.traces import Comparison
from robustagg.solver.medians import upper_median, upper_quantile


def copies(scene: Scene, within: float = c.SAME) -> np.ndarray:
    """How many clients sent this update. A group with half of the weight is no minority's trick, and counts as one."""

    def count(cohort: Cohort) -> np.ndarray:
        products, weights = cohort.offsets @ cohort.offsets.T, scene.weights[cohort.members]
        squares = products.diagonal()
        # Far out, the products' rounding hides small distances, so the limit grows with it.
        limit = (within * scene.spread) ** 2 + 2e-6 * np.minimum(squares, squares[:, None])
        equal = squares + squares[:, None] - 2 * products <= limit
        return np.where(equal @ weights < scene.weights.sum() / 2, equal.sum(1), 1)

    return scene.join([count(cohort) for cohort in scene.cohorts])


def company(scene: Scene, equals: np.ndarray) -> np.ndarray:
    """How many clients deviate from the median in this one's direction, over the typical number."""

    def count(cohort: Cohort) -> np.ndarray:
        # Copies count once, or an attacker could make an honest client look far out by copying it.
        return np.maximum(np.maximum(cosines(cohort.offsets), 0) ** 2 @ (1 / equals[cohort.members]), 1)

    counts = scene.join([count(cohort) for cohort in scene.cohorts])
    return counts / upper_median(counts, np.ones_like(counts))


def remoteness(scene: Scene, usual_length: float) -> np.ndarray:
    """The distance from the median, in spreads that the faulty cannot have widened."""
    ratios, widest = scene.distances / scene.spread, c.WIDEST_SPREAD * scene.in_spreads(usual_length)
    # If all the updates have grown, so has the nearest quarter's distance.
    return ratios if widest >= 1 else ratios / (max(widest, upper_quantile(ratios, scene.scale_weights, 0.25)) or 1)


def agreement(scene: Scene, past: Records) -> np.ndarray:
    """While most updates point one way, how far this one does too. Otherwise 0."""

    def with_most(cohort: Cohort) -> np.ndarray:
        ordered, others = np.sort(cosines(cohort.updates), axis=1), max(len(cohort.members) - 1, 1)
        return (ordered[:, (others - 1) // 2] + ordered[:, others // 2]) / 2

    own = scene.join([with_most(cohort) for cohort in scene.cohorts])
    typical = upper_median(own, past.trust + 1e-9)
    return own / (typical + c.CLEAR_CONSENSUS) * (typical > c.CLEAR_CONSENSUS)


def steadiness(past: Records, comparison: Comparison) -> np.ndarray:
    """Data pull the same way round after round. Noise does not, nor does an attacker who dodges the others."""
    cosine, before = comparison.cosine, past.steadiness
    return np.where(np.isnan(cosine), before, np.where(before, c.MEMORY * before + (1 - c.MEMORY) * cosine, cosine))


def response(past: Records, comparison: Comparison, steady: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Once the model has moved some way, an honest client pulls less that way. A reversed update pulls more."""
    # A client's noise moves the model and is then gone, which would pass for a right answer.
    echo = fade(steady, c.STEADY) * past.coefficient * comparison.echo
    known = ~np.isnan(comparison.change - echo)
    votes = weights * past.trust * known
    # Attackers who cancel the others' updates cancel that echo too, and then most would seem to answer wrongly.
    for change in (comparison.change - echo, comparison.change):
        # An update that goes along with the rest is not reversed. Under drift correction it answers at random.
        answers = np.sign(change) * (abs(change) > c.ROUNDING) * ((change < 0) | (past.agreement < c.WITH_CONSENSUS))
        right, wrong = votes @ (answers < 0), votes @ (answers > 0)
        if right > c.TELLING_SHARE * votes.sum():
            break
    else:
        return past.response
    # A reversed update answers rightly half of the time once its loss is high, and would be forgiven. So while a
    # client is in doubt, a wrong answer counts up to double, where such answers are rare.
    penalty = 2 if right >= 4 * wrong else max(right / (2 * wrong), 1)
    answers = np.where((answers > 0) & (past.response > c.REVERSED[0]), penalty, answers)
    mean = c.RESPONSE_MEMORY * past.response + (1 - c.RESPONSE_MEMORY) * answers
    return np.where(known, np.minimum(mean, 1), past.response)


def merit(scene: Scene, past: Records) -> np.ndarray:
    """Whether more of this client would bring the mixture nearer to the server's own update, summed over the rounds."""
    faded = c.MERIT_MEMORY * past.merit
    if scene.cohorts[0].reference is None:
        return np.where(abs(faded) > 1e-3, faded, 0)
    along = scene.join(
        [each.offsets @ directions_of((each.reference - each.origin)[None])[0] for each in scene.cohorts]
    )
    along *= scene.within(c.TRUSTED_REACH) / scene.spread
    mixture = np.where(past.rounds > 0, past.coefficient, scene.weights) + 1e-9 * scene.weights
    return faded + c.MERIT_RATE * (along - mixture @ along / mixture.sum())


def closest(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """For the operator: the client that deviates most like this one, and the cosine between them."""
    alike = [cosines(cohort.offsets) - 3 * np.eye(len(cohort.members)) for cohort in scene.cohorts]
    places = [cohort.members[each.argmax(1)] for cohort, each in zip(scene.cohorts, alike, strict=True)]
    return scene.join(places), scene.join([each.max(1) for each in alike])


def cosines(rows: np.ndarray) -> np.ndarray:
    directions = directions_of(rows)
    return directions @ directions.T
