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


def shrink(v, t):
    return torch.nn.functional.softshrink(v, t)


def boxed(cost):
    return lambda v, t: (v - t * torch.tensor(cost)).clamp(0, 1)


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
    expected = linprog(np.ones(80), A_eq=np.hstack([A, -A]), b_eq=B)
    solution = solve(shrink, matrix, B, tol=1e-8)
    assert solution.converged
    np.testing.assert_allclose(solution.x, expected.x[:40] - expected.x[40:], atol=1e-5)
    np.testing.assert_allclose(solution.multiplier, -expected.eqlin.marginals, atol=1e-5)
    assert solution.violation == pytest.approx(np.linalg.norm(A @ solution.x.numpy() - B), abs=1e-12)


@pytest.mark.parametrize(("cost_scale", "row_scale"), [(1, 1), (1e-7, 1), (1e7, 1), (1, 1e6), (1, 1e-6)])
def test_a_linear_program_at_any_scale(cost_scale, row_scale):
    solution = solve(boxed(COST * cost_scale), A * row_scale, B * row_scale)
    assert solution.converged
    np.testing.assert_allclose(solution.x, linprog(COST, A_eq=A, b_eq=B, bounds=(0, 1)).x, atol=1e-3)


def test_a_problem_with_no_objective_finds_a_feasible_point():
    solution = solve(boxed(0 * COST), A, B)
    assert solution.converged
    np.testing.assert_allclose(A @ solution.x.numpy(), B, atol=1e-4)


def test_an_infeasible_problem_says_so():
    solution = solve(boxed([1.0, 1.0]), [[1, 1]], [3], max_steps=3000)
    assert (solution.converged, solution.steps) == (False, 3000)
    assert solution.violation == pytest.approx(1)


def test_the_paper_schedule_follows_algorithms_1_and_2():
    """Against the algorithms written out in NumPy."""
    schedule, seen = PaperSchedule(diameter=math.sqrt(40), epsilon=0.2, stage_steps=6), []
    solution = solve(boxed(COST), A, B, schedule=schedule, callback=seen.append)
    mu, multiplier, anchor, iterates = 1 / 40, np.zeros(15), np.zeros(40), []
    for _ in range(4):
        mu, previous, thetas = mu / 2, multiplier, [1.0, 1.0]
        for _ in range(6):
            tentative = multiplier + thetas[-1] * (1 / thetas[-2] - 1) * (multiplier - previous)
            iterates.append(np.clip(anchor - (A.T @ tentative + COST) / mu, 0, 1))
            previous, multiplier = multiplier, tentative + mu / np.linalg.norm(A, 2) ** 2 * (A @ iterates[-1] - B)
            thetas.append((math.sqrt(thetas[-1] ** 4 + 4 * thetas[-1] ** 2) - thetas[-1] ** 2) / 2)
        anchor = np.average(iterates[-6:], 0, 1 / np.array(thetas[1:-1]))
    assert [step.number for step in seen] == list(range(1, 25))
    np.testing.assert_allclose([step.x.numpy() for step in seen], iterates, atol=1e-10)
    np.testing.assert_allclose(solution.x, anchor, atol=1e-10)
    np.testing.assert_allclose(solution.multiplier, multiplier, atol=1e-10)


def test_the_paper_schedule_reaches_its_epsilon():
    solution = solve(boxed(COST), A, B, schedule=PaperSchedule(diameter=math.sqrt(40), epsilon=1e-3))
    assert COST @ solution.x.numpy() == pytest.approx(linprog(COST, A_eq=A, b_eq=B, bounds=(0, 1)).fun, abs=2e-2)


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
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**({"prox": shrink, "A": A, "b": B} | arguments))
