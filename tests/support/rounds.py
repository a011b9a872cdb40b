"""Rounds on either of Flower's APIs, with any model and with clients given as the arrays that they reply with."""

from types import SimpleNamespace

import numpy as np
from flwr.app import MetricRecord, RecordDict
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import Server, SimpleClientManager

from robustagg.flower import FedGeometricMedian, legacy
from tests.support.federation import LocalGrid, LocalProxy, to_arrays, to_record

START = {"w": np.zeros(40, "f4")}


def models(rows):
    return [{"w": row} for row in rows]


def near(centre, count, size=40, seed=0):
    return list((centre + 0.01 * np.random.default_rng(seed).normal(size=(count, size))).astype("f4"))


def on_messages(start, replies, counts=None, rounds=1, strategy=None, **options):
    """Node 100 + i gives replies[i]: arrays, a function of the model, or None for a time-out."""

    def client(reply, count):
        def respond(model, training):
            arrays = reply(model) if callable(reply) else reply
            return arrays and RecordDict(
                {"arrays": to_record(arrays), "metrics": MetricRecord({"num-examples": count})}
            )

        return respond

    strategy = strategy or FedGeometricMedian(fraction_evaluate=0, **options)
    grid = LocalGrid(list(map(client, replies, counts or [10] * len(replies))))
    result = strategy.start(grid, to_record(start), num_rounds=rounds)
    return SimpleNamespace(
        model=to_arrays(result.arrays), metrics=result.train_metrics_clientapp[rounds], strategy=strategy
    )


def on_legacy(start, replies, counts=None, rounds=1, strategy=None, **options):
    """The same. The result is named like the replies, or like the start if it has that length."""

    class Proxy(LocalProxy):
        def fit(self, ins, timeout, group_id):
            reply, count = self.respond
            arrays = (
                reply(dict(zip(start, parameters_to_ndarrays(ins.parameters), strict=False)))
                if callable(reply)
                else reply
            )
            if arrays is None:
                raise TimeoutError
            return FitRes(Status(Code.OK, ""), ndarrays_to_parameters(list(arrays.values())), count, {})

    manager = SimpleClientManager()
    for node, client in enumerate(zip(replies, counts or [10] * len(replies), strict=True), 100):
        manager.register(Proxy(str(node), client))
    initial = ndarrays_to_parameters(list(start.values()))
    strategy = strategy or legacy.FedGeometricMedian(initial_parameters=initial, fraction_evaluate=0, **options)
    server = Server(client_manager=manager, strategy=strategy)
    history, _ = server.fit(rounds, timeout=None)
    arrays = parameters_to_ndarrays(server.parameters)
    names = next(each for each in [start, *replies] if isinstance(each, dict) and len(each) == len(arrays))
    metrics = {key: values[-1][1] for key, values in history.metrics_distributed_fit.items()}
    metrics |= {
        key: [int(node) for node in ids.split(",") if node] for key, ids in metrics.items() if "node-ids" in key
    }
    return SimpleNamespace(model=dict(zip(names, arrays, strict=True)), metrics=metrics, strategy=strategy)
