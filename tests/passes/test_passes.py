"""Each pass equals plain matrix algebra, compiled or not and however the updates lie, and none is wasted."""

from itertools import combinations, product

import pytest
import torch

from robustagg import aggregate
from robustagg.passes import ORIGIN, STEP, Passes, Plan
from tests.support.oracle import error_in_spreads

SHAPES = [
    (3, 50),  # One tile.
    (15, 30_001),  # Blocks of the Gram matrix overhang the last row.
    (31, 20 * 1024),  # A whole number of tiles.
    (4, 300_007),  # Several runs.
    (270, 4100),  # Several partial sums.
]
FAULTY_VALUES = [torch.nan, -torch.inf, 1e30, -3e38]
MIXED_DTYPES = [torch.float16, torch.bfloat16, torch.float64, torch.float32]


def entries(points, cuts):
    """Cut the columns into entries, each of which is a list of the clients' tensors."""
    return [list(part) for part in points.tensor_split(cuts, dim=1)]


def column_major(points):
    return points.T.contiguous().T


def entries_of_mixed_dtypes(points):
    sources = []
    for entry in entries(points, 3):
        sources.append([row.to(MIXED_DTYPES[index % len(MIXED_DTYPES)]) for index, row in enumerate(entry)])
    return sources


# The ways in which one matrix of updates may lie in memory.
FORMS = {
    "stack": lambda points: [points],
    "transposed stack": lambda points: [column_major(points)],
    "entries": lambda points: entries(points, [7, 7, 8, 24, points.shape[1] // 2]),
    "small entries": lambda points: entries(points, 45),
    "mixed dtypes": entries_of_mixed_dtypes,
    "partly strided": lambda points: [*entries(points[:, :20], 2), list(column_major(points[:, 20:]))],
}
pytestmark = pytest.mark.usefixtures("backend")


@pytest.fixture(autouse=True)
def fresh_memory_holds_nan():
    """In deterministic mode `torch.empty` fills with NaN, which exposes any output that is not written."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def open_passes(sources, dtype=torch.float32, extras=None):
    """Return the passes over these entries, and a function that reads all their outputs as one vector."""
    outputs = {key: torch.empty(len(source[0]), dtype=dtype) for key, source in enumerate(sources)}
    passes = Passes(dict(enumerate(sources)), extras or {ORIGIN: {}}, outputs, [list(outputs)], ())
    return passes, lambda: torch.cat(list(outputs.values()))


def integers(*shape):
    """Return small random integers, whose sums and products are exact even in float32."""
    return torch.randint(-3, 4, shape, generator=torch.Generator().manual_seed(shape[0]), dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("n", "d"), SHAPES)
def test_passes_on_small_integers_are_exact(n, d, form, dtype):
    points = integers(n, d)
    coefficients = integers(n).abs() + 1
    passes, read_outputs = open_passes(FORMS[form](points.float()))
    plan = Plan(tuple(range(n)), dtype, centre=2)
    rows = points - points[2]
    total = coefficients @ rows

    assert torch.equal(passes.products(plan), rows @ rows.T)
    assert torch.equal(passes.products(plan._replace(streaming=True)), rows.square().sum(1))
    assert torch.equal(passes.peaks(plan, [0, n - 1]), rows[[0, n - 1]].abs().amax(1))

    assert passes.probe(plan, coefficients, afresh=True) == pytest.approx(float(total.norm()), rel=1e-12)
    coordinates, squared_heights = passes.extend(plan, torch.empty(n, 0, dtype=torch.float64))
    torch.testing.assert_close(coordinates[:, 0], rows @ total / total.norm(), rtol=1e-5, atol=1e-4)
    if squared_heights is not None:
        torch.testing.assert_close(squared_heights, rows.square().sum(1) - coordinates[:, 0] ** 2)

    # Three ways to ask for twice the total: from the probe, with a small unit, and with a unit too large to fold in.
    for scaled_coefficients, log2_unit in [(coefficients, 1), (coefficients / 2, 2), (coefficients * 2.0**-69, 70)]:
        passes.combine(plan, scaled_coefficients, log2_unit)
        assert torch.equal(read_outputs().double(), points[2] + 2 * total)

    passes.probe(plan, 3 * coefficients, afresh=True)
    passes.combine(plan, coefficients, 0)
    assert torch.equal(read_outputs().double(), points[2] + total), "the probe of another sum must not be used"


def test_scaled_rows_missing_entries_and_a_step_that_is_not_centred():
    points = integers(3, 5000)
    step = integers(5000)
    tiny_step = (step * 2.0**-100).float()
    passes, _ = open_passes([list(points.float())], extras={ORIGIN: {}, STEP: {0: tiny_step}})
    plan = Plan((0, 1, 2, ORIGIN, STEP), torch.float32, centre=1, exponents=(3.0, 0.0, 0.0, 0.0, -100.0))

    centre = points[1]
    rows = torch.stack(
        [
            (points[0] - centre) / 2**3,
            points[1] - centre,
            points[2] - centre,
            -centre,  # The origin lacks the entry, so it is zero.
            step,  # Its exponent undoes its tiny scale, and the centre is not subtracted.
        ]
    )
    assert torch.equal(passes.products(plan), rows @ rows.T)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_results_are_rounded_as_torch_rounds(dtype):
    noise = torch.randn(2, 9001, generator=torch.Generator().manual_seed(0))
    points = (noise * torch.logspace(-7, 3, 9001)).to(dtype)
    passes, read_outputs = open_passes([points], dtype)
    passes.combine(Plan((0, 1), torch.float64), torch.tensor([0.5, 0.5], dtype=torch.float64), 0)
    assert torch.equal(read_outputs(), points.double().mean(0).float().to(dtype))


def with_faults(faults):
    """Return nine updates, of which the first few each have a fault: a value, and whether it is in every column.

    Otherwise it is in column 1 alone. That column is in no sample, so a fault there shows only in a pass.
    """
    points = torch.randn(9, 20_000, generator=torch.Generator().manual_seed(0))
    for row, (value, everywhere) in enumerate(faults):
        if everywhere:
            points[row] = value
        else:
            points[row, 1] = value
    return points


@pytest.mark.parametrize("faults", list(combinations(product(FAULTY_VALUES, [True, False]), 3)), ids=str)
def test_faults_in_and_out_of_the_sample_are_all_found(faults):
    points = with_faults(faults)
    finite = points.isfinite().all(1)
    result = aggregate(points)
    assert list(result.rejected) == (~finite).nonzero()[:, 0].tolist()
    assert error_in_spreads(result.value, points[finite]) <= 1e-5


@pytest.mark.parametrize(("everywhere", "gram_passes"), [(True, 1), (False, 2)])
@pytest.mark.parametrize("value", FAULTY_VALUES)
def test_a_fault_in_the_sample_costs_no_gram_pass(value, everywhere, gram_passes, passes_made):
    aggregate(with_faults([(value, everywhere)] * 3))
    assert passes_made.count("products") == gram_passes


@pytest.mark.parametrize(("n", "d"), SHAPES)
def test_a_negative_zero_that_all_clients_send_comes_through(n, d):
    points = torch.randn(n, d, generator=torch.Generator().manual_seed(0))
    points[:, ::7] = -0.0
    assert aggregate(points).value[::7].signbit().all()
