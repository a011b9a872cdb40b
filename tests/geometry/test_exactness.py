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
# The numbers of clients, dimensions and faulty clients.
SIZES = [
    (20, 3, 9),  # So few numbers that they are measured in float64.
    (20, 5000, 9),  # Enough for float32 products.
    (260, 300, 117),  # Enough clients for the streaming route.
]
# The points, their weights, and their median.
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
    """Aggregate the points, require the oracle's median, and return the result."""
    result = aggregate(points, weights)
    assert result.converged
    assert error_in_spreads(result.value, points, weights, digits) <= 1e-5
    return result


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("d", [None, 40_000])
@pytest.mark.parametrize("case", KNOWN)
def test_known_answers(case, d, dtype):
    points, weights, answer = KNOWN[case]
    points = np.array(points, dtype=float)
    truth = np.array(answer, dtype=float)
    if d is not None:
        points, rotation = embed(points, d)
        truth = truth @ rotation

    value = geometric_median(torch.tensor(points, dtype=dtype), weights)
    spread = np.median(norms(points - truth))
    rounding = torch.finfo(dtype).eps * norms(truth)
    assert norms(as_array(value) - truth) <= 1e-5 * spread + rounding


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(("n", "d", "f"), SIZES)
@pytest.mark.parametrize("minority", MINORITIES)
def test_exact_under_attack(minority, n, d, f, dtype):
    assert_exact(torch.tensor(attacked_cloud(minority, 0, n, d, f), dtype=dtype))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("minority", ["none", "zeros", "identical inside"])
def test_half_precision(minority, dtype):
    result = assert_exact(torch.tensor(attacked_cloud(minority, 1, d=5000), dtype=dtype))
    assert result.value.dtype == dtype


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
    points = two_clusters(np.random.default_rng(0), n, d, radius)
    assert_exact(torch.tensor(points, dtype=dtype))


@pytest.mark.parametrize("radius", [1e-6, 1e-9])
def test_clusters_too_tight_for_a_gram_matrix(radius):
    points = two_clusters(np.random.default_rng(0), n=6, d=3, radius=radius)
    assert_exact(points, digits=50)


@pytest.mark.parametrize("seed", range(8))
def test_equal_points_against_as_many_nearly_equal_ones(seed):
    """float32 rounds the cluster at distance 1 to a single point, but resolves the one around zero."""
    points = two_clusters(np.random.default_rng(seed), n=8, d=3, radius=1e-9)
    assert_exact(torch.tensor(points).float(), digits=50)


@pytest.mark.parametrize("gap", np.geomspace(1e-14, 1e-12, 15))
def test_barely_collinear_points_give_the_true_median_or_the_midpoint(gap):
    result = aggregate(np.array([[0, 0], [0, 0], [1, gap], [1, -gap]]))
    assert result.converged
    from_median = norms(result.value)
    from_midpoint = norms(result.value - [0.5, 0])
    assert min(from_median, from_midpoint) <= 1e-5


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("degrees", [119, 119.9, 119.999, 120.001])
def test_nearly_flat_triangle(degrees, dtype):
    """From 120 degrees on, the median is the obtuse corner itself."""
    angle = math.radians(degrees)
    points, _ = embed([[0, 0], [1, 0], [math.cos(angle), math.sin(angle)]], 30_000)
    assert_exact(torch.tensor(points, dtype=dtype))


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
        noise = generator.normal(size=(n, 1))
        scales = 10 ** generator.uniform(-9, 15, (n, 1))
        points = (0.1 + noise * scales).astype(np.float32)
        result = aggregate(points)
        assert result.converged
        assert result.value == np.median(points)


def test_a_valley_whose_bottom_is_equally_near_two_points():
    assert_exact(np.array([[0, 0], [1, 1e-7], [2, -1e-7], [1e3, 0]]), digits=50)


def test_constant_rows_do_not_pile_up_rounding_errors():
    for seed in range(8):
        pairs = np.random.default_rng(seed).normal(size=(5, 2))
        assert_exact(torch.tensor(np.tile(pairs, 20_000)).float())


def test_many_equal_clients_do_not_pile_up_rounding_errors():
    points = torch.randn(100_000, 10, generator=torch.Generator().manual_seed(0))
    points[:45_000] = 3.3
    assert_exact(points)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, *FLOATS])
@pytest.mark.parametrize(("n", "d", "f"), SIZES)
@pytest.mark.parametrize("honest_scale", ["ordinary", "tiny", "huge"])
def test_the_largest_values_stay_within_the_bound(honest_scale, n, d, f, dtype):
    """The median is within 2 Σ ‖honest update − honest mean‖ / (n − 2f) of the honest mean."""
    limits = torch.finfo(dtype)
    scale = {"ordinary": 1.0, "tiny": limits.tiny * 1000, "huge": limits.max / 2}[honest_scale]
    unscaled = 1.5 + 0.2 * np.random.default_rng(0).uniform(-1, 1, (n, d))
    points = torch.tensor(unscaled * scale, dtype=dtype)
    points[:f] = -limits.max
    result = aggregate(points)
    honest = as_array(points[f:]) / scale
    honest_mean = honest.mean(0)
    bound = 2 * norms(honest - honest_mean).sum() / (n - 2 * f)
    assert result.converged
    assert not result.rejected
    assert norms(as_array(result.value) / scale - honest_mean) <= bound


@pytest.mark.parametrize(("n", "d", "f"), SIZES)
def test_weights(n, d, f):
    weights = np.random.default_rng(0).exponential(size=n)
    weights[:2] = 0
    points = torch.tensor(attacked_cloud("a scale each", 3, n, d, f)).float()
    result = assert_exact(points, weights)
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
    points = attacked_cloud("1e20", 0, n, d=4, f=n // 3)
    result = aggregate(points, **options)
    offsets = points - result.value
    unit_vectors = offsets / norms(offsets)[:, None]
    true_residual = norms(unit_vectors.mean(0))
    assert true_residual <= result.residual + 1e-13
    assert result.converged == ("max_steps" not in options)
    assert result.converged == (result.residual <= options.get("tol", 1e-6))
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
