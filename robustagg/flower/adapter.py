"""What the strategies for both of Flower's APIs share, between them and the framework-free `Aggregator`.

Flower shows the global model and the sample to a strategy's `configure_…` methods, but not to its `aggregate_…`
methods. `FlowerAggregator` keeps them in between, and converts Flower's .npy bytes to tensors and back.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, ClassVar

import numpy as np
from flwr.app import Array
from flwr.common import Parameters
from torch import Tensor

from robustagg.errors import UnusableUpdate
from robustagg.federation.clients import ClientResult
from robustagg.federation.log import warn_of_small_sample
from robustagg.federation.metrics import MetricsFunction
from robustagg.federation.round_data import RoundInputs, RoundResult
from robustagg.federation.server import Aggregator
from robustagg.federation.validation import GlobalModel, as_global_model
from robustagg.flower.npy import Arrays, KnownArray, NpyBuffer, by_position, known_arrays, npy_bytes, read_arrays
from robustagg.flower.workarounds import last_round_number, privacy_wrapper, watch_override
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.containers import Key, Update, unpack
from robustagg.options import ServerOptions
from robustagg.pickling import PicklesByStableName
from robustagg.report import RoundReport

UNREACHABLE = (3, 4, 5)
"""Flower's error codes for a message that expired, and for a node that is offline."""
_SAMPLE_MORE = "raise fraction_train or min_train_nodes (legacy: fraction_fit or min_fit_clients)"


class FlowerAggregator(Aggregator):
    """An `Aggregator` that remembers what Flower sent out, and that takes and returns .npy bytes.

    Attributes:
        sent: The global model that was last sent for training.
        sampled_ids: The nodes whose replies are awaited.
        logs_table_itself: Whether to log the table of nodes after what looks like the last round. A strategy that
            knows when its run ends turns this off.
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(ServerOptions.from_keywords(options), logging.getLogger("flwr"))
        self.sent: Arrays = {}
        self.sampled_ids: Sequence[Hashable] = ()
        self.logs_table_itself = True
        self._global_model: GlobalModel | None = None  # It shares its memory with `sent`.
        self._known_arrays: Mapping[str, KnownArray] = {}
        self._connected_ids: Collection[Hashable] = ()

    def note_model(self, model: Arrays) -> None:
        """Remember the global model that is about to be sent for training, and check the set-up against it."""
        try:
            self._global_model = self.prepare_global_model(read_arrays(model))
        except UnusableUpdate as fault:
            raise ValueError(f"the global model must hold readable arrays, but it {fault}") from None
        self.sent = model
        self._known_arrays = known_arrays(model)
        wrapper = privacy_wrapper()
        if wrapper and not self.options.enforce:
            self.log.warn_once(
                "No differential privacy guarantee: %s sizes its noise for a mean of all replies. Even while it only "
                "watches, this strategy may leave some out, and it reports on each without noise. Wrap FedAvg instead.",
                wrapper,
            )
        elif wrapper:
            self.log.warn_once(
                "No differential privacy guarantee: %s sizes its noise for a mean, and this strategy takes a median. "
                "Wrap FedAvg for privacy, or drop the wrapper and add noise on the clients.",
                wrapper,
            )

    def note_connected(self, connected_ids: Collection[Hashable]) -> None:
        """Remember which nodes a training round's sample was drawn from, and warn if that sample is too small."""
        self._connected_ids = connected_ids
        warn_of_small_sample(self.log, len(self.sampled_ids), len(connected_ids), _SAMPLE_MORE)

    def train(
        self,
        number: int,
        replies: Sequence[ClientResult],
        metrics_function: MetricsFunction | None,
        export_model: Callable[[Arrays], object],
        is_securely_aggregated: bool = False,
    ) -> tuple[Arrays | None, RoundResult]:
        """Aggregate a training round.

        Args:
            number: The round's number.
            replies: The nodes' results, with their arrays still serialised.
            metrics_function: The user's own aggregation of the metrics.
            export_model: Converts a model to the form that the user's `reference` takes.
            is_securely_aggregated: Whether every reply holds the nodes' mean.

        Returns:
            The aggregate, or None if the previous model is to be kept; and the rest of the round's result.
        """
        buffers: dict[Key, NpyBuffer] = {}

        def allocate(key: Key, spec: TensorSpec) -> Tensor:
            buffers[key] = NpyBuffer(spec)
            return buffers[key].tensor()

        results = _read_in_canonical_order(replies, self._known_arrays)
        inputs = replace(
            self._take_inputs(number, results, metrics_function),
            is_securely_aggregated=is_securely_aggregated,
            allocate=allocate,
            export_model=partial(export_model, self.sent),
            import_model=_import_model,
        )
        result = self.aggregate_training(inputs)
        if self.logs_table_itself and number == last_round_number():
            self.log_table()
        if result.model is None:
            return None, result
        return _serialise(result.model, buffers), replace(result, model=None)

    def skip(self, number: int, replies: Sequence[ClientResult], reason: str) -> None:
        """Log and record a training round that the strategy's settings rule out."""
        self.skip_training(self._take_inputs(number, replies, None), reason)

    def evaluate(
        self, number: int, replies: Sequence[ClientResult], metrics_function: MetricsFunction | None
    ) -> RoundResult:
        """Aggregate an evaluation round."""
        results = _read_in_canonical_order(replies, self._known_arrays)
        return self.aggregate_evaluation(self._take_inputs(number, results, metrics_function))

    def zero_delta(self) -> Arrays | None:
        """Return zeros, which keep the model if the caller adds our result to it. Return None until that is certain."""
        if not (self.deltas.caller_adds_result and self._global_model):
            return None
        zeros = dict(self.sent)
        for key, tensor in self._global_model.tensors.items():
            zeros[str(key)] = npy_bytes(np.zeros_like(tensor.numpy()))
        return zeros

    def log_summary(self) -> None:
        """Log the options, in the style of Flower's banner."""
        options = self.options
        reputation = "on" if options.reputation else "off"
        if options.reference:
            reputation += ", with a reference"
        weights = options.client_weights if options.enforce else f"by examples; {options.client_weights} if enforced"
        self.log.info("\t├──> Geometric median:")
        self.log.info("\t│\t├── Enforced: %s", "yes" if options.enforce else "no, the model is the weighted mean")
        self.log.info("\t│\t├── Client weights: %s", weights)
        self.log.info("\t│\t├── Reputation: %s", reputation)
        self.log.info("\t│\t├── Audit: %s", options.audit or "off")
        self.log.info("\t│\t├── Steps before the median: %s", ", ".join(map(str, options.pre)) or "none")
        self.log.info("\t│\t└── Solved %s", "centrally" if options.graph is None else "on an emulated peer graph")

    def _take_inputs(
        self, number: int, replies: Sequence[ClientResult], metrics_function: MetricsFunction | None
    ) -> RoundInputs:
        """Return a round's inputs from what was remembered. After this, no reply is awaited."""
        sampled_ids = self.sampled_ids
        self.sampled_ids = ()
        return RoundInputs(number, replies, sampled_ids, self._connected_ids, metrics_function, self._global_model)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            "sent": self.sent,
            "sampled_ids": self.sampled_ids,
            "connected_ids": self._connected_ids,
            "logs_table_itself": self.logs_table_itself,
        }

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        super().__setstate__(state)
        self.sent = state["sent"]
        self.sampled_ids = state["sampled_ids"]
        self.logs_table_itself = state["logs_table_itself"]
        self._global_model = as_global_model(read_arrays(self.sent))
        self._known_arrays = known_arrays(self.sent)
        self._connected_ids = state["connected_ids"]


