"""The collective and the hook beside plain all-reduce and DDP, on gloo processes over loopback.

`run` starts this module as a program, which spawns the ranks. Rank 0 leaves the results in a JSON file.
"""

import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from benchmarks.measuring import Verdict, client_models, print_table
from robustagg.distributed import all_reduce_median, median_hook
from robustagg.experiments import run_offline

_PARAMETERS = 10_000_000
_WIDTH = 1024
_LAYERS = 10
_BATCH_SIZE = 64
_REPEATS = 21
_STEP_LIMIT = 1.7
"""A guard against regression, with room for noise. Ranks that share few cores have none to spare for the hook."""
_RESULTS_FILE = "costs.json"


class _Cost(NamedTuple):
    seconds: float
    bytes_per_rank: float


def run() -> Iterator[Verdict]:
    """Compare the time and the traffic of one collective, and of one training step, on two ranks and on four."""
    for ranks in (2, 4):
        costs = _measure_on_ranks(ranks)
        rows = []
        for name, cost in costs.items():
            rows.append([name, f"{1e3 * cost.seconds:.0f}", f"{cost.bytes_per_rank / 1e6:.1f}"])
        print_table(f"{ranks} ranks × 10M parameters", ["", "ms", "MB sent per rank"], rows)

        ratio = costs["all_reduce_median"].seconds / costs["all_reduce"].seconds
        yield Verdict(f"all_reduce_median, {ranks} ranks: time over all_reduce's", ratio, limit=2, aim=1.3)
        ratio = costs["step with the hook"].seconds / costs["step with plain DDP"].seconds
        yield Verdict(f"training step, {ranks} ranks: time over plain DDP's", ratio, limit=_STEP_LIMIT, aim=1.1)


def _measure_on_ranks(ranks: int) -> dict[str, _Cost]:
    with tempfile.TemporaryDirectory() as folder:
        status = run_offline([sys.executable, "-m", "benchmarks.collectives", str(ranks), folder], timeout=300)
        if status != 0:
            raise RuntimeError("the ranks failed")
        stored = json.loads(Path(folder, _RESULTS_FILE).read_text())
    return {name: _Cost(*values) for name, values in stored.items()}


def _run_rank(rank: int, ranks: int, folder: str) -> None:
    torch.set_num_threads(max(torch.get_num_threads() // ranks, 1))
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    own_update = client_models(ranks, _PARAMETERS)[rank].clone()
    tensor = torch.empty_like(own_update)
    calls = {
        "all_reduce": partial(dist.all_reduce, tensor),
        "all_reduce_median": partial(all_reduce_median, tensor),
        "step with plain DDP": _make_training_step(rank, with_hook=False),
        "step with the hook": _make_training_step(rank, with_hook=True),
    }

    samples: dict[str, list[_Cost]] = {name: [] for name in calls}
    for _ in range(_REPEATS):
        for name, call in calls.items():
            tensor.copy_(own_update)  # The collectives work in place.
            samples[name].append(_measure_call(call, ranks))

    if rank == 0:
        medians = {name: _median_cost(costs) for name, costs in samples.items()}
        Path(folder, _RESULTS_FILE).write_text(json.dumps(medians))
    dist.destroy_process_group()


def _measure_call(call: Callable[[], object], ranks: int) -> _Cost:
    """Make the call on all ranks at once, and return its cost until the last of them has finished."""
    dist.barrier()
    bytes_before = _loopback_bytes()
    dist.barrier()
    start = time.perf_counter()
    call()
    dist.barrier()
    seconds = time.perf_counter() - start
    bytes_sent = _loopback_bytes() - bytes_before
    return _Cost(seconds, bytes_sent / ranks)


def _median_cost(costs: list[_Cost]) -> _Cost:
    seconds = statistics.median(cost.seconds for cost in costs)
    bytes_per_rank = statistics.median(cost.bytes_per_rank for cost in costs)
    return _Cost(seconds, bytes_per_rank)


def _make_training_step(rank: int, with_hook: bool) -> Callable[[], None]:
    """Return a function that trains a new DDP model for one step on random data."""
    torch.manual_seed(0)
    layers = nn.Sequential()
    for _ in range(_LAYERS):
        layers.extend([nn.Linear(_WIDTH, _WIDTH), nn.LayerNorm(_WIDTH), nn.GELU()])
    model = DistributedDataParallel(layers)
    if with_hook:
        model.register_comm_hook(None, median_hook)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    generator = torch.Generator().manual_seed(rank)

    def step() -> None:
        inputs, targets = torch.randn(2, _BATCH_SIZE, _WIDTH, generator=generator)
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(model(inputs), targets)
        loss.backward()
        optimizer.step()

    return step


def _loopback_bytes() -> int:
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


if __name__ == "__main__":
    world_size = int(sys.argv[1])
    results_folder = sys.argv[2]
    torch.multiprocessing.spawn(_run_rank, args=(world_size, results_folder), nprocs=world_size)
