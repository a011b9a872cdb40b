"""Run examples/flower_app in this process, without Flower's runtime."""

import functools
import importlib
import tomllib
from pathlib import Path
from types import SimpleNamespace

import torch

from tests.support.federation import FIRST_NODE_ID

APP = Path(__file__).parents[2] / "examples" / "flower_app"
DEFAULTS = tomllib.loads((APP / "pyproject.toml").read_text("utf-8"))["tool"]["flwr"]["app"]["config"]


def make_importable(monkeypatch):
    """Put the app on the path, have it load its data only once, and seed it."""
    monkeypatch.syspath_prepend(APP)
    task = importlib.import_module("digits_app.task")
    monkeypatch.setattr(task, "load_digits", functools.cache(task.load_digits))
    torch.manual_seed(0)


class AppGrid:
    """Nodes that run the example's client. `models` gets the model of each message, in order."""

    def __init__(self, run_config):
        self.client_app = importlib.import_module("digits_app.client_app")
        self.run_config = run_config
        self.count = run_config["num-nodes"]
        self.models = []

    def get_node_ids(self):
        return list(range(FIRST_NODE_ID, FIRST_NODE_ID + self.count))

    def send_and_receive(self, messages, timeout=None):
        # Flower samples the nodes in a random order, which would change the batches that each one draws.
        return [self.reply(message) for message in sorted(messages, key=lambda sent: sent.metadata.dst_node_id)]

    def reply(self, message):
        self.models.append(message.content["arrays"].to_torch_state_dict())
        node_config = {"partition-id": message.metadata.dst_node_id - FIRST_NODE_ID, "num-partitions": self.count}
        handler = getattr(self.client_app, message.metadata.message_type)
        return handler(message, SimpleNamespace(run_config=self.run_config, node_config=node_config))


def run_server(main, run_config):
    """Call a ServerApp's main function with the example's clients, and return the models that it sent."""
    grid = AppGrid(run_config)
    main(grid, SimpleNamespace(run_config=run_config))
    return grid.models
