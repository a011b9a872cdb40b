"""`all_reduce_median` beside `dist.all_reduce`, on gloo processes over loopback."""

import json
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

from benchmarks.measuring import Verdict, client_models, print_table
from robustagg.distributed import all_reduce_median
from robustagg.experiments import run_offline

_PARAMETERS = 10_000_000
_ROUNDS = 11


def run() -> Iterator[Verdict]:
    for ranks in (2, 4):
        with tempfile.TemporaryDirectory() as folder:
            if run_offline([sys.executable, "-m", "benchmarks.collectives", str(ranks), folder], timeout=300):
                raise RuntimeError("the ranks failed")
            found = json.loads(Path(folder, "found.json").read_text())
        rows = [[name, f"{1e3 * seconds:.0f}", f"{sent / 1e6:.1f}"] for name, (seconds, sent) in found.items()]
        print_table(f"{ranks} ranks × 10M parameters", ["", "ms", "MB sent per rank"], rows)
        ratio = found["all_reduce_median"][0] / found["all_reduce"][0]
        yield Verdict(f"all_reduce_median, {ranks} ranks: time over all_reduce's", ratio, 3)


def _run_rank(rank: int, ranks: int, folder: str) -> None:
    torch.set_num_threads(max(torch.get_num_threads() // ranks, 1))
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    own = client_models(ranks, _PARAMETERS)[rank].clone()
    tensor = torch.empty_like(own)
    samples: dict[str, list[tuple[float, float]]] = {}
    for _ in range(_ROUNDS):
        for collective in (dist.all_reduce, all_reduce_median):
            tensor.copy_(own)
            dist.barrier()
            before = _loopback_bytes()
            dist.barrier()
            start = time.perf_counter()
            collective(tensor)
            dist.barrier()
            sample = (time.perf_counter() - start, (_loopback_bytes() - before) / ranks)
            samples.setdefault(collective.__name__, []).append(sample)
    if rank == 0:
        medians = {name: list(map(statistics.median, zip(*each, strict=True))) for name, each in samples.items()}
        Path(folder, "found.json").write_text(json.dumps(medians))
    dist.destroy_process_group()


def _loopback_bytes() -> int:
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


if __name__ == "__main__":
    torch.multiprocessing.spawn(_run_rank, (int(sys.argv[1]), sys.argv[2]), int(sys.argv[1]))
