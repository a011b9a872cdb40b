"""A real simulation of a BatchNorm network with four kinds of faulty client. Run as: API OUT.json"""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvgM
from flwr.simulation import run_simulation

from robustagg.experiments import load_data
from robustagg.experiments.grid.models import cnn
from robustagg.flower import RobustStrategy, legacy

CLIENTS = 11
ROUNDS = 4


def build(arrays=None):
    torch.manual_seed(0)
    model = cnn((1, 8, 8), 10)
    if arrays is not None:
        tensors = [torch.tensor(array) for array in arrays]
        model.load_state_dict(dict(zip(model.state_dict(), tensors, strict=True)))
    return model


def arrays_of(model):
    return [value.numpy() for value in model.state_dict().values()]


def fit(arrays, context):
    """Train for three epochs. Clients 0 to 3 then each go wrong in their own way."""
    number = int(context.node_config["partition-id"])
    data = load_data("digits")
    model = build(arrays)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    own_examples = torch.arange(number, len(data.train_labels), CLIENTS)
    for batch in own_examples.repeat(3).split(16):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(data.train_inputs[batch]), data.train_labels[batch]).backward()
        optimizer.step()

    if number == 0:
        raise RuntimeError("this client always fails")
    if number == 1:
        model[1].running_var.fill_(-1000)
    arrays = arrays_of(model)
    if number == 2:
        arrays[0] = arrays[0] * np.nan
    if number == 3:
        arrays[0] = arrays[0].T
    return arrays


def save_outcome(arrays, rejected):
    data = load_data("digits")
    model = build(arrays).eval()
    predictions = model(data.test_inputs).argmax(1)
    accuracy = (predictions == data.test_labels).float().mean()
    Path(sys.argv[2]).write_text(json.dumps({"accuracy": float(accuracy), "rejected": rejected}))


def message_api():
    client = ClientApp()
    server = ServerApp()

    @client.train()
    def train(message, context):
        arrays = ArrayRecord(fit(message.content["arrays"].to_numpy_ndarrays(), context))
        return Message(RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})}), reply_to=message)

    @server.main()
    def main(grid, context):
        strategy = RobustStrategy(FedAvgM(server_momentum=0.3, min_available_nodes=CLIENTS, fraction_evaluate=0.0))
        result = strategy.start(grid, ArrayRecord(arrays_of(build())), ROUNDS)
        save_outcome(result.arrays.to_numpy_ndarrays(), result.train_metrics_clientapp[ROUNDS]["num-rejected"])

    return server, client


def legacy_api():
    class Client(NumPyClient):
        def __init__(self, context):
            self.own_context = context

        def fit(self, parameters, config):
            return fit(parameters, self.own_context), 1, {}

    def server_fn(context):
        strategy = legacy.FedGeometricMedian(
            min_available_clients=CLIENTS,
            fraction_evaluate=0.0,
            initial_parameters=ndarrays_to_parameters(arrays_of(build())),
            evaluate_fn=lambda _, arrays, config: save_outcome(arrays, len(strategy.last_round.rejected)),
        )
        return ServerAppComponents(strategy=strategy, config=ServerConfig(ROUNDS))

    return ServerApp(server_fn=server_fn), ClientApp(client_fn=lambda context: Client(context).to_client())


if __name__ == "__main__":
    make_apps = {"message": message_api, "legacy": legacy_api}[sys.argv[1]]
    server_app, client_app = make_apps()
    backend_config = {"client_resources": {"num_cpus": 1}, "init_args": {"num_cpus": 1}}
    run_simulation(server_app, client_app, CLIENTS, backend_config=backend_config)
