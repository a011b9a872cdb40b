"""The demo's Flower client. The last three of the ten can be told to misbehave. Their data differ greatly."""

from functools import cache

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import nn

from robustagg.experiments.data import Dataset, load_data
from robustagg.experiments.grid.models import mlp
from robustagg.experiments.splits import Dirichlet

CLIENTS = 10
CORRUPTIONS = {7: "sends its update reversed", 8: "sends noise", 9: "sends its update reversed, times 10"}
_REVERSALS = {7: 1, 9: 10}
_EPOCHS, _BATCH, _RATE = 3, 16, 0.2

app = ClientApp()


@cache
def digits() -> Dataset:
    return load_data("digits")


def build_model(arrays: ArrayRecord | None = None) -> nn.Module:
    model = mlp(tuple(digits().train_inputs.shape[1:]), digits().classes)
    if arrays is not None:
        model.load_state_dict(arrays.to_torch_state_dict())
    return model


@app.train()
def train(message: Message, context: Context) -> Message:
    client = int(context.node_config["partition-id"])
    config, start = message.content.config_records["config"], message.content.array_records["arrays"]
    fault = client if config["corrupt"] else None
    torch.manual_seed(CLIENTS * int(str(config["server-round"])) + client)

    share = Dirichlet(0.2)(digits().train_labels.numpy(), CLIENTS, np.random.default_rng(0))[client]
    inputs, labels = digits().train_inputs[share], digits().train_labels[share]
    model = build_model(start)
    _fit(model, inputs, labels)

    state = model.state_dict()
    if fault in _REVERSALS:
        state = {
            key: before - _REVERSALS[fault] * (state[key] - before)
            for key, before in start.to_torch_state_dict().items()
        }
    elif fault == 8:
        state = {key: 10 * torch.randn_like(value) for key, value in state.items()}
    metrics = MetricRecord({"num-examples": len(share)})
    content = RecordDict({"arrays": ArrayRecord(state), "metrics": metrics})
    return Message(content, reply_to=message)


@app.query()
def identify(message: Message, context: Context) -> Message:
    """Node ids are random, so the server asks which client each one is."""
    client = MetricRecord({"client": int(context.node_config["partition-id"])})
    return Message(RecordDict({"metrics": client}), reply_to=message)


def _fit(model: nn.Module, inputs: torch.Tensor, labels: torch.Tensor) -> None:
    optimizer = torch.optim.SGD(model.parameters(), lr=_RATE)
    for _ in range(_EPOCHS):
        # Batches of equal size, since a last one of one or two examples would jolt the model.
        for batch in torch.randperm(len(labels)).tensor_split(max(len(labels) // _BATCH, 1)):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
            optimizer.step()
