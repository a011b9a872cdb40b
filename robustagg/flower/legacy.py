"""The drop-in replacement for `flwr.server.strategy.FedAvg`, on Flower's legacy API."""

import inspect
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.common import Code, EvaluateIns, EvaluateRes, FitIns, FitRes, Parameters, Scalar
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

from robustagg.errors import quote
from robustagg.federation.clients import ClientResult
from robustagg.federation.metrics import LEGACY_LOSS, median_metrics
from robustagg.flower import strategy as message_api
from robustagg.flower.adapter import UNREACHABLE, FlowerAggregator, FlowerStrategy
from robustagg.flower.npy import NUMPY, Arrays, by_position, read_npy
from robustagg.options import ServerOptions, shows_options

__all__ = ["FedGeometricMedian"]

_FEDAVG_DEFAULTS = {name: parameter.default for name, parameter in inspect.signature(FedAvg).parameters.items()}
_ONE_DAY = 86_400
"""In seconds. It is how long Flower itself waits for clients."""
_ID_LISTS = ("rejected-node-ids", "suspect-node-ids")
_NO_REPLY_TEXTS = (
    "Expected one Message but got: 0",
    "Message Unavailable",
    "Node Unavailable",
    "Reply message objects are unavailable",
)
"""How Flower's proxies word a timeout, an expired message, an offline node and a broken upload. They drop the code."""


@shows_options(_FEDAVG_DEFAULTS | ServerOptions.defaults(), described_in=[message_api.FedGeometricMedian])
class FedGeometricMedian(FlowerStrategy, FedAvg):
    """The legacy FedAvg with the geometric median in place of the mean. No reply can end the run.

    It takes the arguments of `flwr.server.strategy.FedAvg` and further options, all by keyword. Updates are measured
    from the global model.

    Args:
        fraction_fit: The share of the connected clients that is sampled for training.
        fraction_evaluate: The share that is sampled for evaluation.
        min_fit_clients: The fewest clients to sample for training.
        min_evaluate_clients: The fewest to sample for evaluation.
        min_available_clients: How many clients must be connected before a sample is drawn.
        evaluate_fn: Evaluates the global model on the server.
        on_fit_config_fn: A function from the round's number to the configuration for training.
        on_evaluate_config_fn: The same for evaluation.
        accept_failures: Whether a round in which a client failed may still change the model.
        initial_parameters: The first model. Pass it: otherwise Flower takes it from one random client, faulty or not.
        fit_metrics_aggregation_fn: Your own aggregation of the accepted results' training metrics. By default each
            metric takes its median.
        evaluate_metrics_aggregation_fn: The same for evaluation. The loss always takes its median.
        inplace: It has no effect.
        names: A mapping from `ClientProxy.cid` to name, or the key under which clients state their own name in their
            metrics.
        reference: With `reputation`: a function from the round's number and the global model, a list of arrays, to the
            model that the server trained from it on clean examples, or to None.
        **options: The other options of `robustagg.flower.FedGeometricMedian`.

    Attributes:
        last_round: A `RoundReport` of what happened to each client, by `cid`, in the latest training round.

    Raises:
        TypeError: If an argument has the wrong type, or a keyword is unknown.
        ValueError: If an argument has a wrong value, or cannot be combined with another.

    Example:
        In a `server_fn`, with its `initial_parameters`:

        >>> from flwr.server import ServerAppComponents, ServerConfig
        >>> from robustagg import Reputation
        >>> from robustagg.flower.legacy import FedGeometricMedian
        >>> strategy = FedGeometricMedian(initial_parameters=initial_parameters, reputation=Reputation())
        >>> components = ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=3))
    """

    _CONFIGURE_TRAINING = "configure_fit"
    _MODEL_TYPE = Parameters

    def __init__(self, **arguments: Any) -> None:
        our_keywords = ServerOptions.defaults().keys()
        super().__init__(**{name: value for name, value in arguments.items() if name not in our_keywords})
        self._aggregator = FlowerAggregator({name: value for name, value in arguments.items() if name in our_keywords})

    def __repr__(self) -> str:
        return f"FedGeometricMedian(accept_failures={self.accept_failures})"

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Return `initial_parameters`, and warn if there are none."""
        parameters = super().initialize_parameters(client_manager)
        if parameters is None:
            self._aggregator.log.warn(
                "Without initial_parameters, one random client chooses the first model, faulty or not."
            )
        return parameters

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Remember the global model, wait for `min_available_clients`, and return FedAvg's training instructions."""
        self._note_model(parameters)
        # FedAvg fixes the sample's size before it waits, so clients that connect late would be left out.
        client_manager.wait_for(self.min_available_clients, timeout=_ONE_DAY)
        instructions = self._note_requests(super().configure_fit(server_round, parameters, client_manager))
        self._aggregator.note_connected(list(client_manager.all()))
        return instructions

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Wait for `min_available_clients`, and return FedAvg's evaluation instructions."""
        if self.fraction_evaluate:
            client_manager.wait_for(self.min_available_clients, timeout=_ONE_DAY)
        return self._note_requests(super().configure_evaluate(server_round, parameters, client_manager))

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        """Aggregate the usable results, and describe the round in `last_round` and in the log.

        Args:
            server_round: The round's number.
            results: The clients' results. A faulty one is rejected alone, and none is changed.
            failures: The clients that failed.

        Returns:
            The next model, or None to keep the previous one. Then the same metrics as on the Message API, with each
            list of ids joined by commas.
        """
        replies = _read_results([*results, *failures], self._aggregator.names.key)
        if failures and not self.accept_failures:
            self._aggregator.skip(server_round, replies, f"{len(failures)} node(s) failed, and accept_failures is off.")
            return None, {}

        arrays, result = self._aggregator.train(
            server_round,
            replies,
            self.fit_metrics_aggregation_fn,
            export_model=_ModelAsList,
            is_securely_aggregated=_share_one_model(results),
        )
        if arrays is None:
            arrays = self._aggregator.zero_delta()
        parameters = None if arrays is None else Parameters(list(arrays.values()), NUMPY)
        return parameters, _as_scalars(result.metrics)

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, dict[str, Scalar]]:
        """Aggregate the losses and the metrics of the usable results.

        Args:
            server_round: The round's number.
            results: The clients' results. One whose loss or metrics do not fit the others' is rejected alone.
            failures: The clients that failed.

        Returns:
            The median loss, or None if there is none. Then the clients' metrics, with `num-rejected` and
            `rejected-node-ids`.
        """
        if failures and not self.accept_failures:
            return None, {}
        replies = _read_results([*results, *failures], self._aggregator.names.key)
        result = self._aggregator.evaluate(server_round, replies, self.evaluate_metrics_aggregation_fn)
        loss = median_metrics(result.accepted, self._aggregator.options).get(LEGACY_LOSS)
        return loss, _as_scalars(result.metrics)

    def _note_model(self, model: Parameters) -> None:
        self._aggregator.note_model(by_position(model.tensors))

    def _note_requests(self, requests: Any) -> Any:
        self._aggregator.sampled_ids = [proxy.cid for proxy, _ in requests or ()]
        return requests

    def _find_connected_ids(self, arguments: Sequence[Any]) -> list[Hashable]:
        for argument in arguments:
            if isinstance(argument, ClientManager):
                return list(argument.all())
        return []


