"""`aggregate_train` beside Flower's own strategies, on replies shaped like ResNet-18."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg, FedMedian, FedTrimmedAvg, MultiKrum
from flwr.supercore.task_identity import TaskIdentity
from torch import Tensor

from benchmarks.measuring import (
    Verdict,
    client_models,
    error_meter,
    median_times,
    median_times_after_setup,
    print_table,
    with_extra_memory,
)
from robustagg.flower import FedGeometricMedian

Shapes = Mapping[str, tuple[int, ...]]


def run() -> Iterator[Verdict]:
    for n in (10, 32):
        shapes = resnet18_shapes()
        points = client_models(n, sum(map(math.prod, shapes.values())))
        error, start_round = error_meter(points), federation(points, shapes, batch_norm=True)
        fast = {"FedGeometricMedian": FedGeometricMedian(), "FedAvg": FedAvg()}
        slow = {
            "FedMedian": FedMedian(),
            "FedTrimmedAvg": FedTrimmedAvg(),
            "MultiKrum": MultiKrum(num_malicious_nodes=2),
        }
        details = {}
        for name, strategy in (fast | slow).items():
            arrays, extra = with_extra_memory(start_round(strategy))
            value = torch.cat([torch.from_numpy(arrays[key].numpy()).flatten() for key in shapes])
            details[name] = [f"{error(value):.0e}", f"{extra / 1e6:.0f}"]
        times = median_times_after_setup({name: partial(start_round, s) for name, s in fast.items()}, 9)
        times |= median_times_after_setup({name: partial(start_round, s) for name, s in slow.items()}, 1)
        times |= median_times({"one plain read": points.sum}, 9)
        rows = [
            [name, f"{1e3 * t:.0f}", f"{t / times['FedAvg']:.2f}", *details.get(name, ["", ""])]
            for name, t in times.items()
        ]
        header = ["", "ms", "× FedAvg", "spreads from the geometric median", "extra MB"]
        print_table(f"aggregate_train, {n} replies of {points.shape[1]:,} parameters", header, rows)
        yield Verdict(
            f"aggregate_train, {n} clients: time over FedAvg's", times["FedGeometricMedian"] / times["FedAvg"], 1.5, 1
        )


def federation(points: Tensor, shapes: Shapes, batch_norm: bool) -> Callable[[FedAvg], Callable[[], ArrayRecord]]:
    """A function that has a strategy send out a round, and returns the call that aggregates these clients' replies."""
    TaskIdentity.run_id = TaskIdentity.task_id = TaskIdentity.node_id = 1
    records = [_record(row, shapes, batch_norm) for row in points]
    grid: Any = SimpleNamespace(get_node_ids=lambda: range(len(records)))

    def start_round(strategy: FedAvg) -> Callable[[], ArrayRecord]:
        replies = []
        for sent in strategy.configure_train(1, records[0], ConfigRecord(), grid):
            # New records around the same bytes, since some strategies empty the ones that they are given.
            arrays = ArrayRecord(dict(records[sent.metadata.dst_node_id]))
            content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 100})})
            replies.append(Message(content, reply_to=sent))
        return partial(_aggregate, strategy, replies)

    return start_round


def _aggregate(strategy: FedAvg, replies: list[Message]) -> ArrayRecord:
    result, _ = strategy.aggregate_train(1, replies)
    assert result is not None
    return result


def resnet18_shapes() -> Shapes:
    convolutions = [(64, 3, 7, 7)]
    for narrow, wide in ((64, 64), (64, 128), (128, 256), (256, 512)):
        convolutions += [(wide, narrow, 3, 3), *[(wide, wide, 3, 3)] * 3, *[(wide, narrow, 1, 1)] * (narrow != wide)]
    shapes: dict[str, tuple[int, ...]] = {}
    for index, shape in enumerate(convolutions):
        shapes |= {f"conv{index}.weight": shape, f"bn{index}.weight": shape[:1], f"bn{index}.bias": shape[:1]}
    return shapes | {"fc.weight": (1000, 512), "fc.bias": (1000,)}


def _record(row: Tensor, shapes: Shapes, batch_norm: bool) -> ArrayRecord:
    record = ArrayRecord()
    for (key, shape), part in zip(shapes.items(), row.split(list(map(math.prod, shapes.values()))), strict=True):
        record[key] = Array(part.view(shape).numpy())
        if batch_norm and key.startswith("bn") and key.endswith("bias"):
            layer = key.removesuffix("bias")
            record[f"{layer}running_mean"], record[f"{layer}running_var"] = (
                Array(part.numpy()),
                Array(part.abs().numpy()),
            )
            record[f"{layer}num_batches_tracked"] = Array(np.array([100]))
    return record
