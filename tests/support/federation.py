"""Flower's server loops, driven in process over clients that are plain functions.

A client is a function `respond(model, training)` of the global model's arrays by name, and of whether it is asked to
train or to evaluate. It returns a reply's content, an `Error`, or None to time out. Node ids count from 100.
"""

import copy
import io

import numpy as np
from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord, RecordDict
from flwr.common import Code, EvaluateRes, FitRes, Parameters, Status
from flwr.server import Server, SimpleClientManager
from flwr.server.client_proxy import ClientProxy

try:
    from flwr.supercore.task_identity import TaskIdentity
except ImportError:  # Older versions build messages without one.
    pass
else:
    TaskIdentity.run_id = 1
    TaskIdentity.task_id = 1
    TaskIdentity.node_id = 1

FIRST_NODE_ID = 100
MODEL = {
    "fc.weight": np.arange(6, dtype=np.float32).reshape(2, 3),
    "fc.bias": np.ones(2, dtype=np.float32),
    "bn.running_mean": np.zeros(2, dtype=np.float32),
    "bn.running_var": np.full(2, 0.05, dtype=np.float32),
    "bn.num_batches_tracked": np.array(0),
}
PARAMETERS = ["fc.weight", "fc.bias"]


def to_record(arrays):
    record = ArrayRecord()
    for key, value in arrays.items():
        record[key] = value if isinstance(value, Array) else Array(np.asarray(value))
    return record


def to_arrays(record):
    return {key: array.numpy() for key, array in record.items()}


def flat(arrays):
    """The parameters of a model like MODEL, as one vector."""
    return np.concatenate([arrays[key].ravel() for key in PARAMETERS])


def trained(arrays, client):
    """What the honest client with this number makes of the global model."""
    generator = np.random.default_rng(client)
    model = {}
    for key in PARAMETERS:
        step = generator.normal(1, 0.3, arrays[key].shape)
        model[key] = (arrays[key] + step).astype(np.float32)
    model["bn.running_mean"] = generator.normal(size=2).astype(np.float32)
    model["bn.running_var"] = generator.uniform(0.01, 0.02, 2).astype(np.float32)
    model["bn.num_batches_tracked"] = np.asarray(arrays["bn.num_batches_tracked"] + 5)
    return model


def honest_metrics(client):
    return {"num-examples": 10 * (client + 1), "loss": 1.0 + client, "recall": [0.1 * client, 1.0]}


def _unchanged(value):
    return value


def client(number, arrays=_unchanged, metrics=_unchanged, content=_unchanged):
    """An honest client. Each further argument is a function that spoils that part of its replies."""

    def respond(model, training):
        reply = RecordDict({"metrics": MetricRecord(metrics(honest_metrics(number)))})
        if training:
            reply["arrays"] = to_record(arrays(trained(model, number)))
        return content(reply)

    return respond


def with_nan_bias(arrays):
    return arrays | {"fc.bias": np.full(2, np.nan, np.float32)}


def npy_bytes(array):
    stream = io.BytesIO()
    np.save(stream, array, allow_pickle=True)
    return stream.getvalue()


class LocalGrid:
    """A grid of clients, given as a list or by node id. They reply in that order.

    `arriving` lists how many are connected at successive looks, before all are. `sent` gets each batch of messages.
    """

    def __init__(self, clients, arriving=()):
        if not isinstance(clients, dict):
            clients = dict(enumerate(clients, FIRST_NODE_ID))
        self.clients = clients
        self.arriving = list(arriving)
        self.sent = []

    def get_node_ids(self):
        node_ids = list(self.clients)
        if self.arriving:
            return node_ids[: self.arriving.pop(0)]
        return node_ids

    def send_and_receive(self, messages, timeout=None):
        by_node = {message.metadata.dst_node_id: message for message in messages}
        self.sent.append(list(by_node.values()))
        replies = [_reply(respond, by_node[node]) for node, respond in self.clients.items() if node in by_node]
        return [reply for reply in replies if reply is not None]


def _reply(respond, message):
    training = message.metadata.message_type == "train"
    content = respond(to_arrays(message.content["arrays"]), training)
    if content is None or isinstance(content, Message):
        return content
    return Message(content, reply_to=message)


def run(strategy, clients, rounds=1):
    """Train MODEL on the Message API, and return Flower's `Result`."""
    grid = clients if isinstance(clients, LocalGrid) else LocalGrid(clients)
    return strategy.start(grid, to_record(copy.deepcopy(MODEL)), num_rounds=rounds)


class LocalProxy(ClientProxy):
    """The same clients on the legacy API."""

    # These are abstract, and never called.
    get_properties = None
    get_parameters = None
    reconnect = None

    def __init__(self, cid, respond):
        super().__init__(cid)
        self.respond = respond

    def fit(self, ins, timeout, group_id):
        content, num_examples, metrics = self._ask(ins, training=True)
        arrays = list(content["arrays"].values())
        # This API has one type for all the arrays. A spoiled one sorts before "numpy.ndarray".
        tensor_type = min(array.stype for array in arrays)
        parameters = Parameters([array.data for array in arrays], tensor_type)
        return FitRes(Status(Code.OK, ""), parameters, num_examples, metrics)

    def evaluate(self, ins, timeout, group_id):
        _, num_examples, metrics = self._ask(ins, training=False)
        loss = metrics.pop("loss")
        return EvaluateRes(Status(Code.OK, ""), loss, num_examples, metrics)

    def _ask(self, ins, training):
        content = self.respond(from_parameters(ins.parameters), training)
        if isinstance(content, Error):
            raise RuntimeError(content.reason)
        metrics = dict(content["metrics"])
        metrics.pop("recall", None)  # This API has no lists.
        num_examples = metrics.pop("num-examples", None)
        return content, num_examples, metrics


def from_parameters(parameters):
    return {key: np.load(io.BytesIO(data)) for key, data in zip(MODEL, parameters.tensors, strict=True)}


def initial_parameters():
    return Parameters([npy_bytes(array) for array in MODEL.values()], "numpy.ndarray")


def fit_on_legacy_server(strategy, proxies, rounds):
    """Run the legacy server's loop, and return the final `Parameters` and the `History`."""
    manager = SimpleClientManager()
    for proxy in proxies:
        manager.register(proxy)
    server = Server(client_manager=manager, strategy=strategy)
    # On Python 3.11, np.load can raise a SystemError if several threads parse headers at once.
    server.set_max_workers(1)
    history, _ = server.fit(rounds, timeout=None)
    return server.parameters, history


def run_legacy(strategy, clients, rounds=1):
    """Train MODEL on the legacy API, and return the final model and the `History`."""
    proxies = [LocalProxy(str(node), respond) for node, respond in enumerate(clients, FIRST_NODE_ID)]
    parameters, history = fit_on_legacy_server(strategy, proxies, rounds)
    return from_parameters(parameters), history
