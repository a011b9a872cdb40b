"""The server: a FedAvg app with its strategy changed, and the two optional steps: a reference and an audit."""

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from digits_app.task import build_model, fit, load_server_examples
from robustagg import Reputation
from robustagg.flower import FedGeometricMedian

app = ServerApp()


def reference(server_round: int, arrays: ArrayRecord) -> ArrayRecord:
    """Train as a client does, on the server's own clean examples."""
    model = build_model()
    model.load_state_dict(arrays.to_torch_state_dict())
    inputs, labels = load_server_examples()
    fit(model, inputs, labels)
    return ArrayRecord(model.state_dict())


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train for the configured rounds, and print the clients' mean test accuracy."""
    rounds = int(context.run_config["num-server-rounds"])
    nodes = int(context.run_config["num-nodes"])
    audit = str(context.run_config["audit"]) or None  # An empty setting means no audit.
    strategy = FedGeometricMedian(
        min_available_nodes=nodes, reputation=Reputation(), reference=reference, names="site", audit=audit
    )
    result = strategy.start(grid, ArrayRecord(build_model().state_dict()), num_rounds=rounds)
    print(f"final accuracy: {result.evaluate_metrics_clientapp[rounds]['accuracy']:.3f}")
