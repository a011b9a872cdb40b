"""Tell whether the clients send whole models, or deltas: their differences from the model that they were sent."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.passes import pick_columns, read_picks

_SAMPLE_SIZE = 128


@dataclass
class DeltaDetector:
    """Takes the updates for deltas if most of them, over the whole run, lay nearer to zero than to the global model.

    A single round does not decide, since the faulty clients may be most of it.

    Attributes:
        net_votes: How many more updates have lain nearer to zero than nearer to the global model.
        last_result: While the updates are taken for deltas, the first values of each entry of the latest result.
        caller_adds_result: Whether the user's own code has been seen to add the result to its model, as it must if the
            clients send deltas. That shows when the next global model is not simply the last result.
    """

    net_votes: int = 0
    last_result: dict[Key, np.ndarray] = field(default_factory=dict)
    caller_adds_result: bool = False

    @property
    def sends_deltas(self) -> bool:
        return self.net_votes > 0

    def observe_updates(self, batch: UpdateBatch) -> None:
        """Count a round's updates. The batch's origin must be the global model."""
        keys = [key for key in batch.origin if key not in batch.statistics]
        picks = pick_columns(0, _SAMPLE_SIZE, tuple(batch.origin[key].numel() for key in keys))
        origins = [None] * len(keys)  # So the values are read as they are.
        sent = read_picks(picks, [[batch.origin[key]] for key in keys], origins, 1, np.float64)
        everyones = read_picks(picks, [batch.sources[key] for key in keys], origins, batch.num_clients, np.float64)
        updates = everyones[list(batch.usable_indices)]
        with np.errstate(all="ignore"):
            # Unlike a sum of squares, hypot does not overflow.
            from_model = np.hypot.reduce(updates - sent, axis=1, initial=0)
            from_zero = np.hypot.reduce(updates, axis=1, initial=0)
            votes = np.sign(from_model - from_zero)
        self.net_votes += int(np.nansum(votes))

    def observe_result(self, outputs: Mapping[Key, Tensor]) -> None:
        self.last_result = {}
        if self.sends_deltas:
            self.last_result = {key: _first_values(output) for key, output in outputs.items()}

    def observe_global_model(self, model: Mapping[Key, Tensor]) -> None:
        """Compare the next global model with the last result."""
        keys = self.last_result.keys() & model.keys()
        if not keys:
            return
        is_last_result = all(np.array_equal(self.last_result[key], _first_values(model[key])) for key in keys)
        self.caller_adds_result = not is_last_result
        self.last_result = {}
        if is_last_result:
            # So that result was a model, however near to zero it lay.
            self.net_votes = 0


def _first_values(tensor: Tensor) -> np.ndarray:
    return tensor.reshape(-1)[:_SAMPLE_SIZE].double().numpy().copy()
