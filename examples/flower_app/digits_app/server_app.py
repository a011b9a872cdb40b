"""The server: a FedAvg app with one name changed."""

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from digits_app.task import build_model
from robustagg.flower import FedGeometricMedian

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    rounds = int(context.run_config["num-server-rounds"])
    strategy = FedGeometricMedian(min_available_nodes=int(context.run_config["num-nodes"]))
    result = strategy.start(grid, ArrayRecord(build_model().state_dict()), num_rounds=rounds)
    print("influence:", *(f"{share:.4f}" for share in sorted(strategy.last_round.influence.values())))
    print(f"final accuracy: {result.evaluate_metrics_clientapp[rounds]['accuracy']:.3f}")
