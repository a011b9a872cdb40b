"""The server: a FedAvg app with its strategy changed, and the optional extras: a reference, an audit, a checkpoint."""

from pathlib import Path

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from digits_app.checkpoint import load_checkpoint, save_checkpoint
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
    """Train for the configured rounds, from the checkpoint if there is one, and print the clients' test accuracy."""
    config = context.run_config
    reputation = Reputation()
    checkpoint = str(config["checkpoint"])
    if checkpoint and Path(checkpoint).exists():
        arrays = load_checkpoint(Path(checkpoint), reputation)
        print(f"resuming from {checkpoint}")
    else:
        arrays = ArrayRecord(build_model().state_dict())

    def after_round(server_round: int, arrays: ArrayRecord) -> None:
        # Flower also calls this before the first round, as round 0.
        if checkpoint and server_round > 0:
            save_checkpoint(Path(checkpoint), arrays, reputation)

    strategy = FedGeometricMedian(
        min_available_nodes=int(config["num-nodes"]),
        reputation=reputation,
        reference=reference if config["use-reference"] else None,
        names="site",
        audit=str(config["audit"]) or None,
        enforce=bool(config["enforce"]),
    )
    rounds = int(config["num-server-rounds"])
    result = strategy.start(grid, arrays, num_rounds=rounds, evaluate_fn=after_round)
    print(f"final accuracy: {result.evaluate_metrics_clientapp[rounds]['accuracy']:.3f}")
