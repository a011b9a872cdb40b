"""Keep a server optimiser's step off the statistics, before a user's subclass of it sees the outcome."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Message
from flwr.serverapp.strategy import FedAvg

from robustagg.flower.npy import read_npy
from robustagg.flower.variances import keep_positive
from robustagg.inputs.containers import Key

_OPTIMISER_STATE = ("current_arrays", "momentum_vector", "m_t", "v_t")


@dataclass(frozen=True)
class ServerStep:
    median: ArrayRecord
    sent: ArrayRecord | None
    statistics: Collection[Key]

    @contextmanager
    def guarding(self, strategy: FedAvg) -> Iterator[None]:
        """Slip a class in between the user's classes and Flower's, which is where `super()` leads."""
        own = type(strategy)
        flowers = next(kind for kind in own.__mro__ if kind.__module__.startswith("flwr."))

        def aggregate_train(instance: FedAvg, server_round: int, replies: Iterable[Message]) -> Any:
            return self._take(flowers, instance, server_round, replies)

        guard = type(own.__name__, (flowers,), {"aggregate_train": aggregate_train})
        strategy.__class__ = guard if own is flowers else type(own.__name__, (own, guard), {})
        try:
            # The step on a statistic is thrown away, so it may as well be NaN.
            with np.errstate(invalid="ignore"):
                yield
        finally:
            strategy.__class__ = own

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

    def _take(self, flowers: Any, strategy: FedAvg, server_round: int, replies: Iterable[Message]) -> Any:
        if self.sent is not None and (
            list(self.sent) != list(self.median) or any(self._old(k) is None for k in self.median)
        ):
            # The optimiser would raise on a new layout, so it starts afresh from this round's median.
            vars(strategy).update({name: None for name in _OPTIMISER_STATE if hasattr(strategy, name)})
            stepped, metrics = FedAvg.aggregate_train(strategy, server_round, replies)
            return stepped and ArrayRecord(dict(self.median)), metrics
        stepped, metrics = flowers.aggregate_train(strategy, server_round, replies)
        if stepped is not None:
            for key, array in self.median.items():
                # FedAdam steps in float64, while the clients go on in the model's own dtype.
                stepped[key] = (
                    array if key in self.statistics else Array(stepped[key].numpy().astype(array.dtype, copy=False))
                )
            self.keep_variances_positive(stepped)
        return stepped, metrics

    def _old(self, key: str) -> np.ndarray | None:
        old = read_npy(self.sent[key].data) if self.sent is not None and key in self.sent else None
        return old if old is not None and old.shape == tuple(self.median[key].shape) else None
