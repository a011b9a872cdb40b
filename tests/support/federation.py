"""Flower's server loops, driven in process over clients that are plain functions."""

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
    TaskIdentity.run_id = TaskIdentity.task_id = TaskIdentity.node_id = 1

MODEL = {
    "fc.weight": np.arange(6, dtype=np.float32).reshape(2, 3),
    "fc.bias": np.ones(2, dtype=np.float32),
    "bn.running_mean": np.zeros(2, dtype=np.float32),
    "bn.running_var": np.full(2, 0.05, dtype=np.float32),
    "bn.num_batches_tracked": np.array(0),
}
PARAMETERS = ["fc.weight", "fc.bias"]


def to_record(arrays):
    return ArrayRecord(
        {key: value if isinstance(value, Array) else Array(np.asarray(value)) for key, value in arrays.items()}
    )


def to_arrays(record):
    return {key: array.numpy() for key, array in record.items()}


def flat(arrays):
    return np.concatenate([arrays[key].ravel() for key in PARAMETERS])


def trained(arrays, client):
    """What honest client number `client` makes of the global model."""
    generator = np.random.default_rng(client)
    result = {key: (arrays[key] + generator.normal(1, 0.3, arrays[key].shape)).astype(np.float32) for key in PARAMETERS}
    return result | {
        "bn.running_mean": generator.normal(size=2).astype(np.float32),
        "bn.running_var": generator.uniform(0.01, 0.02, 2).astype(np.float32),
        "bn.num_batches_tracked": np.asarray(arrays["bn.num_batches_tracked"] + 5),
    }


def honest_metrics(client):
    return {"num-examples": 10 * (client + 1), "loss": 1.0 + client, "recall": [0.1 * client, 1.0]}


def client(number, arrays=None, metrics=None, content=None):
    """A client. Each argument, if given, is a function that spoils that part of its replies."""

    def respond(model, training):
        reply = RecordDict({"metrics": MetricRecord((metrics or dict)(honest_metrics(number)))})
        if training:
            reply["arrays"] = to_record((arrays or dict)(trained(model, number)))
        return content(reply) if content else reply

    return respond


def npy_bytes(array):
    stream = io.BytesIO()
    np.save(stream, array, allow_pickle=True)
    return stream.getvalue()


class LocalGrid:
    """Replies come in the order of `clients`. `arriving` lists how many are connected at successive looks."""

    def __init__(self, clients, arriving=()):
        self.clients = clients if isinstance(clients, dict) else dict(enumerate(clients, 100))
        self.arriving, self.sent = list(arriving), []

    def get_node_ids(self):
        return list(self.clients)[: self.arriving.pop(0) if self.arriving else None]

    def send_and_receive(self, messages, timeout=None):
        by_node = {message.metadata.dst_node_id: message for message in messages}
        self.sent.append(list(by_node.values()))
        replies = [self._reply(respond, by_node[node]) for node, respond in self.clients.items() if node in by_node]
        return [reply for reply in replies if reply is not None]

    @staticmethod
    def _reply(respond, message):
        """A client that gives None times out."""
        content = respond(to_arrays(message.content["arrays"]), message.metadata.message_type == "train")
        return content if content is None or isinstance(content, Message) else Message(content, reply_to=message)


def run(strategy, clients, rounds=1):
    grid = clients if isinstance(clients, LocalGrid) else LocalGrid(clients)
    return strategy.start(grid, to_record(copy.deepcopy(MODEL)), num_rounds=rounds)


class LocalProxy(ClientProxy):
    """The same clients on the legacy API."""

    get_properties = get_parameters = reconnect = None

    def __init__(self, cid, respond):
        super().__init__(cid)
        self.respond = respond

    def fit(self, ins, timeout, group_id):
        content, count, metrics = self._ask(ins, training=True)
        arrays = list(content["arrays"].values())
        parameters = Parameters([array.data for array in arrays], min(array.stype for array in arrays))
        return FitRes(Status(Code.OK, ""), parameters, count, metrics)

    def evaluate(self, ins, timeout, group_id):
        _, count, metrics = self._ask(ins, training=False)
        return EvaluateRes(Status(Code.OK, ""), metrics.pop("loss"), count, metrics)

    def _ask(self, ins, training):
        content = self.respond(from_parameters(ins.parameters), training)
        if isinstance(content, Error):
            raise RuntimeError(content.reason)
        metrics = {key: value for key, value in content["metrics"].items() if key != "recall"}
        return content, metrics.pop("num-examples", None), metrics


def from_parameters(parameters):
    return {key: np.load(io.BytesIO(data)) for key, data in zip(MODEL, parameters.tensors, strict=True)}


def initial_parameters():
    return Parameters([npy_bytes(array) for array in MODEL.values()], "numpy.ndarray")


def run_legacy(strategy, clients, rounds=1):
    """Gives the final model and the history."""
    manager = SimpleClientManager()
    for node, respond in enumerate(clients, 100):
        manager.register(LocalProxy(str(node), respond))
    server = Server(client_manager=manager, strategy=strategy)
    history, _ = server.fit(rounds, timeout=None)
    return from_parameters(server.parameters), history
