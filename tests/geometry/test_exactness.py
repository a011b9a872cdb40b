"""The result is the true median, whatever a minority sends."""

import math

import numpy as np
import pytest
import torch

from robustagg import aggregate, geometric_median
from tests.support.clouds import MINORITIES, attacked_cloud, embed, honest_cloud, two_clusters
from tests.support.oracle import as_array, error_in_spreads, exact_median, norms

pytestmark = pytest.mark.usefixtures("backend")
FLOATS = [torch.float32, torch.float64]
# Few numbers in all, enough for float32 products, and enough clients for the streaming route.
SIZES = [(20, 3, 9), (20, 5000, 9), (260, 300, 117)]
KNOWN = {
    "right triangle": ([[0, 0], [1, 0], [0, 1]], None, [(3 - math.sqrt(3)) / 6] * 2),
    "120 degrees": ([[0, 0], [1, 0], [-0.5, math.sqrt(3) / 2]], None, [0, 0]),
    "quadrilateral": ([[0, 0], [4, 0], [3, 3], [0, 2]], None, [4 / 3, 4 / 3]),
    "heavy outlier": ([[0, 0], [0, 1], [1, 0], [1, 1], [100, 100]], [1, 1, 1, 1, 4], [100, 100]),
    "duplicates": ([[0], [0], [0], [0.01], [0.02]], None, [0]),
    "far minority": ([[0]] * 6 + [[1e15]] * 5, None, [0]),
    "one client": ([[3, 4]], None, [3, 4]),
    "two clients": ([[0, 0], [2, 4]], None, [1, 2]),
    "two unequal clients": ([[0, 0], [2, 4]], [1, 1.001], [2, 4]),
    "two pairs": ([[0, 0], [0, 0], [2, 4], [2, 4]], None, [1, 2]),
    "short line with a far end": (
        [[-1.0291529893875122], [-0.14142882823944092], [8.58e14]],
        None,
        [-0.14142882823944092],
    ),
    "odd line": ([[-7], [0], [1], [5], [900]], None, [1]),
}


def assert_exact(points, weights=None, digits=None):
    result = aggregate(points, weights)
    assert result.converged
    assert error_in_spreads(result.value, points, weights, digits) <= 1e-5
    return result


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("d", [None, 40_000])
@pytest.mark.parametrize("case", KNOWN)
def test_known_answers(case, d, dtype):
    points, weights, answer = KNOWN[case]
    points, rotation = embed(points, d) if d else (np.array(points, dtype=float), np.eye(len(answer)))
    truth = np.array(answer) @ rotation
    value = geometric_median(torch.tensor(points, dtype=dtype), weights)
    allowed = 1e-5 * np.median(norms(points - truth)) + torch.finfo(dtype).eps * norms(truth)
    assert norms(as_array(value) - truth) <= allowed


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(("n", "d", "f"), SIZES)
@pytest.mark.parametrize("minority", MINORITIES)
def test_exact_under_attack(minority, n, d, f, dtype):
    assert_exact(torch.tensor(attacked_cloud(minority, 0, n, d, f), dtype=dtype))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("minority", ["none", "zeros", "identical inside"])
def test_half_precision(minority, dtype):
    assert assert_exact(torch.tensor(attacked_cloud(minority, 1, d=5000), dtype=dtype)).value.dtype == dtype


@pytest.mark.parametrize(("n", "d", "f"), SIZES)
@pytest.mark.parametrize(
    ("dtype", "scale"), [(torch.float32, 1e-25), (torch.float32, 1e25), (torch.float64, 1e-290), (torch.float64, 1e290)]
)
def test_any_scale(dtype, scale, n, d, f):
    assert_exact(torch.tensor(attacked_cloud("zeros", 2, n, d, f) * scale, dtype=dtype))


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("radius", [1e-1, 1e-2, 1e-4])
@pytest.mark.parametrize(("n", "d"), [(20, 5000), (260, 300)])
def test_two_equal_clusters(n, d, radius, dtype):
    assert_exact(torch.tensor(two_clusters(np.random.default_rng(0), n, d, radius), dtype=dtype))


@pytest.mark.parametrize("radius", [1e-6, 1e-9])
def test_clusters_too_tight_for_a_gram_matrix(radius):
    assert_exact(two_clusters(np.random.default_rng(0), 6, 3, radius), digits=50)


@pytest.mark.parametrize("seed", range(8))
def test_equal_points_against_as_many_nearly_equal_ones(seed):
    assert_exact(torch.tensor(two_clusters(np.random.default_rng(seed), 8, 3, 1e-9)).float(), digits=50)


@pytest.mark.parametrize("gap", np.geomspace(1e-14, 1e-12, 15))
def test_barely_collinear_points_give_the_true_median_or_the_midpoint(gap):
    result = aggregate(np.array([[0, 0], [0, 0], [1, gap], [1, -gap]]))
    assert result.converged
    assert min(norms(result.value - np.array([[0, 0], [0.5, 0]]))) <= 1e-5


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("degrees", [119, 119.9, 119.999, 120.001])
def test_nearly_flat_triangle(degrees, dtype):
    corner = [math.cos(math.radians(degrees)), math.sin(math.radians(degrees))]
    assert_exact(torch.tensor(embed([[0, 0], [1, 0], corner], 30_000)[0], dtype=dtype))


