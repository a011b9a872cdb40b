"""`aggregate_train` beside Flower's own strategies, on replies shaped like ResNet-18, GPT-2 and many tiny layers."""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg, FedMedian, MultiKrum
from flwr.supercore.task_identity import TaskIdentity
from torch import Tensor

from benchmarks.measuring import (
    Verdict,
    busy_process,
    client_models,
    error_meter,
    median_times_after_setup,
    models_with_outliers,
    print_table,
    print_times,
    with_extra_memory,
)
from robustagg import AdaptiveClipping, NearestNeighborMixing, Reputation, SpectralFiltering
from robustagg.flower import FedGeometricMedian

Shapes = Mapping[str, tuple[int, ...]]
"""The shapes of a model's parameters, by name."""
Strategies = Mapping[str, FedAvg]
"""Strategies by the label that the tables give them."""
_LIMITS_AND_AIMS = {
    "with reputation": (0.4, 0.25),
    "with reputation, reference and audit": (0.5, 0.3),
    "with clip, filter and mix": (0.75, 0.4),
}
"""For a round of ResNet-18, as shares of FedAvg's time."""


class FixedReplies:
    """Clients that send the same models in every round, so that only the server's work is measured.

    Args:
        points: The clients' (n, d) flat parameters.
        shapes: How a row of `points` is divided into named arrays.
        batch_norm: Whether to add running statistics and a counter to each layer whose name starts with "bn".
        global_model: The (d,) parameters that the server sends out. By default they are near the clients' mean.
    """

    def __init__(self, points: Tensor, shapes: Shapes, batch_norm: bool, global_model: Tensor | None = None) -> None:
        # Outside a running app, Flower builds no message until these are set.
        TaskIdentity.run_id = 1
        TaskIdentity.task_id = 1
        TaskIdentity.node_id = 1

        self._client_records = [to_record(row, shapes, batch_norm) for row in points]
        if global_model is None:
            # No client may send the global model back unchanged, or it would count as idle.
            global_model = points.mean(0) + 0.03
        self._global_record = to_record(global_model, shapes, batch_norm)
        node_ids = range(len(points))
        self._grid: Any = SimpleNamespace(get_node_ids=lambda: node_ids)

    def start_round(self, strategy: FedAvg) -> Callable[[], ArrayRecord]:
        """Have the strategy send out a round, and return the call that aggregates the clients' replies."""
        replies = []
        for sent in strategy.configure_train(1, self._global_record, ConfigRecord(), self._grid):
            # This is a new record around the same bytes, since some strategies empty the ones that they are given.
            arrays = ArrayRecord(dict(self._client_records[sent.metadata.dst_node_id]))
            content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 100})})
            replies.append(Message(content, reply_to=sent))
        return partial(_aggregate, strategy, replies)

    def median_times(self, strategies: Strategies, repeats: int) -> dict[str, float]:
        """Return the median seconds that each strategy takes to aggregate a round."""
        return median_times_after_setup(strategies, repeats, set_up=self.start_round)


def _aggregate(strategy: FedAvg, replies: list[Message]) -> ArrayRecord:
    arrays, _ = strategy.aggregate_train(1, replies)
    assert arrays is not None
    return arrays


def to_record(parameters: Tensor, shapes: Shapes, batch_norm: bool) -> ArrayRecord:
    """Divide (d,) parameters into named arrays. `FixedReplies` describes the arguments."""
    record = ArrayRecord()
    chunks = parameters.split([math.prod(shape) for shape in shapes.values()])
    for (key, shape), chunk in zip(shapes.items(), chunks, strict=True):
        record[key] = Array(chunk.view(shape).numpy())
        if batch_norm and key.startswith("bn") and key.endswith(".bias"):
            layer = key.removesuffix(".bias")
            record[f"{layer}.running_mean"] = Array(chunk.numpy())
            record[f"{layer}.running_var"] = Array(chunk.abs().numpy())
            record[f"{layer}.num_batches_tracked"] = Array(np.array([100]))
    return record


def count_parameters(shapes: Shapes) -> int:
    """Return d, the length of a model with these shapes once it is flattened."""
    return sum(math.prod(shape) for shape in shapes.values())


# ResNet-18


def run() -> Iterator[Verdict]:
    """Compare time, error and memory on ResNet-18, with 10 clients and with 32."""
    # These take seconds, so they run once, and only with the fewer clients.
    slow_strategies = {"FedMedian": FedMedian(), "MultiKrum": MultiKrum(num_malicious_nodes=2)}
    with tempfile.TemporaryDirectory() as folder:
        yield from _resnet18(10, slow_strategies, audit_folder=f"{folder}/10")
        yield from _resnet18(32, {}, audit_folder=f"{folder}/32")


