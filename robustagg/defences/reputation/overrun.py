"""Notice a round in which the faulty clients seem to be the majority, as happens when clients are sampled."""

import math

import numpy as np

from robustagg.defences.reputation import constants as c
from robustagg.defences.reputation.evidence import copies
from robustagg.defences.reputation.memory import Memory
from robustagg.defences.reputation.records import Records
from robustagg.defences.reputation.scene import Scene
from robustagg.solver.medians import upper_median


def set_aside(scene: Scene, past: Records, memory: Memory) -> dict[int, str]:
    """The places that an overrun round goes on without, with their reasons.

    All the others are short, so the step is too. A real change, such as a higher learning rate, gets through at once
    if nearly every client shows it, in its second round if the same clients do, and else once it is the recent median.
    """
    if not memory.lengths:
        return _set_aside_at_first(scene)
    usual, shares, lengths = memory.usual_length, scene.weights, scene.true_lengths
    if usual == math.inf:
        return {}
    if shares @ ((past.last_round == memory.rounds) & (lengths > c.LONGEST * usual)) > 0.5:
        usual = max(usual, memory.lengths[-1])
    long, distrusted = lengths > c.LONGEST * usual, past.trust < c.DISTRUSTED
    aside = long | distrusted
    if max(shares @ long, shares @ distrusted) < 0.5 * (1 - 1e-12) or shares @ ~aside < c.LEAST_REST:
        return {}
    reasons = "was distrusted before", f"sent an update over {c.LONGEST} times as long as is usual"
    return {int(row): _left_out(reasons[int(long[row])]) for row in np.flatnonzero(aside)}


def _set_aside_at_first(scene: Scene) -> dict[int, str]:
    """With no past to go by, plausible updates that are far shorter than most are taken for the honest ones."""
    lengths = scene.lengths
    short = _plausible(scene) & (lengths > 0) & (lengths < upper_median(lengths, scene.weights) / c.RUINOUS)
    if short.sum() < c.FEWEST_SHORT or scene.weights @ short < c.LEAST_REST:
        return {}
    return {int(row): _left_out("sent a far longer update than several others") for row in np.flatnonzero(~short)}


def _plausible(scene: Scene) -> np.ndarray:
    """Those that are no copies and lie within reach of the median, or anywhere if most clients sent one update."""
    if scene.spread == 0:
        return scene.distances > 0
    return (scene.distances <= c.WIDEST_REACH * scene.spread) & (copies(scene, within=0) == 1)


def _left_out(cause: str) -> str:
    return f"{cause}, in a round where most clients looked wrong, and was left out"
