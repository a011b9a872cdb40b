"""`solve` on problems whose answers SciPy knows, and the paper's schedule against its algorithms."""

import math

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from scipy.optimize import linprog

from robustagg.solver import LinearOperator, PaperSchedule, solve

GENERATOR = np.random.default_rng(0)
A = GENERATOR.normal(size=(15, 40))
B = A @ GENERATOR.uniform(0.2, 0.8, 40)
COST = GENERATOR.normal(size=40)
DENSE = torch.tensor(A)


def soft_threshold(v, t):
    """The proximal map of the L1 norm."""
    return torch.nn.functional.softshrink(v, t)


def linear_on_unit_box(cost):
    """Return the proximal map of ⟨cost, x⟩ over 0 ≤ x ≤ 1."""
    return lambda v, t: (v - t * torch.tensor(cost)).clamp(0, 1)


def solve_linear_program_with_scipy():
    return linprog(COST, A_eq=A, b_eq=B, bounds=(0, 1))


@pytest.mark.parametrize(
    "matrix",
    [
        A,
        A.tolist(),
        DENSE,
        DENSE.to_sparse(),
        scipy.sparse.csr_matrix(A),
        scipy.sparse.linalg.aslinearoperator(A),
        LinearOperator(DENSE.matmul, DENSE.T.matmul),
    ],
    ids=lambda matrix: type(matrix).__name__,
)
def test_basis_pursuit_matches_scipy(matrix):
    # SciPy solves for the positive and the negative part of x.
    expected = linprog(np.ones(80), A_eq=np.hstack([A, -A]), b_eq=B)
    solution = solve(soft_threshold, matrix, B, tol=1e-8)
    assert solution.converged
    np.testing.assert_allclose(solution.x, expected.x[:40] - expected.x[40:], atol=1e-5)
    np.testing.assert_allclose(solution.multiplier, -expected.eqlin.marginals, atol=1e-5)
    assert solution.violation == pytest.approx(np.linalg.norm(A @ solution.x.numpy() - B), abs=1e-12)


@pytest.mark.parametrize(("cost_scale", "row_scale"), [(1, 1), (1e-7, 1), (1e7, 1), (1, 1e6), (1, 1e-6)])
def test_a_linear_program_at_any_scale(cost_scale, row_scale):
    solution = solve(linear_on_unit_box(COST * cost_scale), A * row_scale, B * row_scale)
    assert solution.converged
    np.testing.assert_allclose(solution.x, solve_linear_program_with_scipy().x, atol=1e-3)


def test_a_problem_with_no_objective_finds_a_feasible_point():
    solution = solve(linear_on_unit_box(0 * COST), A, B)
    assert solution.converged
    np.testing.assert_allclose(A @ solution.x.numpy(), B, atol=1e-4)


def test_an_infeasible_problem_says_so():
    solution = solve(linear_on_unit_box([1.0, 1.0]), [[1, 1]], [3], max_steps=3000)
    assert not solution.converged
    assert solution.steps == 3000
    assert solution.violation == pytest.approx(1)


def algorithm_1(multiplier, anchor, mu, steps):
    """One stage on the linear program, written out in NumPy. Returns the multiplier, the average and the iterates."""
    lipschitz = np.linalg.norm(A, 2) ** 2
    previous_multiplier = multiplier
    theta = 1.0
    previous_theta = 1.0
    iterates = []
    weights = []
    for _ in range(steps):
        extrapolated = multiplier + theta * (1 / previous_theta - 1) * (multiplier - previous_multiplier)
        x = np.clip(anchor - (A.T @ extrapolated + COST) / mu, 0, 1)
        iterates.append(x)
        weights.append(1 / theta)
        previous_multiplier = multiplier
        multiplier = extrapolated + mu / lipschitz * (A @ x - B)
        previous_theta = theta
        theta = (math.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
    return multiplier, np.average(iterates, axis=0, weights=weights), iterates


def test_the_paper_schedule_follows_algorithms_1_and_2():
    schedule = PaperSchedule(diameter=math.sqrt(40), epsilon=0.2, stage_steps=6)
    seen = []
    solution = solve(linear_on_unit_box(COST), A, B, schedule=schedule, callback=seen.append)

    # Algorithm 2 starts from μ = ε₀ / D², and has ⌈log₂(1 / 0.2)⌉ + 1 = 4 stages.
    mu = 1 / 40
    multiplier = np.zeros(15)
    anchor = np.zeros(40)
    iterates = []
    for _ in range(4):
        mu /= 2
        multiplier, anchor, stage_iterates = algorithm_1(multiplier, anchor, mu, steps=6)
        iterates += stage_iterates

    assert [step.number for step in seen] == list(range(1, 25))
    np.testing.assert_allclose([step.x.numpy() for step in seen], iterates, atol=1e-10)
    np.testing.assert_allclose(solution.x, anchor, atol=1e-10)
    np.testing.assert_allclose(solution.multiplier, multiplier, atol=1e-10)


def test_the_paper_schedule_reaches_its_epsilon():
    solution = solve(linear_on_unit_box(COST), A, B, schedule=PaperSchedule(diameter=math.sqrt(40), epsilon=1e-3))
    assert COST @ solution.x.numpy() == pytest.approx(solve_linear_program_with_scipy().fun, abs=2e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"b": B[:3]}, "A must have a row for each entry of b"),
        ({"b": B * np.nan}, "b must be finite"),
        ({"A": 0 * A}, "A's norm must be"),
        ({"start": np.zeros(3)}, "start must have the shape"),
        ({"prox": lambda v, t: v[:2]}, "prox must return"),
        ({"prox": lambda v, t: v * np.nan}, "prox and A must give finite values"),
        ({"schedule": "paper"}, "schedule must be"),
    ],
)
def test_mistakes_are_named(arguments, message):
    valid_arguments = {"prox": soft_threshold, "A": A, "b": B}
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**(valid_arguments | arguments))