def _resnet18(n: int, slow_strategies: Strategies, audit_folder: str) -> Iterator[Verdict]:
    shapes = resnet18_shapes()
    d = count_parameters(shapes)
    points, global_model = models_with_outliers(n, d)
    reference = to_record(points[-2:].mean(0), shapes, batch_norm=True)
    error_of = error_meter(points)
    replies = FixedReplies(points, shapes, batch_norm=True, global_model=global_model)

    plain = {"FedGeometricMedian": FedGeometricMedian(), "FedAvg": FedAvg()}
    defended = _defended_strategies(n // 4, reference, audit_folder)
    accuracy_cells = {}
    for name, strategy in {**plain, **defended, **slow_strategies}.items():
        if name not in slow_strategies:
            warm_up = replies.start_round(strategy)
            warm_up()
        arrays, extra_bytes = with_extra_memory(replies.start_round(strategy))
        parameters = torch.cat([torch.from_numpy(arrays[key].numpy()).flatten() for key in shapes])
        accuracy_cells[name] = [f"{error_of(parameters):.0e}", f"{extra_bytes / 1e6:.0f}"]

    times = replies.median_times(plain | defended, repeats=9)
    times.update(replies.median_times(slow_strategies, repeats=1))
    with busy_process():
        busy_times = replies.median_times(plain, repeats=7)

    rows = []
    for name in times:
        rows.append([name, *_time_cells(times, name), *accuracy_cells[name]])
    for name in busy_times:
        rows.append([f"{name}, beside a busy process", *_time_cells(busy_times, name), "", ""])
    header = ["", "ms", "× FedAvg", "spreads from the geometric median", "extra MB"]
    print_table(f"aggregate_train, {n} replies of {d:,} parameters", header, rows)

    case = f"aggregate_train, {n} clients"
    yield Verdict(f"{case}: time over FedAvg's", _over_fedavg(times, "FedGeometricMedian"), limit=0.4, aim=0.25)
    for name, (limit, aim) in _LIMITS_AND_AIMS.items():
        yield Verdict(f"{case}, {name}", _over_fedavg(times, name), limit, aim)
    yield Verdict(f"{case}, beside a busy process", _over_fedavg(busy_times, "FedGeometricMedian"), limit=1, aim=0.5)


def _defended_strategies(f: int, reference: ArrayRecord, audit_folder: str) -> dict[str, FedAvg]:
    steps = [AdaptiveClipping(f), SpectralFiltering(f), NearestNeighborMixing(f)]
    return {
        "with reputation": FedGeometricMedian(reputation=Reputation()),
        "with reputation, reference and audit": FedGeometricMedian(
            reputation=Reputation(), reference=lambda server_round, arrays: reference, audit=audit_folder
        ),
        "with clip, filter and mix": FedGeometricMedian(pre=steps),
    }


def _over_fedavg(times: Mapping[str, float], name: str) -> float:
    return times[name] / times["FedAvg"]


def _time_cells(times: Mapping[str, float], name: str) -> list[str]:
    return [f"{1e3 * times[name]:.0f}", f"{_over_fedavg(times, name):.2f}"]


def resnet18_shapes() -> Shapes:
    """Return the shapes of ResNet-18's parameters: convolutions, each with its BatchNorm, and a linear layer."""
    convolutions = [(64, 3, 7, 7)]
    for in_channels, out_channels in ((64, 64), (64, 128), (128, 256), (256, 512)):
        convolutions.append((out_channels, in_channels, 3, 3))
        for _ in range(3):
            convolutions.append((out_channels, out_channels, 3, 3))
        if in_channels != out_channels:
            convolutions.append((out_channels, in_channels, 1, 1))  # The shortcut's projection.

    shapes: dict[str, tuple[int, ...]] = {}
    for index, shape in enumerate(convolutions):
        out_channels = shape[0]
        shapes[f"conv{index}.weight"] = shape
        shapes[f"bn{index}.weight"] = (out_channels,)
        shapes[f"bn{index}.bias"] = (out_channels,)
    shapes["fc.weight"] = (1000, 512)
    shapes["fc.bias"] = (1000,)
    return shapes


# Other models


def gpt2() -> Iterator[Verdict]:
    """Compare time and memory with FedAvg's on GPT-2, with 10 clients and reputation."""
    shapes = _gpt2_shapes()
    d = count_parameters(shapes)
    points, global_model = models_with_outliers(10, d)
    replies = FixedReplies(points, shapes, batch_norm=False, global_model=global_model)
    del points, global_model  # The records hold copies, and these take 5 GB.

    strategies = {"with reputation": FedGeometricMedian(reputation=Reputation()), "FedAvg": FedAvg()}
    times = replies.median_times(strategies, repeats=3)
    model_bytes = 4 * d
    copies = {}
    for name, strategy in strategies.items():
        extra_bytes = with_extra_memory(replies.start_round(strategy))[1]
        copies[name] = extra_bytes / model_bytes

    rows = [[name, f"{1e3 * times[name]:.0f}", f"{copies[name]:.2f}"] for name in strategies]
    print_table(f"aggregate_train, 10 replies of {d:,} parameters", ["", "ms", "extra copies"], rows)
    time_ratio = _over_fedavg(times, "with reputation")
    yield Verdict("GPT-2 with reputation: time over FedAvg's", time_ratio, limit=0.5, aim=0.3)
    yield Verdict("GPT-2 with reputation: extra model copies", copies["with reputation"], limit=2.2, aim=2)


def _gpt2_shapes() -> Shapes:
    # A block has a LayerNorm and two layers for attention, and then a LayerNorm and two layers for its MLP.
    block_weights = [(768,), (768, 2304), (768, 768), (768,), (768, 3072), (3072, 768)]
    shapes: dict[str, tuple[int, ...]] = {"tokens": (50257, 768), "positions": (1024, 768)}
    for block in range(12):
        for layer, shape in enumerate(block_weights):
            shapes[f"{block}.{layer}.weight"] = shape
            shapes[f"{block}.{layer}.bias"] = (shape[-1],)
    return shapes


def small_tensors() -> Iterator[Verdict]:
    """Compare the time with FedAvg's on 2,000 tiny arrays, where the cost of each array outweighs the arithmetic."""
    shapes = {f"layer{index}.weight": (16, 16) for index in range(2000)}
    points = client_models(10, count_parameters(shapes))
    replies = FixedReplies(points, shapes, batch_norm=False)
    times = replies.median_times({"FedGeometricMedian": FedGeometricMedian(), "FedAvg": FedAvg()}, repeats=7)
    print_times("10 replies of 2,000 tensors of 16 × 16", times)
    time_ratio = _over_fedavg(times, "FedGeometricMedian")
    yield Verdict("2,000 small tensors: time over FedAvg's", time_ratio, limit=0.25, aim=0.1)
