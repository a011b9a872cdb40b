"""The client. It knows nothing of robustagg. The run config can make some sites faulty or unusual."""

import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import Tensor, nn

from digits_app.rehearsal import reversed_update, turned_images, wrong_labels
from digits_app.task import build_model, fit, load_partition

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    """Train the global model on this node's data, and reply with the result and the site's name."""
    model = _received_model(message)
    inputs, labels = _own_data(context, test=False)
    fit(model, inputs, labels)

    state = model.state_dict()
    partition_id = int(context.node_config["partition-id"])
    if partition_id < int(context.run_config["num-corrupted"]):
        state = {key: 1000 * torch.randn(value.shape) for key, value in state.items()}
    if _site_name(context) == context.run_config["reversing-site"]:
        state = reversed_update(message.content["arrays"].to_torch_state_dict(), state)
    content = {
        "arrays": ArrayRecord(state),
        "metrics": MetricRecord({"num-examples": len(labels)}),
        "about": ConfigRecord({"site": _site_name(context)}),
    }
    return Message(RecordDict(content), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    """Reply with the global model's accuracy on this node's test data."""
    model = _received_model(message).eval()
    inputs, labels = _own_data(context, test=True)
    predicted = model(inputs).argmax(dim=1)
    accuracy = (predicted == labels).float().mean().item()
    metrics = MetricRecord({"accuracy": accuracy, "num-examples": len(labels)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


def _received_model(message: Message) -> nn.Module:
    model = build_model()
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    return model


def _own_data(context: Context, *, test: bool) -> tuple[Tensor, Tensor]:
    partition_id = int(context.node_config["partition-id"])
    partition_count = int(context.node_config["num-partitions"])
    inputs, labels = load_partition(partition_id, partition_count, test=test)
    if _site_name(context) == context.run_config["mislabelled-site"]:
        labels = wrong_labels(labels)
    if _site_name(context) == context.run_config["turned-site"]:
        inputs = turned_images(inputs)
    return inputs, labels


def _site_name(context: Context) -> str:
    return f"site-{context.node_config['partition-id']}"
