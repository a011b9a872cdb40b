"""Every container and dtype comes back as it went in, and statistics take the coordinate-wise median."""

import gc
import weakref
from collections import OrderedDict

import numpy as np
import pytest
import torch
from torch import nn

from robustagg import aggregate, geometric_median
from tests.support.oracle import error_in_spreads, exact_median

pytestmark = pytest.mark.usefixtures("backend")
POINTS = np.random.default_rng(0).normal(size=(7, 6))
MEDIAN = exact_median(POINTS)


def read_only(array):
    array.flags.writeable = False
    return array


FORMS = {
    "tensor": lambda row: torch.tensor(row).view(2, 3),
    "ndarray": lambda row: row.reshape(2, 3),
    "read-only": lambda row: read_only(row.copy()),
    "list of numbers": lambda row: row.tolist(),
    "nested list": lambda row: row.reshape(2, 3).tolist(),
    "list of tensors": lambda row: list(torch.tensor(row).split([4, 0, 2])),
    "tuple of ndarrays": lambda row: (row[:5], np.array(row[5])),
    "dict": lambda row: {"z": row[:2], "a": torch.tensor(row[2:])},
    "ordered dict": lambda row: OrderedDict(z=torch.tensor(row[:2]), a=torch.tensor(row[2:])),
    "Fortran order": lambda row: np.asfortranarray(row.reshape(2, 3)),
    "negative strides": lambda row: row[::-1].copy()[::-1],
    "big-endian": lambda row: row.astype(">f8"),
}


@pytest.mark.parametrize("form", FORMS)
def test_containers_round_trip(form):
    convert = FORMS[form]
    value = geometric_median([convert(row) for row in POINTS])
    expected = convert(MEDIAN)
    assert type(value) is type(expected)
    if isinstance(expected, np.ndarray):
        np.testing.assert_allclose(value, expected, atol=1e-5)
    else:
        torch.testing.assert_close(value, expected, atol=1e-5, rtol=0)
    if isinstance(expected, dict):
        assert list(value) == list(expected)


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor, iter, tuple])
def test_stacks_and_iterables(convert):
    np.testing.assert_allclose(geometric_median(convert(POINTS)), MEDIAN, atol=1e-5)


def test_bare_integers_and_scalars_give_floats():
    assert geometric_median([[0, 0], [1, 3]]) == [0.5, 1.5]
    assert geometric_median([1, 2, 7, 100]) == pytest.approx(4.5)
    assert geometric_median(np.array([[0], [1]], dtype=np.uint8)).tolist() == [0.5]
    assert torch.equal(geometric_median(torch.tensor([[0], [1]])), torch.tensor([0.5]))


def test_the_majority_sets_dtype_order_and_library():
    updates = [{"a": torch.tensor(row[:3]).float(), "b": torch.tensor(row[3:]).float()} for row in POINTS]
    updates[0] = {"b": POINTS[0, 3:], "a": POINTS[0, :3]}
    value = geometric_median(updates)
    assert [(key, entry.dtype) for key, entry in value.items()] == [("a", torch.float32), ("b", torch.float32)]
    np.testing.assert_allclose(torch.cat(list(value.values())), MEDIAN, atol=1e-5)


def flatten(update):
    return torch.cat([entry.flatten() for entry in update])


@pytest.mark.parametrize("client_count", [5, 300])
def test_strided_and_packed_entries_across_blocks(client_count):
    generator = torch.Generator().manual_seed(0)
    rows = 3000 // client_count
    shapes = [(rows, 7, 5, 9), (3,), (0, 4), (), (rows, 101)]
    updates = [[torch.randn(shape, generator=generator) for shape in shapes] for _ in range(client_count)]
    for update in updates[::2]:
        update[0] = update[0].contiguous(memory_format=torch.channels_last)
        update[4] = update[4].T.contiguous().T
    value = geometric_median(updates)
    points = torch.stack([flatten(update) for update in updates])
    assert error_in_spreads(flatten(value), points) <= 1e-5


def test_a_non_contiguous_stack():
    stack = torch.tensor(POINTS).view(7, 2, 3).mT
    np.testing.assert_allclose(geometric_median(stack), MEDIAN.reshape(2, 3).T, atol=1e-5)


def batch_norm_models():
    """Return ten models, whose BatchNorm layers have seen from 1 to 10 batches."""
    torch.manual_seed(0)
    models = [nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4)) for _ in range(10)]
    for steps, model in enumerate(models, 1):
        for _ in range(steps):
            model(torch.randn(8, 3))
    return models


