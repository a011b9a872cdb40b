"""A device that is not the CPU and, like Apple's, has no float64. Run as a script, since it cannot be taken back.

It also refuses what CUDA refuses under `use_deterministic_algorithms(True)`, and any mixing with CPU tensors.
"""

import networkx as nx
import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from robustagg import AdaptiveClipping, Reputation, aggregate

_setup_privateuseone_for_python_backend("toy")
DEVICE, aten = torch.device("toy", 0), torch.ops.aten


class Toy(torch.Tensor):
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
        assert function.overloadpacket not in (aten.nanmedian, aten.median, aten.cumsum), function
        given = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, torch.Tensor)]
        assert function is aten.copy_.default or all(isinstance(each, Toy) or not each.ndim for each in given), function
        devices = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, torch.device)]
        leaving = (devices and devices[0].type == "cpu") or (
            function is aten.copy_.default and not isinstance(arguments[0], Toy)
        )

        def plain(leaf):
            return (
                leaf.inner if isinstance(leaf, Toy) else torch.device("cpu") if isinstance(leaf, torch.device) else leaf
            )

        result = function(*tree_map(plain, arguments), **tree_map(plain, keywords))
        return (
            result if leaving else tree_map(lambda leaf: Toy(leaf) if isinstance(leaf, torch.Tensor) else leaf, result)
        )


LIBRARY = torch.library.Library("aten", "IMPL")
LIBRARY.impl("empty.memory_format", lambda size, dtype=None, **_: Toy(torch.empty(size, dtype=dtype)), "PrivateUse1")
LIBRARY.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: Toy(torch.empty_strided(size, stride, dtype=dtype)),
    "PrivateUse1",
)


def check(n, d, weights=None, spoil=None, options=dict):
    points = torch.randn(n, d, generator=torch.Generator().manual_seed(0))
    points[0, 1] = spoil or 0

    def run(move):
        updates = [
            {"w": move(row[3:]), "running_var": move(row[:1].abs()), "b": move(row[1:3]), "n": move(torch.tensor(i))}
            for i, row in enumerate(points)
        ]
        chosen = options()
        return [aggregate(updates, weights, origin=updates[-1], **chosen) for _ in range(2)][-1]

    result, expected = run(Toy), run(lambda tensor: tensor)
    assert {value.device for value in result.value.values()} == {DEVICE}
    torch.testing.assert_close({key: value.cpu() for key, value in result.value.items()}, expected.value)
    assert result.rejected == expected.rejected


if __name__ == "__main__":
    check(7, 20)
    check(7, 20_000, weights=range(1, 8))
    check(7, 20_000, spoil=torch.nan)
    check(7, 20_000, spoil=1e30)
    check(260, 400)
    check(7, 20_000, options=lambda: {"pre": [AdaptiveClipping(1)], "graph": nx.cycle_graph})
    check(7, 20_000, options=lambda: {"reputation": Reputation()})
    check(7, 20_000, options=lambda: {"groups": "entries"})
