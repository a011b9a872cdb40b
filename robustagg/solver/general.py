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

_DEFAULT_MAX_STEPS = 200_000
_FIRST_SMOOTHING = 1.0
_SMOOTHING_RANGE = 2.0**60
"""The smoothing stays between the reciprocal of this and this."""
_FIRST_STAGE_LENGTH = 20
_STAGE_LENGTH_GROWTH = 5
_LONGEST_STAGE = 1000
_IMBALANCE = 4
"""The smoothing changes when one residual is more than this many times the other."""
_ROUNDING_EPSILONS = 4
"""A relative move of no more than this many machine epsilons is rounding error."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`.

    Attributes:
        x: The solution. It is the last iterate or, under a `PaperSchedule`, the last stage's average.
        multiplier: λ in the Lagrangian f(x) + ⟨λ, Ax − b⟩.
        violation: ‖Ax − b‖.
        steps: The number of steps taken, in all stages.
        converged: Whether feasibility and stationarity are both within `tol`, each relative to the size of its own
            terms.
    """

    x: Tensor
    multiplier: Tensor
    violation: float
    steps: int
    converged: bool


@dataclass(frozen=True)
class PaperSchedule:
    """The schedule as published by Wei, Yu, Ling and Neely (2018), for the `schedule` argument of `solve`.

    There are K = ⌈log₂(ε₀/ε)⌉ + 1 stages, and stage k has the smoothing μ = ε₀ / (2ᵏ D²). Each stage is anchored at the
    last one's average. The schedule runs to its end whatever `tol` is.

    Args:
        diameter: D, a bound on the diameter of X.
        epsilon: ε, the accuracy to reach.
        initial_gap: ε₀, the accuracy to start from. It sets the first smoothing and the number of stages.
        stage_steps: The number of steps in every stage. By default stage k takes (D / ε^0.8) k / K, as in the paper's
            experiments.

    Raises:
        TypeError: If an argument is not a number, or `stage_steps` is not an integer.
        ValueError: If an argument is not finite and positive, or `epsilon` exceeds `initial_gap`.

    Example:
        >>> PaperSchedule(diameter=1.0, epsilon=0.25, stage_steps=10).stages()
        [(0.5, 10), (0.25, 10), (0.125, 10)]
    """

    diameter: float
    epsilon: float = 1e-3
    initial_gap: float = 1.0
    stage_steps: int | None = None

    def __post_init__(self) -> None:
        check_number("diameter", self.diameter, positive=True)
        check_number("epsilon", self.epsilon, positive=True)
        check_number("initial_gap", self.initial_gap, positive=True)
        if self.epsilon > self.initial_gap:
            raise ValueError(f"epsilon must be at most initial_gap = {self.initial_gap}, got {self.epsilon}")
        if self.stage_steps is not None:
            check_integer("stage_steps", self.stage_steps, 1)

    def stages(self) -> list[tuple[float, int]]:
        """Return each stage's smoothing μ and number of steps, in order."""
        count = math.ceil(math.log2(self.initial_gap / self.epsilon)) + 1
        longest = self.diameter / self.epsilon**0.8
        stages = []
        for k in range(1, count + 1):
            smoothing = self.initial_gap / self.diameter**2 / 2**k
            length = self.stage_steps
            if length is None:
                length = math.ceil(longest * k / count)
            stages.append((smoothing, length))
        return stages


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

    The method is the primal-dual homotopy smoothing of Wei, Yu, Ling and Neely (2018). All that it needs of f and X is
    their proximal map.

    Args:
        prox: Maps a tensor v and a number t to the minimiser over X of f(x) + ‖x − v‖² / (2t).
        A: A dense or sparse matrix from torch, NumPy or SciPy, a SciPy linear operator, or a `LinearOperator`.
        b: The right-hand side. It sets the dtype and the device.
        start: The first stage's anchor, with the shape of Aᵀb. By default it is zero.
        schedule: A `PaperSchedule`. By default the smoothing is halved or doubled to balance feasibility against
            stationarity, so there is nothing to tune.
        tol: The relative accuracy of feasibility and of stationarity.
        max_steps: The most steps to take. By default that is 200,000, or the whole of a `PaperSchedule`. An infeasible
            problem uses them all.
        callback: Called with the `Step` after every step.

    Returns:
        A `Solution`. Check its `converged`, since running out of steps raises no error.

    Raises:
        TypeError: If an argument has the wrong type, or `prox` does not return a tensor shaped like its input.
        ValueError: If the shapes do not match, A is zero, `tol` or `max_steps` is out of range, or an argument or an
            iterate holds NaN or inf.

    Example:
        Minimise |x₁| + |x₂| subject to x₁ + 2x₂ = 4. The proximal map of the L1 norm is soft thresholding.

        >>> import torch
        >>> solution = solve(torch.nn.functional.softshrink, [[1.0, 2.0]], [4.0])
        >>> solution.converged
        True
        >>> solution.x.round(decimals=3).tolist()
        [0.0, 2.0]
    """
    check_number("tol", tol)
    if max_steps is not None:
        check_integer("max_steps", max_steps, 1)
    if not isinstance(schedule, PaperSchedule | None):
        raise TypeError(f"schedule must be a PaperSchedule or None, got {quote(schedule)}")
    if max_steps is None and schedule is None:
        max_steps = _DEFAULT_MAX_STEPS

    b = as_real_tensor("b", b)
    problem, anchor = _pose_problem(prox, A, b, start)
    residuals = _Residuals(problem, b, anchor)
    # The default schedule plans only its first stage.
    plan = [(_FIRST_SMOOTHING, _FIRST_STAGE_LENGTH)]
    if schedule is not None:
        plan = schedule.stages()
    planned_stages = iter(plan)

    def next_stage(stage: Stage, step: Step) -> Stage | None:
        residuals.update(stage, step)
        if schedule is not None:
            return _planned_stage(problem, step, next(planned_stages, None))
        if residuals.are_within(tol):
            return None
        return _balancing_stage(stage, step, residuals)

    smoothing, length = next(planned_stages)
    first_stage = Stage(problem, anchor, torch.zeros_like(b), smoothing, length)
    for step in run_homotopy(first_stage, next_stage):
        if callback:
            callback(step)
        if step.number == max_steps:
            break

    x = step.x if schedule is None else step.average
    violation = float(problem.violation(x).norm())
    converged = residuals.are_within(tol) and violation <= tol * residuals.violation_scale(x)
    return Solution(x, step.multiplier, violation, step.number, converged)


def _pose_problem(
    prox: Callable[[Tensor, float], Tensor], matrix: Any, b: Tensor, start: Any
) -> tuple[Problem, Tensor]:
    """Check the user's arguments against each other, and return the problem and the first anchor."""
    operator = as_operator(matrix, b)
    zero = torch.zeros_like(operator.adjoint(b))
    anchor = zero
    if start is not None:
        anchor = as_real_tensor("start", start).to(zero)
    if anchor.shape != zero.shape:
        raise ValueError(f"start must have the shape of Aᵀb, {tuple(zero.shape)}, got {tuple(anchor.shape)}")

    trial = prox(anchor.clone(), 1.0)
    if not isinstance(trial, Tensor) or trial.shape != anchor.shape:
        raise TypeError(f"prox must return a tensor of shape {tuple(anchor.shape)}, got {quote(trial)}")

    lipschitz = squared_norm(operator, zero)
    check_number("A's norm", lipschitz, positive=True)
    problem = Problem(
        prox=prox,
        violation=lambda x: operator.forward(x) - b,
        adjoint=operator.adjoint,
        lipschitz=lipschitz,
    )
    return problem, anchor