MODEL_FORMS = {
    "module": lambda model: model,
    "state dict": lambda model: model.state_dict(),
    "unnamed list": lambda model: list(model.state_dict().values()),
}


@pytest.mark.parametrize("form", MODEL_FORMS)
def test_batch_norm_statistics_are_not_parameters(form):
    models = batch_norm_models()
    models[0][1].running_var.fill_(-1000)
    models[0][1].num_batches_tracked.fill_(2**62)
    convert = MODEL_FORMS[form]

    result = aggregate([convert(model) for model in models])

    entries = result.value if isinstance(result.value, list) else result.value.values()
    *parameters, _mean, variance, counter = entries
    variances = [model[1].running_var.numpy() for model in models]
    np.testing.assert_allclose(variance, np.median(variances, axis=0), rtol=1e-6)
    assert counter.dtype == torch.int64
    assert int(counter) == 6
    points = torch.stack([nn.utils.parameters_to_vector(model.parameters()) for model in models])
    assert error_in_spreads(nn.utils.parameters_to_vector(parameters), points) <= 1e-5
    assert result.distances[0] < 10


@pytest.mark.parametrize(
    ("key", "chosen"), [("bn/moving_variance:0", None), ("ema", ["ema"]), ("ema", [1]), ("a.ema", "ema")]
)
def test_statistics_by_name_or_choice(key, chosen):
    value = geometric_median([{"w": row[:3], key: row[3:]} for row in POINTS], coordinatewise=chosen)
    np.testing.assert_array_equal(value[key], np.median(POINTS[:, 3:], axis=0))
    np.testing.assert_allclose(value["w"], exact_median(POINTS[:, :3]), atol=1e-5)


@pytest.mark.parametrize("dtype", [np.bool_, np.uint8, np.int16, np.uint32, np.uint64])
def test_integer_entries_follow_the_weights(dtype):
    updates = [{"mask": np.array(row, dtype=dtype)} for row in ([1, 0], [0, 0], [0, 1])]
    value = geometric_median(updates, [3, 1, 1])["mask"]
    assert value.dtype == dtype
    assert value.tolist() == [1, 0]


def test_a_counter_sent_as_a_float_is_rounded():
    updates = [{"count": np.array(count)} for count in (4, 4.9999999, 9)]
    assert geometric_median(updates)["count"] == 5


def test_missing_gradients_are_zeros():
    updates = [[torch.tensor(row[:3]), torch.tensor(row[3:]), None] for row in POINTS]
    points = POINTS.copy()
    for index in (0, 1, 5):
        updates[index][1] = None
        points[index, 3:] = 0
    *value, unused = geometric_median(updates)
    assert unused is None
    np.testing.assert_allclose(torch.cat(value), exact_median(points), atol=1e-5)


def test_a_minority_cannot_give_a_shape_to_a_missing_gradient():
    updates = [[torch.tensor(row), None] for row in POINTS]
    updates[0][1] = torch.ones(7, 7, dtype=torch.int8)
    value, unused = geometric_median(updates)
    assert unused is None
    np.testing.assert_allclose(value, MEDIAN, atol=1e-5)


def test_origin_keeps_a_gradient_that_few_clients_have():
    updates = [[torch.tensor(row[:3]), torch.tensor(row[3:])] for row in POINTS]
    points = POINTS.copy()
    for index in range(2, 7):
        updates[index][1] = None
        points[index, 3:] = 0
    value = geometric_median(updates, origin=updates[0])
    np.testing.assert_allclose(torch.cat(value), exact_median(points), atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint16, torch.int8])
def test_wide_stacks_of_integers(dtype):
    stack = (torch.rand(5, 20_000, generator=torch.Generator().manual_seed(0)) > 0.5).to(dtype)
    assert error_in_spreads(geometric_median(stack), stack) <= 1e-5


def test_tied_weights_stay_tied():
    updates = [dict.fromkeys(("encoder", "decoder"), torch.tensor(row)) for row in POINTS]
    value = geometric_median(updates)
    torch.testing.assert_close(value["encoder"], value["decoder"], atol=1e-15, rtol=0)
    np.testing.assert_allclose(value["encoder"], MEDIAN, atol=1e-5)


def test_no_autograd_graph_or_input_is_kept():
    updates = [torch.tensor(row, requires_grad=True).exp() for row in POINTS]
    first_update = weakref.ref(updates[0])
    result = aggregate(updates, torch.ones(7, requires_grad=True))
    del updates
    gc.collect()
    assert first_update() is None
    for tensor in (result.value, result.influence, result.distances):
        assert not tensor.requires_grad
        assert not tensor.is_inference()
