"""The homotopy on a user's own problem: minimise f(x) subject to Ax = b and x in X."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from robustagg.errors import check_integer, check_number, quote
from robustagg.solver.homotopy import Problem, Stage, Step, run_homotopy
from robustagg.solver.operators import as_operator, as_real_tensor, squared_norm

_MAX_STEPS = 200_000
_FIRST_LENGTH, _LONGEST = 20, 1000
_IMBALANCE = 4
_SMOOTHING_RANGE = 2.0**60


@dataclass(frozen=True, eq=False)
class Solution:
    x: Tensor
    multiplier: Tensor
    """λ in the Lagrangian f(x) + ⟨λ, Ax − b⟩."""
    violation: float
    """‖Ax − b‖."""
    steps: int
    converged: bool
    """Whether feasibility and stationarity are both within `tol`, each relative to its own terms."""


@dataclass(frozen=True)
class PaperSchedule:
    """The schedule as published: K = ⌈log₂(ε₀/ε)⌉ + 1 stages, stage k with μ = ε₀ / (2ᵏ D²).

    Each stage is anchored at the last one's average. It runs to its end whatever `tol` is.
    """

    diameter: float
    """D, a bound on the diameter of X."""
    epsilon: float = 1e-3
    initial_gap: float = 1.0
    """ε₀."""
    stage_steps: int | None = None
    """Steps in every stage. By default stage k takes (D / ε^0.8) k / K, as in the paper's experiments."""

    def __post_init__(self) -> None:
        for name in ("diameter", "epsilon", "initial_gap"):
            check_number(name, getattr(self, name), positive=True)
        if self.epsilon > self.initial_gap:
            raise ValueError(f"epsilon must be at most initial_gap = {self.initial_gap}, got {self.epsilon}")
        if self.stage_steps is not None:
            check_integer("stage_steps", self.stage_steps, 1)

    def stages(self) -> list[tuple[float, int]]:
        """Each stage's μ and number of steps."""
        count = math.ceil(math.log2(self.initial_gap / self.epsilon)) + 1
        longest = self.diameter / self.epsilon**0.8
        return [
            (self.initial_gap / self.diameter**2 / 2**k, self.stage_steps or math.ceil(longest * k / count))
            for k in range(1, count + 1)
        ]


def solve(
    prox: Callable[[Tensor, float], Tensor],
    A: Any,
    b: Any,
    *,
    start: Any = None,
    schedule: PaperSchedule | None = None,
    tol: float = 1e-6,
    max_steps: int | None = None,
    callback: Callable[[Step], object] | None = None,
) -> Solution:
    """Minimise a convex f(x) subject to Ax = b and x in X.

    Args:
        prox: Maps a tensor v and a number t to the minimiser over X of f(x) + ‖x − v‖² / (2t).
        A: A dense or sparse matrix from torch, NumPy or SciPy, a SciPy linear operator, or a `LinearOperator`.
        b: The right-hand side. It sets the dtype and the device.
        start: The first anchor. By default zero.
        schedule: By default the smoothing follows the balance of the two residuals, so there is nothing to tune.
        tol: The relative accuracy of feasibility and of stationarity.
        max_steps: By default 200,000, or the whole of a `PaperSchedule`. An infeasible problem uses them all.
        callback: Called with the `Step` after every step.
    """
    check_number("tol", tol)
    if max_steps is not None:
        check_integer("max_steps", max_steps, 1)
    if not isinstance(schedule, PaperSchedule | None):
        raise TypeError(f"schedule must be a PaperSchedule or None, got {quote(schedule)}")
    b = as_real_tensor("b", b)
    problem, anchor = _pose(prox, A, b, start)
    judge = _Judge(problem, b, anchor)
    planned = iter(schedule.stages() if schedule else [(1.0, _FIRST_LENGTH)])

    def next_stage(stage: Stage, step: Step) -> Stage | None:
        judge.record(stage, step)
        if schedule:
            following = next(planned, None)
            return following and Stage(problem, step.average, step.multiplier, *following)
        return None if judge.within(tol) else judge.rebalance(stage, step)

    for step in run_homotopy(Stage(problem, anchor, torch.zeros_like(b), *next(planned)), next_stage):
        if callback:
            callback(step)
        if step.number == (max_steps or (None if schedule else _MAX_STEPS)):
            break
    x = step.average if schedule else step.x
    violation = float(problem.violation(x).norm())
    converged = judge.within(tol) and violation <= tol * judge.violation_scale(x)
    return Solution(x, step.multiplier, violation, step.number, converged)


def _pose(prox: Callable[[Tensor, float], Tensor], matrix: Any, b: Tensor, start: Any) -> tuple[Problem, Tensor]:
    operator = as_operator(matrix, b)
    zero = torch.zeros_like(operator.adjoint(b))
    anchor = zero if start is None else as_real_tensor("start", start).to(zero)
    if anchor.shape != zero.shape:
        raise ValueError(f"start must have the shape of Aᵀb, {(*zero.shape,)}, got {(*anchor.shape,)}")
    probe = prox(anchor.clone(), 1.0)
    if not isinstance(probe, Tensor) or probe.shape != anchor.shape:
        raise TypeError(f"prox must return a tensor of shape {(*anchor.shape,)}, got {quote(probe)}")
    lipschitz = squared_norm(operator, zero)
    check_number("A's norm", lipschitz, positive=True)
    return Problem(prox, lambda x: operator.forward(x) - b, operator.adjoint, lipschitz), anchor


class _Judge:
    """The two relative residuals at the end of the latest stage."""

    def __init__(self, problem: Problem, b: Tensor, start: Tensor) -> None:
        self.problem, self.b_norm, self.start_norm = problem, float(b.norm()), float(start.norm())
        self.infeasibility = self.unsteadiness = math.inf

    def violation_scale(self, x: Tensor) -> float:
        return self.b_norm or math.sqrt(self.problem.lipschitz) * max(float(x.norm()), self.start_norm)

    def record(self, stage: Stage, step: Step) -> None:
        violation, moved = float(step.violation.norm()), float((step.x - stage.anchor).norm())
        if not math.isfinite(violation):
            raise ValueError(f"prox and A must give finite values, got NaN or inf by step {step.number}")
        self.infeasibility = _ratio(violation, self.violation_scale(step.x))
        # The smoothing term's gradient is all that keeps x from being stationary for the Lagrangian.
        at_rest = moved <= 4 * torch.finfo(step.x.dtype).eps * max(float(step.x.norm()), self.start_norm)
        gradient = float(self.problem.adjoint(step.multiplier).norm())
        self.unsteadiness = 0.0 if at_rest else _ratio(stage.smoothing * moved, gradient)

    def within(self, tol: float) -> bool:
        return max(self.infeasibility, self.unsteadiness) <= tol

    def rebalance(self, stage: Stage, step: Step) -> Stage:
        """Less smoothing lets x travel further in a stage; more makes the constraint easier to meet."""
        smoothing = stage.smoothing
        if self.unsteadiness > _IMBALANCE * self.infeasibility:
            smoothing = max(smoothing / 2, 1 / _SMOOTHING_RANGE)
        elif self.infeasibility > _IMBALANCE * self.unsteadiness:
            smoothing = min(smoothing * 2, _SMOOTHING_RANGE)
        return Stage(self.problem, step.x, step.multiplier, smoothing, min(stage.length + 5, _LONGEST))


def _ratio(size: float, scale: float) -> float:
    return size and (size / scale if scale else math.inf)
