"""Tell whether the nodes send their models, or their differences from the model that they were sent."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.passes import Source, pick_columns, read_picks

_COLUMNS = 128


class Origin:
    """Updates start from the sent model or from zero, whichever most replies of the run have lain nearer to.

    A single round does not decide, since the faulty may be most of it.
    """

    def __init__(self) -> None:
        self._lead = 0
        self._result: dict[Key, np.ndarray] = {}
        self.added_by_caller = False
        """Whether the model has been seen to be something other than the last result."""

    @property
    def is_zero(self) -> bool:
        return self._lead > 0

    def count(self, batch: UpdateBatch) -> None:
        keys = _shared_parameters(batch)
        sent = _glance({key: [batch.origin[key]] for key in keys}, 1)
        rows = _glance({key: batch.sources[key] for key in keys}, batch.total)[list(batch.clients)]
        with np.errstate(all="ignore"):
            nearer_zero = np.sign(
                np.hypot.reduce(rows - sent, axis=1, initial=0) - np.hypot.reduce(rows, axis=1, initial=0)
            )
        self._lead += int(np.nansum(nearer_zero))

    def note_result(self, outputs: Mapping[Key, Tensor]) -> None:
        self._result = {key: _first_values(out) for key, out in outputs.items()} if self.is_zero else {}

    def note_model(self, model: Mapping[Key, Tensor]) -> None:
        """A result that comes back as the next model was a model, however near to zero it lay."""
        if shared := self._result.keys() & model.keys():
            self.added_by_caller = any(not np.array_equal(self._result[k], _first_values(model[k])) for k in shared)
            self._lead, self._result = self._lead * self.added_by_caller, {}


def _shared_parameters(batch: UpdateBatch) -> list[Key]:
    return [key for key in batch.origin if key not in batch.statistics]


def _glance(sources: Mapping[Key, Source], rows: int) -> np.ndarray:
    sizes = tuple(next(row.numel() for row in source if row is not None) for source in sources.values())
    return read_picks(pick_columns(0, _COLUMNS, sizes), list(sources.values()), [None] * len(sizes), rows, np.float64)


def _first_values(tensor: Tensor) -> np.ndarray:
    return tensor.reshape(-1)[:_COLUMNS].double().numpy().copy()
