"""Run the named benchmarks, or all of them. Exits with 1 if a target is missed."""

import argparse
import logging
import platform
import sys

import flwr
import torch

from benchmarks import collectives, functions, memory, peers, start_up, strategies
from benchmarks.measuring import Verdict, print_table

BENCHMARKS = {
    "strategies": strategies.run,
    "tensors": strategies.small_tensors,
    "reads": functions.in_plain_reads,
    "start": start_up.run,
    "functions": functions.against_peers,
    "scaling": functions.scaling,
    "attacks": functions.under_attack,
    "backward": functions.backward_pass,
    "memory": memory.run,
    "collectives": collectives.run,
    "peers": peers.run,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - BENCHMARKS.keys():
        parser.error(f"unknown benchmark {min(unknown)!r}; choose from {', '.join(BENCHMARKS)}")
    logging.getLogger("flwr").setLevel(logging.ERROR)
    print(
        f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}, flwr {flwr.__version__}"
    )
    verdicts: list[Verdict] = [verdict for name in names for verdict in BENCHMARKS[name]()]
    print_table("Targets", ["work", "measured", "must reach", "aim", ""], [verdict.row() for verdict in verdicts])
    sys.exit(not all(verdict.meets(verdict.must) for verdict in verdicts))
