"""Each pass equals plain matrix algebra, compiled or not and however the updates lie, and none is wasted."""

from itertools import combinations, product

import pytest
import torch

from robustagg import aggregate
from robustagg.passes import ORIGIN, STEP, Passes, Plan
from tests.support.oracle import error_in_spreads

# One tile; overhanging blocks; a whole number of tiles; several runs; several partial sums.
SHAPES = [(3, 50), (15, 30_001), (31, 20 * 1024), (4, 300_007), (270, 4100)]
FAULTY_VALUES = [torch.nan, -torch.inf, 1e30, -3e38]
MIXED = [torch.float16, torch.bfloat16, torch.float64, torch.float32]


def entries(points, cuts):
    return [list(part) for part in points.tensor_split(cuts, dim=1)]


FORMS = {
    "stack": lambda points: [points],
    "transposed stack": lambda points: [points.T.contiguous().T],
    "entries": lambda points: entries(points, [7, 7, 8, 24, points.shape[1] // 2]),
    "small entries": lambda points: entries(points, 45),
    "mixed dtypes": lambda points: [[row.to(MIXED[i % 4]) for i, row in enumerate(e)] for e in entries(points, 3)],
    "partly strided": lambda points: [*entries(points[:, :20], 2), list(points[:, 20:].T.contiguous().T)],
}
pytestmark = pytest.mark.usefixtures("backend")


@pytest.fixture(autouse=True)
def fresh_memory_holds_nan():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def opened(sources, dtype=torch.float32, extras=None):
    outputs = {key: torch.empty(len(source[0]), dtype=dtype) for key, source in enumerate(sources)}
    passes = Passes(dict(enumerate(sources)), extras or {ORIGIN: {}}, outputs, [list(outputs)], ())
    return passes, lambda: torch.cat(list(outputs.values()))


def integers(*shape):
    return torch.randint(-3, 4, shape, generator=torch.Generator().manual_seed(shape[0]), dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("n", "d"), SHAPES)
def test_passes_on_small_integers_are_exact(n, d, form, dtype):
    points, coefficients = integers(n, d), integers(n).abs() + 1
    (passes, result), rows = opened(FORMS[form](points.float())), points - points[2]
    plan, total = Plan(tuple(range(n)), dtype, centre=2), coefficients @ rows

    assert torch.equal(passes.products(plan), rows @ rows.T)
    assert torch.equal(passes.products(plan._replace(streaming=True)), rows.square().sum(1))
    assert torch.equal(passes.peaks(plan, [0, n - 1]), rows[[0, n - 1]].abs().amax(1))
    assert passes.probe(plan, coefficients, True) == pytest.approx(float(total.norm()), rel=1e-12)
    coordinates, heights = passes.extend(plan, torch.empty(n, 0, dtype=torch.float64))
    torch.testing.assert_close(coordinates[:, 0], rows @ total / total.norm(), rtol=1e-5, atol=1e-4)
    if heights is not None:
        torch.testing.assert_close(heights, rows.square().sum(1) - coordinates[:, 0] ** 2)
    for recipe, unit in [(0.5, 0), (coefficients, 1), (coefficients * 2.0**-69, 70)]:
        passes.combine(plan, recipe, unit)
        assert torch.equal(result().double(), points[2] + 2 * total)


def test_scaled_rows_missing_entries_and_a_step_that_is_not_centred():
    points, step = integers(3, 5000), integers(5000)
    scales = torch.tensor([2.0**100, 1, 1, 1, 2.0**-100], dtype=torch.float64)
    passes, _ = opened([list(points.float())], extras={ORIGIN: {}, STEP: {0: (step * scales[-1]).float()}})
    rows = torch.cat([points - points[1], -points[1:2], step[None] * scales[-1]]) / scales[:, None]
    plan = Plan((0, 1, 2, ORIGIN, STEP), torch.float32, centre=1, exponents=(3.0, 0.0, 0.0, 0.0, -100.0))
    rows[0] *= 2.0**97
    assert torch.equal(passes.products(plan), rows @ rows.T)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_results_are_rounded_as_torch_rounds(dtype):
    points = torch.randn(2, 9001, generator=torch.Generator().manual_seed(0)).mul(torch.logspace(-7, 3, 9001)).to(dtype)
    passes, result = opened([points], dtype)
    passes.combine(Plan((0, 1), torch.float64), torch.tensor([0.5, 0.5], dtype=torch.float64), 0)
    assert torch.equal(result(), points.double().mean(0).float().to(dtype))


def with_faults(faults):
    """Nine clients. Column 1 is in no sample, so a fault there shows only in a pass."""
    points = torch.randn(9, 20_000, generator=torch.Generator().manual_seed(0))
    for row, (value, everywhere) in enumerate(faults):
        points[row, slice(None) if everywhere else 1] = value
    return points


@pytest.mark.parametrize("faults", list(combinations(product(FAULTY_VALUES, [True, False]), 3)), ids=str)
def test_faults_in_and_out_of_the_sample_are_all_found(faults):
    points = with_faults(faults)
    finite = points.isfinite().all(1)
    result = aggregate(points)
    assert list(result.rejected) == (~finite).nonzero()[:, 0].tolist()
    assert error_in_spreads(result.value, points[finite]) <= 1e-5


@pytest.mark.parametrize(("everywhere", "passes"), [(True, 1), (False, 2)])
@pytest.mark.parametrize("value", FAULTY_VALUES)
def test_a_fault_in_the_sample_costs_no_gram_pass(value, everywhere, passes, monkeypatch):
    calls, gram = [], Passes.products
    monkeypatch.setattr(Passes, "products", lambda self, plan: (calls.append(self), gram(self, plan))[1])
    aggregate(with_faults([(value, everywhere)] * 3))
    assert len(calls) == passes


@pytest.mark.parametrize(("n", "d"), SHAPES)
def test_a_negative_zero_that_all_clients_send_comes_through(n, d):
    points = torch.randn(n, d, generator=torch.Generator().manual_seed(0))
    points[:, ::7] = -0.0
    assert aggregate(points).value[::7].signbit().all()
