"""A device that is not the CPU and, like Apple's, has no float64.

It also refuses what CUDA refuses under `use_deterministic_algorithms(True)`, and any mixing with CPU tensors.
This file runs as a script in a process of its own, since a device cannot be unregistered.
"""

import networkx as nx
import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from robustagg import AdaptiveClipping, Reputation, aggregate

_setup_privateuseone_for_python_backend("toy")
aten = torch.ops.aten
DEVICE = torch.device("toy", 0)
NOT_DETERMINISTIC_ON_CUDA = (aten.nanmedian, aten.median, aten.cumsum)


class Toy(torch.Tensor):
    """A tensor that claims to be on the device, and keeps its values in the CPU tensor `inner`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("this device has no float64")
        with torch.inference_mode(values.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(
                cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=DEVICE
            )
        tensor.inner = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        keywords = dict(keywords or {})
        leaves = tree_leaves((arguments, keywords))
        is_copy = function is aten.copy_.default
        assert function.overloadpacket not in NOT_DETERMINISTIC_ON_CUDA, function
        assert is_copy or not any(map(is_cpu_array, leaves)), function

        result = function(*tree_map(unwrap, arguments), **tree_map(unwrap, keywords))

        devices = [leaf for leaf in leaves if isinstance(leaf, torch.device)]
        moves_to_cpu = bool(devices) and devices[0].type == "cpu"
        copies_to_cpu = is_copy and not isinstance(arguments[0], Toy)
        if moves_to_cpu or copies_to_cpu:
            return result
        return tree_map(wrap, result)


def is_cpu_array(leaf):
    """Scalar tensors do not count, since every device accepts them."""
    return isinstance(leaf, torch.Tensor) and not isinstance(leaf, Toy) and leaf.ndim > 0


def wrap(leaf):
    return Toy(leaf) if isinstance(leaf, torch.Tensor) else leaf


def unwrap(leaf):
    if isinstance(leaf, Toy):
        return leaf.inner
    if isinstance(leaf, torch.device):
        return torch.device("cpu")
    return leaf


LIBRARY = torch.library.Library("aten", "IMPL")
LIBRARY.impl("empty.memory_format", lambda size, dtype=None, **_: Toy(torch.empty(size, dtype=dtype)), "PrivateUse1")
LIBRARY.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: Toy(torch.empty_strided(size, stride, dtype=dtype)),
    "PrivateUse1",
)


def model_update(index, values, move):
    """Return a model with two parameters and two statistics, each passed through `move`."""
    update = {"w": values[3:], "running_var": values[:1].abs(), "b": values[1:3], "n": torch.tensor(index)}
    return {key: move(tensor) for key, tensor in update.items()}


def check(n, d, weights=None, faulty_value=0, make_options=dict):
    """Require the same result on the device as on the CPU. Client 0 sends `faulty_value` in one place."""
    points = torch.randn(n, d, generator=torch.Generator().manual_seed(0))
    points[0, 1] = faulty_value

    def second_round(move):
        updates = [model_update(index, values, move) for index, values in enumerate(points)]
        options = make_options()
        aggregate(updates, weights, origin=updates[-1], **options)
        return aggregate(updates, weights, origin=updates[-1], **options)

    result = second_round(Toy)
    expected = second_round(lambda tensor: tensor)
    assert {value.device for value in result.value.values()} == {DEVICE}
    torch.testing.assert_close({key: value.cpu() for key, value in result.value.items()}, expected.value)
    assert result.rejected == expected.rejected


if __name__ == "__main__":
    check(7, 20)
    check(7, 20_000, weights=range(1, 8))
    check(7, 20_000, faulty_value=torch.nan)
    check(7, 20_000, faulty_value=1e30)
    check(260, 400)
    check(7, 20_000, make_options=lambda: {"pre": [AdaptiveClipping(1)], "graph": nx.cycle_graph})
    check(7, 20_000, make_options=lambda: {"reputation": Reputation()})
    check(7, 20_000, make_options=lambda: {"groups": "entries"})
