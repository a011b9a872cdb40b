"""Run a server optimiser's step on the median, and keep it off the entries that it would spoil.

Flower's optimisers step every entry, BatchNorm's statistics and counters included, and some return float64. That is
undone between Flower's class and a user's subclass of it, so that the subclass saves the model that is really sent.
They raise on entries that hold no numbers, such as the classes' names, so there they are given zeros instead.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Message
from flwr.serverapp.strategy import FedAvg

from robustagg.federation.guards import keep_positive, round_stochastically
from robustagg.flower.npy import read_npy
from robustagg.flower.workarounds import on_twin
from robustagg.inputs.containers import Key

_MOMENTS = ("momentum_vector", "m_t", "v_t")
"""The attributes in which Flower's optimisers keep their running means."""


@dataclass(frozen=True)
class ServerStep:
    """One round's step.

    Attributes:
        median: The round's aggregate.
        sent: The global model that the nodes were sent, if it is known.
        statistics: The keys of the entries that bypass the step.
        number: The round's number.
    """

    median: ArrayRecord
    sent: ArrayRecord | None
    statistics: Collection[Key]
    number: int

    def run(self, strategy: FedAvg, reply: Message, replaced: Mapping[str, object]) -> tuple[ArrayRecord | None, Any]:
        """Put the median into the one reply, and return what the strategy's `aggregate_train` makes of it.

        Meanwhile the strategy sees the `replaced` attributes.
        """
        flower_class: Any = next(cls for cls in type(strategy).__mro__ if _defines_flowers_step(cls))
        was_guarded = False

        def guarded_step(twin: FedAvg, server_round: int, replies: Iterable[Message]) -> Any:
            nonlocal was_guarded
            stepped, metrics = flower_class.aggregate_train(twin, server_round, replies)
            if stepped is not None:
                self._restore_statistics_and_dtypes(stepped)
                self.keep_variances_positive(stepped)
            was_guarded = True
            return stepped, metrics

        if self._layout_changed():
            self._restart_optimiser(strategy)
        guard = type("Guard", (flower_class,), {"aggregate_train": guarded_step})
        aggregate_train = on_twin(strategy, "aggregate_train", replaced, beneath=guard)
        # The step on a statistic is thrown away, so it may as well be NaN.
        with np.errstate(invalid="ignore"), self._showing_only_numbers(strategy, reply):
            stepped, metrics = aggregate_train(self.number, [reply])
        if stepped is not None and not was_guarded:
            # The subclass took its step without `super()`.
            self._restore_statistics_and_dtypes(stepped)
        return stepped, metrics

    def run_unguarded(
        self, strategy: FedAvg, reply: Message, replaced: Mapping[str, object]
    ) -> tuple[ArrayRecord | None, Any]:
        """Like `run`, but leave every entry of numbers as the strategy made it."""
        if self._layout_changed():
            self._restart_optimiser(strategy)
        aggregate_train = on_twin(strategy, "aggregate_train", replaced)
        with self._showing_only_numbers(strategy, reply):
            stepped, metrics = aggregate_train(self.number, [reply])
        for key, array in self.median.items():
            if stepped is not None and key in stepped and not _holds_numbers(array):
                stepped[key] = array
        return stepped, metrics

    def keep_variances_positive(self, stepped: ArrayRecord) -> list[str]:
        """Take back, in place, any step that led a likely variance to 0 or below. Return the keys that changed."""
        changed_keys = []
        for key, array in list(stepped.items()):
            if key not in self.median or tuple(array.shape) != tuple(self.median[key].shape):
                continue
            values = read_npy(array.data)
            mended = keep_positive(values, read_npy(self.median[key].data), self._sent_values(key))
            if mended is not values:
                stepped[key] = Array(mended)
                changed_keys.append(key)
        return changed_keys

    @contextmanager
    def _showing_only_numbers(self, strategy: FedAvg, reply: Message) -> Iterator[None]:
        """Put zeros for the entries that hold no numbers: in the reply, and for a while in the optimiser's model."""
        keys = [key for key, array in self.median.items() if not _holds_numbers(array)]
        reply.content[strategy.arrayrecord_key] = _with_zeros(self.median, keys)
        attributes = vars(strategy)
        current = attributes.get("current_arrays")
        if not keys or not isinstance(current, ArrayRecord | dict):
            yield
            return

        stand_in = _with_zeros(current, keys)
        attributes["current_arrays"] = stand_in
        try:
            yield
        finally:
            if attributes["current_arrays"] is stand_in:  # Otherwise the step has put the next model there.
                attributes["current_arrays"] = current

    def _layout_changed(self) -> bool:
        if self.sent is None:
            return False
        return list(self.sent) != list(self.median) or any(self._sent_values(key) is None for key in self.median)

    def _restart_optimiser(self, strategy: FedAvg) -> None:
        """Have the optimiser start afresh from this round's median. It would raise on a new layout."""
        attributes = vars(strategy)
        for name in attributes.keys() & _MOMENTS:
            attributes[name] = None
        if isinstance(attributes.get("current_arrays"), ArrayRecord):
            attributes["current_arrays"] = ArrayRecord(dict(self.median))
        elif "current_arrays" in attributes:
            attributes["current_arrays"] = {key: array.numpy() for key, array in self.median.items()}

    def _restore_statistics_and_dtypes(self, stepped: ArrayRecord) -> None:
        for key, median in self.median.items():
            if key not in stepped:
                continue
            if key in self.statistics or not _holds_numbers(median):
                stepped[key] = median
            else:
                stepped[key] = self._converted(stepped[key], np.dtype(median.dtype))

    def _converted(self, array: Array, dtype: np.dtype) -> Array:
        values = array.numpy()
        if dtype.kind in "iu" and values.dtype.kind == "f":
            return Array(round_stochastically(values, dtype, seed=self.number))
        return Array(values.astype(dtype, copy=False))

    def _sent_values(self, key: str) -> np.ndarray | None:
        """Return an entry of the global model, or None if it has none with the median's key and shape."""
        if self.sent is None or key not in self.sent:
            return None
        values = read_npy(self.sent[key].data)
        if values.shape != tuple(self.median[key].shape):
            return None
        return values


def _holds_numbers(array: Array) -> bool:
    return read_npy(array.data).dtype.kind in "biufc"


def _with_zeros(model: Any, keys: Collection[str]) -> Any:
    """Return a copy of an ArrayRecord or of a dictionary of NumPy arrays, with a zero under each of these keys."""
    if isinstance(model, ArrayRecord):
        return ArrayRecord(dict(model) | {key: Array(np.zeros(1)) for key in keys if key in model})
    return model | {key: np.zeros(1) for key in keys if key in model}


def _defines_flowers_step(cls: type) -> bool:
    return cls.__module__.startswith("flwr.") and "aggregate_train" in vars(cls)
