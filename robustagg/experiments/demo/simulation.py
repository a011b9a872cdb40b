"""The demo's Flower server. It runs as a process of its own, whose arguments are the number of rounds and a folder."""

import json
import sys
from pathlib import Path
from typing import Any

import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr.simulation import run_simulation

from robustagg import Reputation
from robustagg.experiments.demo import client
from robustagg.files import ignore_closed_output
from robustagg.flower import FedGeometricMedian
from robustagg.flower.messages import wait_for_nodes

_ROUNDS_BETWEEN_PRINTS = 5


def simulate(rounds: int, out: Path) -> None:
    """Run the demo in Flower's simulation engine, and write `results.json` and the audit trail `audit/` to `out`."""
    server = ServerApp()

    @server.main()
    def main(grid: Grid, _: Context) -> None:
        wait_for_nodes(grid, client.SITE_COUNT)
        results = _compare_strategies(grid, rounds, audit_folder=out / "audit")
        (out / "results.json").write_text(json.dumps(results))

    backend_config: Any = {"client_resources": {"num_cpus": 1, "num_gpus": 0}, "init_args": {"num_cpus": 2}}
    run_simulation(server, client.app, client.SITE_COUNT, backend_config=backend_config)


def _compare_strategies(grid: Grid, rounds: int, audit_folder: Path) -> dict[str, Any]:
    """Train with each strategy. Return their accuracy curves, and each site's last influence under reputation."""
    with_reputation = FedGeometricMedian(
        fraction_evaluate=0.0, reputation=Reputation(), names="site", audit=audit_folder
    )
    trials = [
        # The name, the strategy, and whether the faulty sites corrupt their replies.
        ("FedAvg, no corruption", FedAvg(fraction_evaluate=0.0), False),
        ("FedAvg", FedAvg(fraction_evaluate=0.0), True),
        ("plain median", FedGeometricMedian(fraction_evaluate=0.0), True),
        ("with reputation", with_reputation, True),
    ]
    curves = {}
    for name, strategy, corrupt in trials:
        curves[name] = _train(name, strategy, grid, rounds, corrupt)

    report = with_reputation.last_round
    influence = {report.names[node_id]: share for node_id, share in report.influence.items()}
    return {"accuracy": curves, "influence": influence}


def _train(name: str, strategy: FedAvg, grid: Grid, rounds: int, corrupt: bool) -> list[float]:
    """Train with one strategy, and return the test accuracy at the start and after each round."""
    curve: list[float] = []

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        accuracy = _test_accuracy(arrays)
        curve.append(accuracy)
        is_due = server_round % _ROUNDS_BETWEEN_PRINTS == 0 or server_round == rounds
        if server_round > 0 and is_due:
            print(f"{name}: round {server_round} of {rounds}, {accuracy:.1%}", flush=True)
        return MetricRecord({"accuracy": accuracy})

    torch.manual_seed(0)  # Every strategy starts from the same model.
    initial_arrays = ArrayRecord(client.build_model().state_dict())
    train_config = ConfigRecord({"corrupt": corrupt})
    result = strategy.start(grid, initial_arrays, rounds, train_config=train_config, evaluate_fn=evaluate)
    if len(result.train_metrics_clientapp) < rounds:
        raise RuntimeError("a round had no usable replies")
    return curve


def _test_accuracy(arrays: ArrayRecord) -> float:
    data = client.digits()
    model = client.build_model(arrays)
    predicted = model(data.test_inputs).argmax(dim=1)
    return float((predicted == data.test_labels).float().mean())


if __name__ == "__main__":
    with ignore_closed_output():  # This process prints to the command's own standard output.
        simulate(rounds=int(sys.argv[1]), out=Path(sys.argv[2]))
