"""Primal-dual homotopy smoothing: Algorithms 1 and 2 of Wei, Yu, Ling and Neely (2018).

Every problem in the package runs through this file. The callers (`central.py`, `peers.py` and `general.py`) each
supply a `Problem`, and a schedule: a function that chooses the next `Stage` from the end of the one before.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class Problem(NamedTuple):
    """A convex problem: minimise f(x) subject to Ax = b and x in X.

    Attributes:
        prox: The proximal map. It maps (v, t) to the minimiser over X of f(x) + ‖x − v‖² / (2t).
        violation: Maps x to Ax − b.
        adjoint: Maps a multiplier λ to Aᵀλ.
        lipschitz: L, the largest eigenvalue of AᵀA.
    """

    prox: Callable[[Tensor, float], Tensor]
    violation: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    lipschitz: float


class Stage(NamedTuple):
    """A run of steps on the problem with (smoothing / 2) ‖x − anchor‖² added to f.

    Attributes:
        problem: The problem without the smoothing term.
        anchor: The centre of the smoothing term, x̃ in the paper.
        multiplier: The Lagrange multiplier λ to start from.
        smoothing: The weight of the smoothing term, μ in the paper.
        length: The number of steps, which is at least 1.
    """

    problem: Problem
    anchor: Tensor
    multiplier: Tensor
    smoothing: float
    length: int


class Step(NamedTuple):
    """The solver's state after one step. `solve` passes it to its `callback`.

    Attributes:
        number: The number of steps taken so far, in all stages.
        x: The latest primal iterate.
        average: The average of this stage's iterates so far, each weighted by 1/θ, where θ is the parameter of the
            acceleration. The paper's bounds apply to this point.
        multiplier: The latest Lagrange multiplier λ.
        violation: The vector Ax − b at `x`.
    """

    number: int
    x: Tensor
    average: Tensor
    multiplier: Tensor
    violation: Tensor


def run_stage(stage: Stage, steps_before: int = 0) -> Iterator[Step]:
    """Run Algorithm 1, accelerated gradient ascent on the smoothed dual, and yield the state after each step.

    The steps are numbered from `steps_before` + 1. Each one computes

        λ̂ = λ + θ (1/θ_previous − 1) (λ − λ_previous)
        x = prox(anchor − Aᵀλ̂ / μ, 1/μ)
        λ = λ̂ + (μ/L) (Ax − b)
        θ = (√(θ⁴ + 4θ²) − θ²) / 2
    """
    problem, anchor, multiplier, smoothing, length = stage
    previous_multiplier = multiplier
    theta = 1.0
    previous_theta = 1.0
    average = anchor
    total_weight = 0.0

    for number in range(steps_before + 1, steps_before + length + 1):
        momentum = theta * (1 / previous_theta - 1)
        extrapolated = multiplier
        if momentum:
            extrapolated = torch.lerp(multiplier, previous_multiplier, -momentum)

        shifted_anchor = torch.add(anchor, problem.adjoint(extrapolated), alpha=-1 / smoothing)
        x = problem.prox(shifted_anchor, 1 / smoothing)

        # Ax − b is the gradient of the smoothed dual.
        violation = problem.violation(x)
        previous_multiplier = multiplier
        multiplier = torch.add(extrapolated, violation, alpha=smoothing / problem.lipschitz)

        if total_weight:
            share_of_x = 1 / (1 + theta * total_weight)
            average = torch.lerp(average, x, share_of_x)
        else:
            average = x
        total_weight += 1 / theta

        previous_theta = theta
        theta = (math.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        yield Step(number, x, average, multiplier, violation)


def run_homotopy(stage: Stage | None, next_stage: Callable[[Stage, Step], Stage | None]) -> Iterator[Step]:
    """Run Algorithm 2, which restarts Algorithm 1 stage after stage, and yield the state after each step.

    Args:
        stage: The first stage, or None to take no steps.
        next_stage: Maps a finished stage and its last step to the next stage, or to None to stop.
    """
    steps = 0
    while stage is not None:
        for step in run_stage(stage, steps):
            yield step
        steps = step.number
        stage = next_stage(stage, step)
