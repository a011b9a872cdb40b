"""Keep a server optimiser's step off the statistics, before a user's subclass of it sees the outcome."""

import threading
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Message
from flwr.serverapp.strategy import FedAvg

from robustagg.flower.npy import read_npy
from robustagg.flower.variances import keep_positive
from robustagg.inputs.containers import Key

_OPTIMISER_STATE = ("current_arrays", "momentum_vector", "m_t", "v_t")
_AVERAGE = FedAvg.aggregate_train
_WRAPPING = threading.RLock()


@dataclass(frozen=True)
class ServerStep:
    median: ArrayRecord
    sent: ArrayRecord | None
    statistics: Collection[Key]

    def run(self, strategy: FedAvg, server_round: int, reply: Message) -> tuple[ArrayRecord | None, Any]:
        """Flower's method is wrapped for the while, since a subclass may reach it by `super()` or by name."""
        flowers: Any = next(kind for kind in type(strategy).__mro__ if _is_flowers_step(kind))
        guarded = False

        def aggregate_train(instance: FedAvg, server_round: int, replies: Iterable[Message]) -> Any:
            nonlocal guarded
            if instance is not strategy:
                return original(instance, server_round, replies)
            guarded = True
            return self._take(original, strategy, server_round, replies)

        # The step on a statistic is thrown away, so it may as well be NaN.
        with _WRAPPING, np.errstate(invalid="ignore"):
            original, flowers.aggregate_train = flowers.aggregate_train, aggregate_train
            try:
                stepped, metrics = strategy.aggregate_train(server_round, [reply])
            finally:
                flowers.aggregate_train = original
        if stepped is not None and not guarded:
            self._restore_statistics_and_dtypes(stepped)
        return stepped, metrics

    def keep_variances_positive(self, stepped: ArrayRecord) -> list[str]:
        """In place. Gives the keys that were changed."""
        changed = []
        for key, array in list(stepped.items()):
            if key in self.median and tuple(array.shape) == tuple(self.median[key].shape):
                values, old = read_npy(array.data), self._old(key)
                if (positive := keep_positive(values, read_npy(self.median[key].data), old)) is not values:
                    stepped[key] = Array(positive)
                    changed.append(key)
        return changed

    def _take(self, step: Callable[..., Any], strategy: FedAvg, server_round: int, replies: Iterable[Message]) -> Any:
        if self.sent is not None and (
            list(self.sent) != list(self.median) or any(self._old(k) is None for k in self.median)
        ):
            # The optimiser would raise on a new layout, so it starts afresh from this round's median.
            vars(strategy).update({name: None for name in _OPTIMISER_STATE if hasattr(strategy, name)})
            stepped, metrics = _AVERAGE(strategy, server_round, replies)
            return stepped and ArrayRecord(dict(self.median)), metrics
        stepped, metrics = step(strategy, server_round, replies)
        if stepped is not None:
            self._restore_statistics_and_dtypes(stepped)
            self.keep_variances_positive(stepped)
        return stepped, metrics

    def _restore_statistics_and_dtypes(self, stepped: ArrayRecord) -> None:
        """FedAdam steps in float64, while the clients go on in the model's own dtype."""
        for key, array in self.median.items():
            if key in stepped:
                stepped[key] = (
                    array if key in self.statistics else Array(stepped[key].numpy().astype(array.dtype, copy=False))
                )

    def _old(self, key: str) -> np.ndarray | None:
        old = read_npy(self.sent[key].data) if self.sent is not None and key in self.sent else None
        return old if old is not None and old.shape == tuple(self.median[key].shape) else None


def _is_flowers_step(kind: type) -> bool:
    return kind.__module__.startswith("flwr.") and "aggregate_train" in vars(kind)
