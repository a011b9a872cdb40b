"""Training rounds on either of Flower's APIs, with any model, and with each client given as its reply.

A reply is a dictionary of arrays, a function from the global model to one, or None for a client that times out.
"""

from typing import Any, NamedTuple

import numpy as np
from flwr.app import MetricRecord, RecordDict
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays

from robustagg.flower import FedGeometricMedian, legacy
from tests.support.federation import FIRST_NODE_ID, LocalGrid, LocalProxy, fit_on_legacy_server, to_arrays, to_record

START = {"w": np.zeros(40, "f4")}


class Run(NamedTuple):
    model: dict
    metrics: dict
    """Of the last round."""
    strategy: Any


def models(vectors):
    """A model like START for each vector."""
    return [{"w": vector} for vector in vectors]


def near(centre, count, size=40, seed=0):
    """`count` vectors whose values are within about 0.01 of `centre`."""
    noise = 0.01 * np.random.default_rng(seed).normal(size=(count, size))
    return list((centre + noise).astype("f4"))


def _arrays_of(reply, model):
    return reply(model) if callable(reply) else reply


def replying(reply, num_examples=10):
    """A client for `LocalGrid` that gives this reply."""

    def respond(model, training):
        arrays = _arrays_of(reply, model)
        if arrays is None:
            return None
        return RecordDict({"arrays": to_record(arrays), "metrics": MetricRecord({"num-examples": num_examples})})

    return respond


def on_messages(start, replies, counts=None, rounds=1, strategy=None, **options):
    """Train from `start` on the Message API. Node 100 + i gives replies[i], and claims counts[i] examples."""
    counts = counts or [10] * len(replies)
    strategy = strategy or FedGeometricMedian(fraction_evaluate=0, **options)
    grid = LocalGrid([replying(reply, count) for reply, count in zip(replies, counts, strict=True)])
    result = strategy.start(grid, to_record(start), num_rounds=rounds)
    return Run(to_arrays(result.arrays), result.train_metrics_clientapp[rounds], strategy)


class _ReplyingProxy(LocalProxy):
    def __init__(self, cid, reply, num_examples, keys):
        super().__init__(cid, respond=None)
        self.reply = reply
        self.num_examples = num_examples
        self.keys = keys

    def fit(self, ins, timeout, group_id):
        model = dict(zip(self.keys, parameters_to_ndarrays(ins.parameters), strict=False))
        arrays = _arrays_of(self.reply, model)
        if arrays is None:
            raise TimeoutError
        return FitRes(Status(Code.OK, ""), ndarrays_to_parameters(list(arrays.values())), self.num_examples, {})


def on_legacy(start, replies, counts=None, rounds=1, strategy=None, **options):
    """The same on the legacy API, with the results brought into the Message API's form."""
    counts = counts or [10] * len(replies)
    initial_parameters = ndarrays_to_parameters(list(start.values()))
    strategy = strategy or legacy.FedGeometricMedian(
        initial_parameters=initial_parameters, fraction_evaluate=0, **options
    )
    proxies = []
    for node, (reply, count) in enumerate(zip(replies, counts, strict=True), FIRST_NODE_ID):
        proxies.append(_ReplyingProxy(str(node), reply, count, keys=list(start)))
    parameters, history = fit_on_legacy_server(strategy, proxies, rounds)

    # This API has no names, so they are taken from the start or from a reply, whichever has as many arrays.
    arrays = parameters_to_ndarrays(parameters)
    keys = next(model for model in [start, *replies] if isinstance(model, dict) and len(model) == len(arrays))
    return Run(dict(zip(keys, arrays, strict=True)), _last_metrics(history), strategy)


def _last_metrics(history):
    metrics = {}
    for name, by_round in history.metrics_distributed_fit.items():
        _, value = by_round[-1]
        if name.endswith("-node-ids"):
            value = [int(node) for node in value.split(",") if node]
        metrics[name] = value
    return metrics
