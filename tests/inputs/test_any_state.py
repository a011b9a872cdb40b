"""Any model's state goes in and loads back, and nothing is misread."""

import dataclasses
from collections import UserDict, deque, namedtuple

import ml_dtypes
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch import nn

from robustagg import aggregate, geometric_median
from tests.support.oracle import error_in_spreads, exact_median

POINTS = np.random.default_rng(0).normal(size=(7, 6))
MEDIAN = exact_median(POINTS)
Pair = namedtuple("Pair", "first second")


@dataclasses.dataclass(frozen=True)
class State:
    weights: object
    name: str


class Foreign:
    """Like a JAX or TensorFlow array."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


NESTED = {
    "dictionaries": (lambda row: {"a": {"b": row[:2], "c": {"d": row[2:]}}}, lambda v: [v["a"]["b"], v["a"]["c"]["d"]]),
    "any mapping": (lambda row: UserDict(a=UserDict(b=row)), lambda v: [v["a"]["b"]]),
    "named tuple": (lambda row: Pair([row[:2]], (row[2:], "relu")), lambda v: [v.first[0], v.second[0]]),
    "deque": (lambda row: deque([row[:1], row[1:]]), lambda v: [v.popleft(), v.popleft()]),
    "dataclass": (lambda row: State(row, "net"), lambda v: [v.weights]),
    "generator": (lambda row: (part for part in (row[:4], row[4:])), list),
    "dictionary view": (lambda row: {"a": row}.values(), list),
    "named pairs": (lambda row: iter([("a", row[:3]), ("b", row[3:])]), lambda v: list(dict(v).values())),
    "ragged numbers": (lambda row: [row[:2].tolist(), row[2:].tolist()], list),
    "foreign arrays": (lambda row: [Foreign(row[:3]), Foreign(row[3:])], list),
    "series": (pd.Series, lambda v: [v]),
    "SciPy sparse": (lambda row: {"a": scipy.sparse.csr_array(row[None])}, lambda v: v["a"]),
    "complex": (
        lambda row: torch.tensor(row.view(complex)).conj(),
        lambda v: [v.conj().resolve_conj().numpy().view(float)],
    ),
}


@pytest.mark.parametrize("form", NESTED)
def test_containers_of_any_kind(form):
    wrap, parts = NESTED[form]
    np.testing.assert_allclose(
        np.concatenate(parts(geometric_median([wrap(row) for row in POINTS]))), MEDIAN, atol=1e-5
    )


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, Foreign, lambda p: pd.DataFrame(p).convert_dtypes(), scipy.sparse.csr_array]
)
def test_a_table_has_a_row_per_client(convert):
    np.testing.assert_allclose(geometric_median(convert(POINTS)), MEDIAN, atol=1e-5)


def test_labels_in_another_order_are_not_matched_by_position():
    updates = [pd.Series(row, list("abcdef")) for row in POINTS]
    assert "reindex" in aggregate([updates[0][::-1], *updates]).rejected[0]


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.RMSprop, torch.optim.Adagrad, torch.optim.SGD])
def test_a_checkpoint_with_optimiser_state_loads_back(kind):
    torch.manual_seed(0)
    checkpoints = []
    for steps in range(1, 8):
        model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4))
        optimizer = kind(model.parameters(), lr=0.01)
        for _ in range(steps * 10):
            model(torch.randn(8, 3))[0].sum().backward()
            optimizer.step()
        checkpoints.append({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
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


@pytest.mark.parametrize("odd", [0.0, torch.nan, torch.inf])
@pytest.mark.parametrize("size", [4, 300])
def test_a_mask_that_most_clients_hold_is_kept_and_inf_elsewhere_is_a_fault(odd, size):
    mask = nn.Transformer.generate_square_subsequent_mask(size)
    updates = [{"w": torch.tensor(row), "mask": mask} for row in [*POINTS, POINTS[0] * np.inf]]
    updates[0]["mask"] = torch.full_like(mask, odd)
    result = aggregate(updates)
    assert torch.equal(result.value["mask"], mask)
    assert list(result.rejected) == [7]
    assert error_in_spreads(result.value["w"], POINTS) <= 1e-5


def test_inf_is_no_buffer_where_the_origin_is_finite():
    updates = [{"w": torch.ones(2), "b": torch.full((2,), torch.inf)}] * 3
    with pytest.raises(ValueError, match="entry 'b'"):
        aggregate(updates, origin={"w": torch.zeros(2), "b": torch.zeros(2)})


@pytest.mark.parametrize("dtype", [torch.float8_e4m3fn, torch.float8_e5m2, ml_dtypes.bfloat16, ml_dtypes.float8_e5m2])
@pytest.mark.parametrize("arrange", [list, lambda stack: stack])
def test_narrow_floats_come_back_in_their_dtype(dtype, arrange):
    def narrow(values):
        return torch.tensor(values).to(dtype) if isinstance(dtype, torch.dtype) else values.astype(dtype)

    def wide(values):
        return values.double().numpy() if isinstance(dtype, torch.dtype) else values.astype(float)

    value = geometric_median(arrange(narrow(POINTS)))
    assert value.dtype == dtype
    np.testing.assert_array_equal(wide(value), wide(narrow(exact_median(wide(narrow(POINTS))))))


def test_sparse_gradients_feed_a_sparse_optimiser():
    torch.manual_seed(0)
    embedding = nn.Embedding(9, 2, sparse=True)
    gradients = [
        torch.autograd.grad(embedding(torch.tensor([i, 0, 0])).square().sum(), embedding.weight) for i in range(5)
    ]
    (embedding.weight.grad,) = geometric_median(gradients)
    assert (
        error_in_spreads(
            embedding.weight.grad.to_dense().flatten(), torch.stack([g.to_dense().flatten() for (g,) in gradients])
        )
        <= 1e-5
    )
    assert embedding.weight.grad.coalesce().indices().tolist() == [[0, 1, 2, 3, 4]]
    torch.optim.SparseAdam(embedding.parameters()).step()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("per_channel", [False, True])
def test_quantised_weights_come_back_quantised(per_channel):
    def quantise(row):
        row = torch.tensor(row).float().view(2, 3)
        if per_channel:
            return torch.quantize_per_channel(
                row, torch.full((2,), 0.02).double(), torch.zeros(2).long(), 0, torch.qint8
            )
        return torch.quantize_per_tensor(row, 0.02, 0, torch.qint8)

    value = geometric_median([{"w": quantise(row)} for row in POINTS])["w"]
    assert value.qscheme() == quantise(POINTS[0]).qscheme()
    np.testing.assert_allclose(value.dequantize().flatten(), MEDIAN, atol=0.03)


def test_tensor_subclasses_are_read_or_rejected_alone():
    class Plain(torch.Tensor):
        pass

    class Opaque(torch.Tensor):
        @classmethod
        def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
            if function is torch.ops.aten.detach.default:
                return opaque()
            raise NotImplementedError(function)

    def opaque():
        return torch.Tensor._make_wrapper_subclass(Opaque, (6,), dtype=torch.float64)

    endless = []
    endless.append(endless)
    result = aggregate([opaque(), endless, *(torch.tensor(row).as_subclass(Plain) for row in POINTS)])
    assert list(result.rejected) == [0, 1]
    assert error_in_spreads(result.value, POINTS) <= 1e-5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "mask",
    [
        np.ma.masked_array,
        lambda v, m: pd.DataFrame(v).mask(m).convert_dtypes(),
        lambda v, m: [
            torch.masked.masked_tensor(torch.tensor(row), ~torch.tensor(hidden))
            for row, hidden in zip(v, m, strict=True)
        ],
    ],
)
def test_masked_values_are_missing(mask):
    values = np.vstack([POINTS, np.full((2, 6), -9999.5)])
    result = aggregate(mask(values, (values < -9000) & (np.arange(6) == 3)))
    assert list(result.rejected) == [7, 8]
    assert error_in_spreads(result.value, POINTS) <= 1e-5


@pytest.mark.parametrize("narrow", [torch.bool, torch.int8, torch.float8_e4m3fn, torch.bfloat16])
def test_a_minority_cannot_choose_a_narrow_dtype_where_the_others_are_split(narrow):
    dtypes = [torch.float32] * 3 + [torch.float64] * 3 + [narrow] * 4
    result = geometric_median([{"w": torch.full((2,), 0.4).to(dtype)} for dtype in dtypes])
    assert result["w"].tolist() == pytest.approx([0.4, 0.4], abs=1e-6)


def test_missing_labels_match_each_other():
    assert not aggregate([pd.Series(row[:2], index=[0.0, np.nan]) for row in POINTS]).rejected


def test_the_labels_are_voted_on_apart_from_the_dtype():
    series = [pd.Series([1.0, 2.0], index=list(index)) for index in ("ba", "ba", "ab", "ab", "ab")]
    assert list(aggregate([*series[:4], series[4].astype("f4"), np.ones(2)]).rejected) == [0, 1]