def _read_in_canonical_order(replies: Sequence[ClientResult], known: Mapping[str, KnownArray]) -> list[ClientResult]:
    """Sort the replies by their content, and read their arrays.

    The order of arrival and the node ids vary between runs, and either would change the rounding.
    """

    def content(reply: ClientResult) -> tuple[object, ...]:
        serialised = reply.serialised or {}
        # The list is flat, since a pair for each array would keep the garbage collector busy.
        arrays = list(chain.from_iterable((key, serialised[key]) for key in sorted(serialised)))
        claims = repr((reply.claimed_examples, sorted(reply.metrics.items())))
        return arrays, claims

    results = []
    for reply in sorted(replies, key=content):
        if reply.serialised is not None:
            reply = reply.with_update(partial(read_arrays, reply.serialised, known))
        results.append(reply)
    return results


def _serialise(model: Update, buffers: Mapping[Key, NpyBuffer]) -> Arrays:
    """Return the bytes of a model whose tensors were written into `buffers`. The model loses its tensors."""
    assert isinstance(model.tensors, dict)
    model.tensors.clear()  # A buffer that no tensor refers to gives up its bytes without a copy.
    arrays = {}
    for key in model.layout.specs:
        if key in buffers:
            arrays[str(key)] = buffers[key].finish()
        else:
            arrays[str(key)] = npy_bytes(model.layout.constants[key])
    return arrays


def _import_model(model: Any) -> Update:
    """Read a model in one of Flower's own forms, or in any that `aggregate` takes."""
    if isinstance(model, Parameters):
        return read_arrays(by_position(model.tensors))
    if isinstance(model, Mapping) and all(isinstance(array, Array) for array in model.values()):
        return read_arrays({key: array.data for key, array in model.items()})
    return unpack(model)


class FlowerStrategy(PicklesByStableName, ABC):
    """The base of our strategies on both APIs. It keeps them informed if a user overrides a `configure_…` method.

    Flower's guide teaches users to do that without calling `super()`. So every such override is wrapped, and the model
    and the sample are read from its arguments and its result.
    """

    _CONFIGURE_TRAINING: ClassVar[str]
    """The name of the method that configures a training round."""
    _MODEL_TYPE: ClassVar[type]
    """The type in which that method is given the global model."""
    _aggregator: FlowerAggregator  # Pickles hold it under this name.

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        watch_override(cls, cls._CONFIGURE_TRAINING, FlowerStrategy._watch_training)
        watch_override(cls, "configure_evaluate", FlowerStrategy._watch_evaluation)

    @property
    def last_round(self) -> RoundReport:
        """What happened to each node in the latest training round. On the legacy API an id is a `ClientProxy.cid`."""
        return self._aggregator.last_round

    @abstractmethod
    def _note_model(self, model: Any) -> None:
        """Tell the aggregator the global model that is about to be sent for training."""

    @abstractmethod
    def _note_requests(self, requests: Any) -> Any:
        """Tell the aggregator whom a `configure_…` method's result addresses, and return that result for Flower."""

    @abstractmethod
    def _find_connected_ids(self, arguments: Sequence[Any]) -> list[Hashable]:
        """Return the connected nodes, if one of a `configure_…` method's arguments knows them."""

    def _watch_training(self, configure: Callable[[], Any], arguments: Sequence[Any]) -> Any:
        sent_before = self._aggregator.sent
        requests = self._note_requests(configure())
        called_our_method = self._aggregator.sent is not sent_before
        if not called_our_method:
            models = [argument for argument in arguments if isinstance(argument, self._MODEL_TYPE)]
            if models:
                self._note_model(models[0])
            self._aggregator.note_connected(self._find_connected_ids(arguments))
        return requests

    def _watch_evaluation(self, configure: Callable[[], Any], arguments: Sequence[Any]) -> Any:
        return self._note_requests(configure())