class _ModelAsList(list[np.ndarray]):
    """The global model as `evaluate_fn` gets it. It has a `Parameters`' attributes, for `parameters_to_ndarrays`."""

    def __init__(self, arrays: Arrays) -> None:
        super().__init__(read_npy(data).copy() for data in arrays.values())
        self.tensors = list(arrays.values())
        self.tensor_type = NUMPY


def _share_one_model(results: Sequence[tuple[ClientProxy, FitRes]]) -> bool:
    """Return whether all the results hold the same `Parameters` object, as Flower's secure aggregation leaves them."""
    models = [result.parameters for _, result in results]
    return len(models) > 1 and all(model is models[0] for model in models)


def _read_results(
    results: Sequence[tuple[ClientProxy, FitRes | EvaluateRes] | BaseException], name_key: str | None
) -> list[ClientResult]:
    replies = []
    for result in results:
        if isinstance(result, BaseException):
            # Flower does not say whose failure it is.
            replies.append(ClientResult(None, None).as_error(result, is_unreachable=_is_unreachable(result)))
        else:
            replies.append(_read_result(*result, name_key))
    return replies


def _is_unreachable(error: BaseException) -> bool:
    """Return whether a failure only says that the client was slow or offline. Each transport has its own form."""
    if error.args and hasattr(error.args[0], "code"):  # A workflow passes on the reply's `Error`.
        return error.args[0].code in UNREACHABLE
    from_grid_proxy = any(text in str(error) for text in _NO_REPLY_TEXTS)
    from_grpc = type(error).__name__ == "GrpcBridgeClosed"
    return from_grid_proxy or from_grpc or isinstance(error, TimeoutError)


def _read_result(proxy: ClientProxy, result: FitRes | EvaluateRes, name_key: str | None) -> ClientResult:
    reply = ClientResult(
        getattr(proxy, "cid", None),
        original=(result.num_examples, result.metrics),
        metrics={key: value for key, value in result.metrics.items() if key != name_key},
        claimed_examples=result.num_examples,
        claimed_name=result.metrics.get(name_key) if name_key else None,
    )
    if result.status.code != Code.OK:
        return reply.as_error(result.status.message)
    if isinstance(result, EvaluateRes):
        return replace(reply, metrics={**reply.metrics, LEGACY_LOSS: result.loss})
    if result.parameters.tensor_type not in (NUMPY, ""):
        return reply.rejected_for(f"has the unknown tensor_type {quote(result.parameters.tensor_type)}")
    return replace(reply, serialised=by_position(result.parameters.tensors))


def _as_scalars(metrics: dict[str, Any]) -> dict[str, Scalar]:
    """Return the metrics without the loss. This API has no lists, so ids are joined with commas."""
    scalars = {key: value for key, value in metrics.items() if key != LEGACY_LOSS}
    for key in _ID_LISTS:
        if key in scalars:
            scalars[key] = ",".join(map(str, scalars[key]))
    return scalars
