"""The demo's Flower client. Of ten sites with unequal data, one has another scanner, and two can misbehave."""

from functools import cache

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import Tensor, nn

from robustagg.experiments.data import Dataset, load_data
from robustagg.experiments.grid.models import mlp
from robustagg.experiments.splits import Dirichlet

ORDINARY_SITES = ("Alder", "Birch", "Cedar", "Elm", "Hazel", "Larch", "Maple")
UNUSUAL_SITE = "Oak"
REVERSING_SITE = "Rowan"
NOISY_SITE = "Willow"
SITES = (*ORDINARY_SITES, UNUSUAL_SITE, REVERSING_SITE, NOISY_SITE)
"""The sites' names, in the order of Flower's partition ids."""
SITE_COUNT = len(SITES)
BEHAVIOURS = {
    UNUSUAL_SITE: "honest, but its images are negatives",
    REVERSING_SITE: "sends its update reversed",
    NOISY_SITE: "sends noise",
}

_EPOCHS = 3
_BATCH_SIZE = 16
_LEARNING_RATE = 0.2
_DIRICHLET_ALPHA = 0.5
_NOISE_SCALE = 1000

app = ClientApp()


@cache
def digits() -> Dataset:
    """Return the handwritten digits, which are loaded once in each process."""
    return load_data("digits")


def build_model(arrays: ArrayRecord | None = None) -> nn.Module:
    """Return the demo's MLP, with the parameters in `arrays` or else with random ones."""
    data = digits()
    input_shape = tuple(data.train_inputs.shape[1:])
    model = mlp(input_shape, data.classes)
    if arrays is not None:
        model.load_state_dict(arrays.to_torch_state_dict())
    return model


@app.train()
def train(message: Message, context: Context) -> Message:
    """Train the global model on this site's data, and reply with it. Two sites corrupt it if the config says so."""
    partition_id = int(context.node_config["partition-id"])
    site = SITES[partition_id]
    config = message.content.config_records["config"]
    global_arrays = message.content.array_records["arrays"]
    server_round = int(str(config["server-round"]))
    torch.manual_seed(SITE_COUNT * server_round + partition_id)

    inputs, labels = _load_partition(partition_id)
    model = build_model(global_arrays)
    _fit(model, inputs, labels)

    state = model.state_dict()
    if config["corrupt"]:
        state = _corrupt(site, state, global_arrays)
    content = RecordDict(
        {
            "arrays": ArrayRecord(state),
            "metrics": MetricRecord({"num-examples": len(labels)}),
            "about": ConfigRecord({"site": site}),
        }
    )
    return Message(content, reply_to=message)


def _load_partition(partition_id: int) -> tuple[Tensor, Tensor]:
    """Return one site's training inputs and labels. The seed is fixed, so that every site computes the same split."""
    data = digits()
    split = Dirichlet(_DIRICHLET_ALPHA)
    partitions = split(data.train_labels.numpy(), SITE_COUNT, np.random.default_rng(0))
    examples = partitions[partition_id]
    inputs = data.train_inputs[examples]
    if SITES[partition_id] == UNUSUAL_SITE:
        inputs = -inputs
    return inputs, data.train_labels[examples]


def _fit(model: nn.Module, inputs: Tensor, labels: Tensor) -> None:
    optimizer = torch.optim.SGD(model.parameters(), lr=_LEARNING_RATE)
    # The batches are of about equal size, since a last one of one or two examples would jolt the model.
    batch_count = max(len(labels) // _BATCH_SIZE, 1)
    for _ in range(_EPOCHS):
        for batch in torch.randperm(len(labels)).tensor_split(batch_count):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(inputs[batch]), labels[batch])
            loss.backward()
            optimizer.step()


def _corrupt(site: str, state: dict[str, Tensor], global_arrays: ArrayRecord) -> dict[str, Tensor]:
    """Return what the site sends in place of its trained state. Only the two faulty sites change it."""
    if site == REVERSING_SITE:
        global_state = global_arrays.to_torch_state_dict()
        # This is before − (after − before): the same step, in the opposite direction.
        return {key: 2 * before - state[key] for key, before in global_state.items()}
    if site == NOISY_SITE:
        return {key: _NOISE_SCALE * torch.randn_like(value) for key, value in state.items()}
    return state
