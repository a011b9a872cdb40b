"""Each pass equals plain matrix algebra, however the updates are cut into tiles, and none is wasted."""

from itertools import combinations, product

import numpy as np
import pytest
import torch

from robustagg import aggregate
from robustagg.passes.columns import Columns
from robustagg.passes.differences import Differences
from tests.support.oracle import error_in_spreads

# One tile; rows of zeros; spans left over from the lanes; several blocks; several partial sums; wider strips.
SHAPES = [(3, 50), (15, 30_000), (31, 67 * 1024), (9, 400_001), (300, 9000), (110, 15_000)]
FAULTY_VALUES = [torch.nan, -torch.inf, 1e30, -3e38]
FORMS = {
    "stack": lambda points: [points],
    "transposed stack": lambda points: [points.T.contiguous().T],
    "entries": lambda points: [list(part) for part in points.tensor_split([7, 8, points.shape[1] // 2], dim=1)],
    "small entries": lambda points: [list(part) for part in points.tensor_split(45, dim=1)],
}


@pytest.fixture(autouse=True)
def fresh_memory_holds_nan():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def measured(points, form, centre):
    sources = FORMS[form](points)
    columns = Columns(sources, [len(source[0]) for source in sources], len(points), points.device)
    return Differences(columns, centre, torch.float32)


@pytest.mark.parametrize("threads", [1, 2, 3, 64])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("n", "d"), SHAPES)
def test_passes_on_small_integers_are_exact(n, d, form, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    generator = torch.Generator().manual_seed(n)
    points, coefficients, direction = (
        torch.randint(-3, 4, shape, generator=generator, dtype=torch.float64) for shape in ((n, d), (n,), (d,))
    )
    coefficients[0] = 1
    differences, rows = measured(points.float(), form, centre=2), points - points[2]
    outputs = [torch.empty(size) for size in differences.columns.sizes]

    assert torch.equal(differences.gram(), rows @ rows.T)
    np.testing.assert_allclose(differences.squared_norms(), rows.square().sum(1), rtol=1e-6)
    assert torch.equal(differences.project(direction), rows @ direction)
    assert torch.equal(differences.weighted_sum(coefficients), coefficients @ rows)
    assert torch.equal(differences.peaks([n - 1, 0]), rows[[n - 1, 0]].abs().amax(1))
    differences.combine(coefficients, 0, outputs)
    assert torch.equal(torch.cat(outputs).double(), points[2] + coefficients @ rows)
    assert torch.equal(differences.gram(), rows @ rows.T)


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
    calls, gram = [], Differences.gram
    monkeypatch.setattr(Differences, "gram", lambda self: (calls.append(self), gram(self))[1])
    aggregate(with_faults([(value, everywhere)] * 3))
    assert len(calls) == passes


@pytest.mark.parametrize(("n", "d"), SHAPES)
def test_a_negative_zero_that_all_clients_send_comes_through(n, d):
    points = torch.randn(n, d, generator=torch.Generator().manual_seed(0))
    points[:, ::7] = -0.0
    assert aggregate(points).value[::7].signbit().all()
