"""The drop-in replacement for `flwr.server.strategy.FedAvg`."""

from collections.abc import Sequence
from dataclasses import replace
from logging import WARNING
from typing import Any

from flwr.common import Code, EvaluateIns, EvaluateRes, FitIns, FitRes, Parameters, Scalar, log
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

from robustagg.errors import quote
from robustagg.flower.aggregator import Aggregator, DefenceArguments, Outcome
from robustagg.flower.ledger import RoundReport
from robustagg.flower.npy import NUMPY, by_position
from robustagg.flower.replies import Reply

__all__ = ["FedGeometricMedian"]

_ID_LISTS = {"rejected-node-ids", "suspect-node-ids"}
_LOSS = "EvaluateRes.loss"
"""The loss travels with the metrics, under a name that leaves the clients' own "loss" alone."""


class FedGeometricMedian(FedAvg):
    """`robustagg.flower.FedGeometricMedian` for the older API.

    It takes the keyword arguments of `flwr.server.strategy.FedAvg`, and the same options as its namesake. Pass
    `initial_parameters`: without them Flower starts from the model of one random client.
    """

    def __init__(self, **arguments: Any) -> None:
        ours: Any = {name: arguments.pop(name) for name in DefenceArguments.__annotations__ if name in arguments}
        super().__init__(**arguments)
        self._aggregator = Aggregator(ours)

    def __repr__(self) -> str:
        return f"FedGeometricMedian(accept_failures={self.accept_failures})"

    @property
    def last_round(self) -> RoundReport:
        """What happened to each client, by `ClientProxy.cid`, in the latest training round."""
        return self._aggregator.last_round

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        parameters = super().initialize_parameters(client_manager)
        if parameters is None:
            log(WARNING, "Without initial_parameters, one random client chooses the first model, faulty or not.")
        return parameters

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        self._aggregator.expect(by_position(parameters.tensors))
        # FedAvg fixes the sample's size before it waits, so clients that connect late would be left out.
        client_manager.wait_for(self.min_available_clients, timeout=86_400)
        instructions = super().configure_fit(server_round, parameters, client_manager)
        self._aggregator.asked = [proxy.cid for proxy, _ in instructions]
        self._aggregator.notices.check_sample(len(instructions), client_manager.num_available())
        return instructions

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        if self.fraction_evaluate:
            client_manager.wait_for(self.min_available_clients, timeout=86_400)
        instructions = super().configure_evaluate(server_round, parameters, client_manager)
        self._aggregator.asked = [proxy.cid for proxy, _ in instructions]
        return instructions

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        if failures and not self.accept_failures:
            return None, {}
        pooled = len(results) > 1 and all(result.parameters is results[0][1].parameters for _, result in results)
        replies = _read_results([*results, *failures])
        outcome = self._aggregator.train(server_round, replies, self.fit_metrics_aggregation_fn, pooled)
        parameters = None if outcome.arrays is None else Parameters(list(outcome.arrays.values()), NUMPY)
        return parameters, _scalars(outcome)

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, dict[str, Scalar]]:
        if failures and not self.accept_failures:
            return None, {}
        outcome = self._aggregator.evaluate(_read_results([*results, *failures]), self.evaluate_metrics_aggregation_fn)
        loss: Any = self._aggregator.median_metrics(outcome.accepted).get(_LOSS)
        return loss, _scalars(outcome)


def _read_results(results: Sequence[tuple[ClientProxy, FitRes | EvaluateRes] | BaseException]) -> list[Reply]:
    return [
        Reply(None, None).failed(result) if isinstance(result, BaseException) else _read_result(*result)
        for result in results
    ]


def _read_result(proxy: ClientProxy, result: FitRes | EvaluateRes) -> Reply:
    reply = Reply(getattr(proxy, "cid", None), (result.num_examples, result.metrics), count=result.num_examples)
    reply = replace(reply, metrics=result.metrics)
    if result.status.code != Code.OK:
        return reply.failed(result.status.message)
    if isinstance(result, EvaluateRes):
        return replace(reply, metrics={**result.metrics, _LOSS: result.loss})
    if result.parameters.tensor_type not in (NUMPY, ""):
        return reply.rejected(f"has the unknown tensor_type {quote(result.parameters.tensor_type)}")
    return replace(reply, arrays=by_position(result.parameters.tensors))


def _scalars(outcome: Outcome) -> dict[str, Scalar]:
    """This API has no lists, so the ids are joined with commas."""
    metrics = {key: value for key, value in outcome.metrics.items() if key != _LOSS}
    return metrics | {key: ",".join(map(str, metrics[key])) for key in metrics.keys() & _ID_LISTS}
