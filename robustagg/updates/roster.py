"""The clients still in a round, with their weights, and their entries split into parameters and statistics."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from robustagg.errors import TooFewUpdates, list_reasons, quote
from robustagg.updates.columns import Columns
from robustagg.updates.containers import Entry, Key, Update, pack
from robustagg.updates.screening import Cohort, require_usable, row_of
from robustagg.updates.shards import Shards
from robustagg.updates.statistics import statistic_keys, write_medians

NOT_FINITE = "holds NaN or inf"


class Roster:
    def __init__(
        self, cohort: Cohort, weights: object, coordinatewise: Collection[str | int] | None, shards: Shards
    ) -> None:
        self.total, self.clients, self.rejected = cohort.total, cohort.clients, dict(cohort.rejected)
        self._cohort, self.silent = cohort, cohort.silent
        self.given_weights = read_weights(weights, cohort.total)
        self._slots = {key: slot for key, slot in cohort.layout.slots.items() if slot}
        statistics = statistic_keys(cohort.layout.slots, coordinatewise) | cohort.unbounded
        floats = [key for key, slot in self._slots.items() if slot.dtype.is_floating_point]
        self._parameter_keys = [key for key in floats if key not in statistics]
        self._statistic_keys = {
            "finite": [key for key in floats if key in statistics - cohort.unbounded],
            "unbounded": [key for key in floats if key in cohort.unbounded],
            "integer": [key for key, slot in self._slots.items() if not slot.dtype.is_floating_point],
        }
        self.parameters = self._columns(self._parameter_keys, shards)
        self._statistics = {kind: self._columns(keys, shards) for kind, keys in self._statistic_keys.items()}
        self.has_float64 = any(self._slots[key].dtype == torch.float64 for key in self._parameter_keys)
        self.weights = self._share_weights()

    def reject(self, rows: Mapping[int, str]) -> None:
        """Drop these rows, giving each its reason."""
        if not rows:
            return
        self.rejected.update({self.clients[row]: reason for row, reason in rows.items()})
        kept = [row for row in range(len(self.clients)) if row not in rows]
        self.clients = [self.clients[row] for row in kept]
        require_usable(self.clients, self.rejected)
        self.parameters = self.parameters.select(kept)
        self._statistics = {kind: columns.select(kept) for kind, columns in self._statistics.items()}
        self.weights = self._share_weights()

    def reject_non_finite_statistics(self) -> None:
        statistics = self._statistics["finite"]
        if statistics.width or not statistics.shards.whole:
            self.reject(dict.fromkeys(statistics.non_finite_rows(torch.float64), NOT_FINITE))

    def parameters_with_origin(self) -> Columns:
        """The parameters with the origin as one more row."""
        origin = self._cohort.origin
        return self.parameters.with_row([row_of(origin, key, self._slots[key]) for key in self._parameter_keys])

    def allocate(self) -> dict[Key, Tensor]:
        return {key: slot.allocate() for key, slot in self._slots.items()}

    def parameter_outputs(self, outputs: Mapping[Key, Tensor]) -> list[Tensor]:
        return [outputs[key].view(-1) for key in self._parameter_keys]

    def write_statistics(self, outputs: Mapping[Key, Tensor]) -> None:
        for kind, keys in self._statistic_keys.items():
            if keys:
                dtype = torch.int64 if kind == "integer" else torch.float64
                write_medians(self._statistics[kind], self.weights, dtype, [outputs[key].view(-1) for key in keys])

    def pack(self, outputs: Mapping[Key, Tensor]) -> Any:
        container, slots = self._cohort.layout
        return pack(Update(container, {key: slot and Entry(outputs[key], slot.library) for key, slot in slots.items()}))

    def by_client(self, rows: Tensor, missing: float) -> Tensor:
        """One number per row, spread out to the caller's indices."""
        if not self.rejected:
            return rows[: self.total].clone()
        numbers = rows.new_full((self.total,), missing)
        numbers[self.clients] = rows[: len(self.clients)]
        return numbers

    def _columns(self, keys: Sequence[Key], shards: Shards) -> Columns:
        slots = [self._slots[key] for key in keys]
        device = slots[0].device if slots else torch.device("cpu")
        sources = [self._cohort.sources[key] for key in keys]
        return Columns(sources, [slot.size for slot in slots], len(self.clients), device, shards)

    def _share_weights(self) -> Tensor:
        weights = self.given_weights[self.clients] if self.rejected else self.given_weights
        largest = float(weights.max())
        if not largest:
            reasons = list_reasons(self.rejected)
            raise TooFewUpdates(f"weights must be positive for a usable update, but {reasons}", self.rejected)
        weights = weights / largest
        return weights.div_(weights.sum())


def read_weights(weights: Any, count: int) -> Tensor:
    if weights is None:
        return torch.ones(count, dtype=torch.float64, device="cpu")
    try:
        if isinstance(weights, Tensor) and not weights.is_complex():
            values = weights.detach().to("cpu", torch.float64)
        elif isinstance(weights, Mapping | str | bytes | set):
            raise TypeError
        else:
            values = torch.tensor([_real(weight) for weight in weights], dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise TypeError(f"weights must be a sequence of real numbers, got {quote(weights)}") from None
    if values.shape != (count,):
        raise ValueError(f"weights must hold one number for each of the {count} updates, got shape {(*values.shape,)}")
    for index in (~(values.isfinite() & (values >= 0))).nonzero()[:1, 0].tolist():
        raise ValueError(f"weights must be finite and not negative, got weights[{index}] = {float(values[index])}")
    if not values.any():
        raise ValueError(f"weights must not all be zero, got {count} zeros")
    return values


def _real(weight: Any) -> float:
    if isinstance(weight, str | bytes | complex):
        raise TypeError
    return float(weight.detach() if isinstance(weight, Tensor) else weight)
