"""Primal-dual homotopy smoothing: Algorithms 1 and 2 of Wei, Yu, Ling and Neely (2018).

Every problem in the package runs through this file. What differs between them is the `Problem`, and the rule
that picks each `Stage` from the end of the one before.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class Problem(NamedTuple):
    """Minimise f(x) subject to Ax = b and x in X."""

    prox: Callable[[Tensor, float], Tensor]
    """(v, t) to the minimiser over X of f(x) + ‖x − v‖² / (2t)."""
    violation: Callable[[Tensor], Tensor]
    """x to Ax − b."""
    adjoint: Callable[[Tensor], Tensor]
    """λ to Aᵀλ."""
    lipschitz: float
    """The largest eigenvalue of AᵀA."""


class Stage(NamedTuple):
    """A run of `length` steps on the problem with (smoothing / 2) ‖x − anchor‖² added to f."""

    problem: Problem
    anchor: Tensor
    multiplier: Tensor
    smoothing: float
    length: int


class Step(NamedTuple):
    """The solver's state after one step."""

    number: int
    """Steps taken so far, in all stages."""
    x: Tensor
    average: Tensor
    """The stage's iterates so far, weighted by 1/θ: the point that the paper's bounds speak of."""
    multiplier: Tensor
    violation: Tensor
    """Ax − b."""


def run_stage(stage: Stage, steps_before: int = 0) -> Iterator[Step]:
    """Algorithm 1: accelerated gradient ascent on the smoothed dual."""
    problem, anchor, multiplier, smoothing, length = stage
    previous, average = multiplier, anchor
    theta = previous_theta = 1.0
    total_weight = 0.0
    for number in range(steps_before + 1, steps_before + length + 1):
        momentum = theta * (1 / previous_theta - 1)
        tentative = torch.lerp(multiplier, previous, -momentum) if momentum else multiplier
        x = problem.prox(torch.add(anchor, problem.adjoint(tentative), alpha=-1 / smoothing), 1 / smoothing)
        violation = problem.violation(x)
        previous, multiplier = multiplier, torch.add(tentative, violation, alpha=smoothing / problem.lipschitz)
        average = torch.lerp(average, x, 1 / (1 + theta * total_weight)) if total_weight else x
        total_weight += 1 / theta
        previous_theta, theta = theta, (math.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        yield Step(number, x, average, multiplier, violation)


def run_homotopy(stage: Stage | None, next_stage: Callable[[Stage, Step], Stage | None]) -> Iterator[Step]:
    """Algorithm 2: restart Algorithm 1 from each stage's end, until `next_stage` gives None."""
    steps = 0
    while stage is not None:
        for step in run_stage(stage, steps):
            yield step
        steps = step.number
        stage = next_stage(stage, step)
