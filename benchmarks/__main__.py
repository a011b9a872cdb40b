"""Run the named benchmarks, or all of them. Exits with 1 if a limit is passed."""

import argparse
import logging
import platform
import sys
from pathlib import Path

import flwr
import torch

from benchmarks import audit, collectives, functions, memory, nvflare_round, peers, reputation, start_up, strategies
from benchmarks.chart import draw_strategies
from benchmarks.measuring import print_table

BENCHMARKS = {
    "strategies": strategies.run,
    "gpt2": strategies.gpt2,
    "nvflare": nvflare_round.run,
    "reputation": reputation.run,
    "audit": audit.run,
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
"""Each prints its own tables, and yields a `Verdict` for every figure that has a limit or an aim."""


def main() -> int:
    """Run the benchmarks that the command line names, and return the exit status."""
    arguments = _parse_arguments()
    logging.getLogger("flwr").setLevel(logging.ERROR)
    versions = f"torch {torch.__version__}, flwr {flwr.__version__}"
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, {versions}")

    verdicts_by_name = {name: list(BENCHMARKS[name]()) for name in arguments.names}
    if arguments.chart:
        draw_strategies(verdicts_by_name["strategies"], arguments.chart)

    all_verdicts = []
    for verdicts in verdicts_by_name.values():
        all_verdicts.extend(verdicts)
    rows = [verdict.table_row() for verdict in all_verdicts]
    print_table("Targets", ["work", "measured", "must reach", "aim", ""], rows)
    if all(verdict.meets(verdict.limit) for verdict in all_verdicts):
        return 0
    return 1


def _parse_arguments() -> argparse.Namespace:
    choices = ", ".join(BENCHMARKS)
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS), metavar="NAME", help=f"any of {choices}")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the strategies' times")
    arguments = parser.parse_args()
    if arguments.chart and "strategies" not in arguments.names:
        parser.error("--chart draws the benchmark 'strategies', so name that too")
    for name in sorted(arguments.names):
        if name not in BENCHMARKS:
            parser.error(f"unknown benchmark {name!r}; choose from {choices}")
    return arguments


if __name__ == "__main__":
    sys.exit(main())