@pytest.mark.parametrize("d", [1, 2, 3000])
@pytest.mark.parametrize("n", [4, 10, 300])
def test_a_tie_on_a_line_gives_the_midpoint(n, d):
    positions = np.random.default_rng(n).integers(-1000, 1000, n).astype(float)
    direction = np.random.default_rng(d).integers(1, 9, d)
    value = geometric_median(positions[:, None] * direction)
    np.testing.assert_allclose(value, np.median(positions) * direction, rtol=1e-9)


def test_in_one_dimension_it_is_the_ordinary_median_at_any_mix_of_scales():
    generator = np.random.default_rng(0)
    for _ in range(300):
        n = generator.choice([3, 5, 33])
        points = (0.1 + generator.normal(size=(n, 1)) * 10 ** generator.uniform(-9, 15, (n, 1))).astype(np.float32)
        result = aggregate(points)
        assert result.converged
        assert result.value == np.median(points)


def test_a_valley_whose_bottom_is_equally_near_two_points():
    assert_exact(np.array([[0, 0], [1, 1e-7], [2, -1e-7], [1e3, 0]]), digits=50)


def test_constant_rows_do_not_pile_up_rounding_errors():
    for seed in range(8):
        assert_exact(torch.tensor(np.tile(np.random.default_rng(seed).normal(size=(5, 2)), 20_000)).float())


def test_many_equal_clients_do_not_pile_up_rounding_errors():
    points = torch.randn(100_000, 10, generator=torch.Generator().manual_seed(0))
    points[:45_000] = 3.3
    assert_exact(points)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, *FLOATS])
@pytest.mark.parametrize(("n", "d", "f"), SIZES)
@pytest.mark.parametrize("honest_scale", [1.0, "tiny", "huge"])
def test_the_largest_values_stay_within_the_bound(honest_scale, n, d, f, dtype):
    limits = torch.finfo(dtype)
    scale = {1.0: 1.0, "tiny": limits.tiny * 1000, "huge": limits.max / 2}[honest_scale]
    unscaled = 1.5 + 0.2 * np.random.default_rng(0).uniform(-1, 1, (n, d))
    points = torch.tensor(unscaled * scale, dtype=dtype)
    points[:f] = -limits.max
    result = aggregate(points)
    honest = as_array(points[f:]) / scale
    mean = honest.mean(0)
    assert result.converged
    assert not result.rejected
    assert norms(as_array(result.value) / scale - mean) <= 2 * norms(honest - mean).sum() / (n - 2 * f)


@pytest.mark.parametrize(("n", "d", "f"), SIZES)
def test_weights(n, d, f):
    weights = np.random.default_rng(0).exponential(size=n)
    weights[:2] = 0
    result = assert_exact(torch.tensor(attacked_cloud("a scale each", 3, n, d, f)).float(), weights)
    assert not result.influence[:2].any()


@pytest.mark.parametrize(("n", "d", "f"), SIZES)
@pytest.mark.parametrize("minority", ["none", "1e20", "a scale each"])
def test_the_report_describes_the_true_median(minority, n, d, f):
    points = torch.tensor(attacked_cloud(minority, 4, n, d, f)).float()
    result = aggregate(points)
    distances = norms(as_array(points) - exact_median(points))
    np.testing.assert_allclose(result.distances, distances, rtol=1e-4)
    np.testing.assert_allclose(result.influence, (1 / distances) / (1 / distances).sum(), rtol=1e-4)
    assert result.steps > 0
    assert result.disagreement is None


@pytest.mark.parametrize("n", [9, 300])
@pytest.mark.parametrize("options", [{"max_steps": 1}, {"max_steps": 1, "tol": 1e-12}, {"tol": 1e-3}, {"tol": 1e-11}])
def test_the_residual_is_the_true_one(options, n):
    points = attacked_cloud("1e20", 0, n, 4, n // 3)
    result = aggregate(points, **options)
    offsets = points - result.value
    true_residual = norms((offsets / norms(offsets)[:, None]).mean(0))
    assert true_residual <= result.residual + 1e-13
    assert result.converged == ("max_steps" not in options) == (result.residual <= options.get("tol", 1e-6))
    assert result.steps <= options.get("max_steps", 1000)


def test_a_tol_below_float32_is_met_by_measuring_in_float64():
    points = torch.tensor(attacked_cloud("none", 0, d=5000)).float()
    result = aggregate(points, tol=1e-12)
    np.testing.assert_allclose(result.distances, norms(as_array(points) - exact_median(points)), rtol=1e-10)


@pytest.mark.parametrize("n", [7, 300])
def test_a_clients_own_point_is_returned_exactly(n):
    points = torch.tensor(honest_cloud(np.random.default_rng(0), n, 20_000 // n * 7)).float()
    weights = np.ones(n)
    weights[3] = 0.9 * n
    result = aggregate(points, weights)
    assert torch.equal(result.value, points[3])
    assert result.influence[3] == 1
    assert result.residual == 0


def test_reduced_precision_modes_do_not_apply():
    points = torch.tensor(attacked_cloud("zeros", 0, d=20_000)).float()
    with torch.autocast("cpu", torch.bfloat16):
        assert_exact(points)
    torch.set_float32_matmul_precision("medium")
    try:
        assert_exact(points)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
