"""The server: a FedAvg app with one line changed."""

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from digits_app.task import build_model
from robustagg import Reputation
from robustagg.flower import FedGeometricMedian

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    rounds = int(context.run_config["num-server-rounds"])
    nodes = int(context.run_config["num-nodes"])
    strategy = FedGeometricMedian(min_available_nodes=nodes, reputation=Reputation())
    result = strategy.start(grid, ArrayRecord(build_model().state_dict()), num_rounds=rounds)
    print(f"final accuracy: {result.evaluate_metrics_clientapp[rounds]['accuracy']:.3f}")
