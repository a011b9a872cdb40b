"""Any model's state goes in and loads back, and nothing is misread."""

import dataclasses
from collections import UserDict, deque, namedtuple

import ml_dtypes
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch import nn, optim

from robustagg import aggregate, geometric_median
from tests.support.oracle import error_in_spreads, exact_median

POINTS = np.random.default_rng(0).normal(size=(7, 6))
MEDIAN = exact_median(POINTS)
Pair = namedtuple("Pair", "first second")


@dataclasses.dataclass(frozen=True)
class State:
    weights: object
    name: str


class ForeignArray:
    """Offers only `__array__`, which is how a JAX or TensorFlow array is read."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


# For each kind of container: how to put a client's row into it, and how to get the row's pieces back out.
CONTAINERS = {
    "dictionaries": (
        lambda row: {"a": {"b": row[:2], "c": {"d": row[2:]}}},
        lambda value: [value["a"]["b"], value["a"]["c"]["d"]],
    ),
    "any mapping": (lambda row: UserDict(a=UserDict(b=row)), lambda value: [value["a"]["b"]]),
    "named tuple": (lambda row: Pair([row[:2]], (row[2:], "relu")), lambda value: [value.first[0], value.second[0]]),
    "deque": (lambda row: deque([row[:1], row[1:]]), lambda value: [value.popleft(), value.popleft()]),
    "dataclass": (lambda row: State(row, "net"), lambda value: [value.weights]),
    "generator": (lambda row: (part for part in (row[:4], row[4:])), list),
    "dictionary view": (lambda row: {"a": row}.values(), list),
    "named pairs": (lambda row: iter([("a", row[:3]), ("b", row[3:])]), lambda value: list(dict(value).values())),
    "ragged numbers": (lambda row: [row[:2].tolist(), row[2:].tolist()], list),
    "foreign arrays": (lambda row: [ForeignArray(row[:3]), ForeignArray(row[3:])], list),
    "series": (pd.Series, lambda value: [value]),
    "SciPy sparse": (lambda row: {"a": scipy.sparse.csr_array(row[None])}, lambda value: value["a"]),
    "complex": (
        lambda row: torch.tensor(row.view(complex)).conj(),
        lambda value: [value.conj().resolve_conj().numpy().view(float)],
    ),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers_of_any_kind(kind):
    wrap, unwrap = CONTAINERS[kind]
    value = geometric_median([wrap(row) for row in POINTS])
    np.testing.assert_allclose(np.concatenate(unwrap(value)), MEDIAN, atol=1e-5)


def nullable_frame(values):
    return pd.DataFrame(values).convert_dtypes()


@pytest.mark.parametrize("convert", [pd.DataFrame, ForeignArray, nullable_frame, scipy.sparse.csr_array])
def test_a_table_has_a_row_per_client(convert):
    np.testing.assert_allclose(geometric_median(convert(POINTS)), MEDIAN, atol=1e-5)


def test_labels_in_another_order_are_not_matched_by_position():
    updates = [pd.Series(row, list("abcdef")) for row in POINTS]
    reversed_update = updates[0][::-1]
    result = aggregate([reversed_update, *updates])
    assert "reindex" in result.rejected[0]


@pytest.mark.parametrize("optimizer_class", [optim.Adam, optim.RMSprop, optim.Adagrad, optim.SGD])
def test_a_checkpoint_with_optimiser_state_loads_back(optimizer_class):
    torch.manual_seed(0)
    checkpoints = []
    for steps in range(10, 80, 10):
        model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4))
        optimizer = optimizer_class(model.parameters(), lr=0.01)
        for _ in range(steps):
            model(torch.randn(8, 3))[0].sum().backward()
            optimizer.step()
        checkpoints.append({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
    # One client sends negative sums of squares, which would make the next step NaN.
    for state in checkpoints[0]["optimizer"]["state"].values():
        for name in state.keys() & {"exp_avg_sq", "square_avg", "sum"}:
            state[name].fill_(-1e6)

    value = geometric_median(checkpoints)

    assert value["model"]._metadata == model.state_dict()._metadata
    assert value["optimizer"]["param_groups"] == optimizer.state_dict()["param_groups"]
    assert all(state["step"] == 40 for state in value["optimizer"]["state"].values())
    model.load_state_dict(value["model"])
    optimizer.load_state_dict(value["optimizer"])
    optimizer.step()
    assert all(parameter.isfinite().all() for parameter in model.parameters())


def test_a_minority_chooses_neither_constants_nor_metadata():
    states = [nn.BatchNorm1d(2).state_dict() for _ in range(5)]
    for state in states:
        state["extra"] = {"activation": "relu", "dtype": torch.float16, "tags": {1, 2}, "names": np.array(["a", "b"])}
    states[0]["extra"] = states[1]["extra"] | {"activation": "exit", "tags": None, "names": np.array(["c", "d"])}
    states[0]._metadata = {"": {"version": 99}}
    value = geometric_median(states)
    np.testing.assert_equal(value["extra"], states[1]["extra"])
    assert value._metadata == states[1]._metadata


@pytest.mark.parametrize("minority_value", [0.0, torch.nan, torch.inf])
@pytest.mark.parametrize("size", [4, 300])
def test_a_shared_attention_mask_is_kept_and_inf_elsewhere_is_a_fault(minority_value, size):
    mask = nn.Transformer.generate_square_subsequent_mask(size)
    updates = [{"w": torch.tensor(row), "mask": mask} for row in [*POINTS, POINTS[0] * np.inf]]
    updates[0]["mask"] = torch.full_like(mask, minority_value)
    result = aggregate(updates)
    assert torch.equal(result.value["mask"], mask)
    assert list(result.rejected) == [7]
    assert error_in_spreads(result.value["w"], POINTS) <= 1e-5


def test_inf_is_no_buffer_where_the_origin_is_finite():
    updates = [{"w": torch.ones(2), "b": torch.full((2,), torch.inf)}] * 3
    with pytest.raises(ValueError, match="entry 'b'"):
        aggregate(updates, origin={"w": torch.zeros(2), "b": torch.zeros(2)})


@pytest.mark.parametrize("dtype", [torch.float8_e4m3fn, torch.float8_e5m2, ml_dtypes.bfloat16, ml_dtypes.float8_e5m2])
@pytest.mark.parametrize("is_stacked", [False, True])
def test_narrow_floats_come_back_in_their_dtype(dtype, is_stacked):
    def to_narrow(values):
        if isinstance(dtype, torch.dtype):
            return torch.tensor(values).to(dtype)
        return values.astype(dtype)

    def to_float64(values):
        if isinstance(dtype, torch.dtype):
            return values.double().numpy()
        return values.astype(float)

    points = to_narrow(POINTS)
    value = geometric_median(points if is_stacked else list(points))
    expected = to_narrow(exact_median(to_float64(points)))
    assert value.dtype == dtype
    np.testing.assert_array_equal(to_float64(value), to_float64(expected))


def test_sparse_gradients_feed_a_sparse_optimiser():
    torch.manual_seed(0)
    embedding = nn.Embedding(9, 2, sparse=True)
    updates = []
    for token in range(5):
        loss = embedding(torch.tensor([token, 0, 0])).square().sum()
        updates.append(torch.autograd.grad(loss, embedding.weight))

    (median,) = geometric_median(updates)

    points = torch.stack([gradient.to_dense().flatten() for (gradient,) in updates])
    assert error_in_spreads(median.to_dense().flatten(), points) <= 1e-5
    assert median.coalesce().indices().tolist() == [[0, 1, 2, 3, 4]]
    embedding.weight.grad = median
    optim.SparseAdam(embedding.parameters()).step()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("per_channel", [False, True])
def test_quantised_weights_come_back_quantised(per_channel):
    def quantise(row):
        row = torch.tensor(row).float().view(2, 3)
        if per_channel:
            scales = torch.full((2,), 0.02).double()
            zero_points = torch.zeros(2).long()
            return torch.quantize_per_channel(row, scales, zero_points, 0, torch.qint8)
        return torch.quantize_per_tensor(row, 0.02, 0, torch.qint8)

    value = geometric_median([{"w": quantise(row)} for row in POINTS])["w"]
    assert value.qscheme() == quantise(POINTS[0]).qscheme()
    np.testing.assert_allclose(value.dequantize().flatten(), MEDIAN, atol=0.03)


def test_tensor_subclasses_are_read_or_rejected_alone():
    class Plain(torch.Tensor):
        pass

    class Unreadable(torch.Tensor):
        @classmethod
        def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
            if function is torch.ops.aten.detach.default:
                return make_unreadable()
            raise NotImplementedError(function)

    def make_unreadable():
        return torch.Tensor._make_wrapper_subclass(Unreadable, (6,), dtype=torch.float64)

    contains_itself = []
    contains_itself.append(contains_itself)
    readable_updates = [torch.tensor(row).as_subclass(Plain) for row in POINTS]
    result = aggregate([make_unreadable(), contains_itself, *readable_updates])
    assert list(result.rejected) == [0, 1]
    assert error_in_spreads(result.value, POINTS) <= 1e-5


def masked_frame(values, is_missing):
    return pd.DataFrame(values).mask(is_missing).convert_dtypes()


def masked_tensors(values, is_missing):
    rows = torch.tensor(values)
    is_present = ~torch.tensor(is_missing)
    return [torch.masked.masked_tensor(row, mask) for row, mask in zip(rows, is_present, strict=True)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("apply_mask", [np.ma.masked_array, masked_frame, masked_tensors])
def test_masked_values_are_missing(apply_mask):
    values = np.vstack([POINTS, np.full((2, 6), -9999.5)])
    is_missing = np.zeros(values.shape, dtype=bool)
    is_missing[7:, 3] = True
    result = aggregate(apply_mask(values, is_missing))
    assert list(result.rejected) == [7, 8]
    assert error_in_spreads(result.value, POINTS) <= 1e-5


@pytest.mark.parametrize("narrow", [torch.bool, torch.int8, torch.float8_e4m3fn, torch.bfloat16])
def test_a_minority_cannot_choose_a_narrow_dtype_where_the_others_are_split(narrow):
    dtypes = [torch.float32] * 3 + [torch.float64] * 3 + [narrow] * 4
    result = geometric_median([{"w": torch.full((2,), 0.4).to(dtype)} for dtype in dtypes])
    assert result["w"].tolist() == pytest.approx([0.4, 0.4], abs=1e-6)


def test_missing_labels_match_each_other():
    updates = [pd.Series(row[:2], index=[0.0, np.nan]) for row in POINTS]
    assert not aggregate(updates).rejected


def test_the_labels_are_voted_on_apart_from_the_dtype():
    minority = pd.Series([1.0, 2.0], index=["b", "a"])
    majority = pd.Series([1.0, 2.0], index=["a", "b"])
    unlabelled = np.ones(2)
    result = aggregate([minority, minority, majority, majority, majority.astype(np.float32), unlabelled])
    assert list(result.rejected) == [0, 1]