class _Residuals:
    """The two relative residuals at the end of the latest stage. Both are inf until a stage has ended.

    Attributes:
        primal: The error in feasibility: ‖Ax − b‖ over `violation_scale`.
        dual: The error in stationarity: the norm of the smoothing term's gradient over ‖Aᵀλ‖. That gradient is all
            that keeps x from being a stationary point of the Lagrangian.
    """

    def __init__(self, problem: Problem, b: Tensor, start: Tensor) -> None:
        self.problem = problem
        self.b_norm = float(b.norm())
        self.start_norm = float(start.norm())
        self.primal = math.inf
        self.dual = math.inf

    def update(self, stage: Stage, step: Step) -> None:
        """Measure both residuals at a stage's last step."""
        violation = float(step.violation.norm())
        moved = float((step.x - stage.anchor).norm())
        if not math.isfinite(violation):
            raise ValueError(f"prox and A must give finite values, got NaN or inf by step {step.number}")
        self.primal = _ratio(violation, self.violation_scale(step.x))

        rounding = _ROUNDING_EPSILONS * torch.finfo(step.x.dtype).eps * self._x_scale(step.x)
        constraint_gradient = float(self.problem.adjoint(step.multiplier).norm())
        if moved <= rounding:
            self.dual = 0.0
        else:
            self.dual = _ratio(stage.smoothing * moved, constraint_gradient)

    def are_within(self, tol: float) -> bool:
        return max(self.primal, self.dual) <= tol

    def violation_scale(self, x: Tensor) -> float:
        """Return the size that ‖Ax − b‖ is compared with: ‖b‖ or, if b is zero, a bound on ‖Ax‖."""
        if self.b_norm:
            return self.b_norm
        return math.sqrt(self.problem.lipschitz) * self._x_scale(x)

    def _x_scale(self, x: Tensor) -> float:
        return max(float(x.norm()), self.start_norm)


def _planned_stage(problem: Problem, step: Step, planned: tuple[float, int] | None) -> Stage | None:
    """Return the next stage of a `PaperSchedule` from its smoothing and length, or None at the schedule's end."""
    if planned is None:
        return None
    smoothing, length = planned
    return Stage(problem, step.average, step.multiplier, smoothing, length)


def _balancing_stage(finished: Stage, step: Step, residuals: _Residuals) -> Stage:
    """Return the next stage of the default schedule, whose smoothing favours the larger residual.

    Less smoothing lets x travel further in a stage. More smoothing makes the constraint easier to meet.
    """
    smoothing = finished.smoothing
    if residuals.dual > _IMBALANCE * residuals.primal:
        smoothing = max(smoothing / 2, 1 / _SMOOTHING_RANGE)
    elif residuals.primal > _IMBALANCE * residuals.dual:
        smoothing = min(smoothing * 2, _SMOOTHING_RANGE)
    length = min(finished.length + _STAGE_LENGTH_GROWTH, _LONGEST_STAGE)
    return Stage(finished.problem, step.x, step.multiplier, smoothing, length)


def _ratio(size: float, scale: float) -> float:
    """Return size / scale, where 0 / 0 is 0 and anything else over 0 is inf."""
    if size == 0:
        return 0.0
    if scale == 0:
        return math.inf
    return size / scale
