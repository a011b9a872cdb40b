"""Checks on a round's aggregate before it becomes the global model, and what mends it if one fails.

- Idle clients abstain, but not if that hands the round to a minority. `idle.py` has the bound.
- Entries that look like variances stay positive, whatever they are called.
- Parameters that travel as integers are aggregated as floats, and rounded without bias.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from robustagg.errors import list_some, quote
from robustagg.federation.client_weights import client_weights
from robustagg.federation.clients import Participants
from robustagg.federation.idle import may_abstain, parameters_went_too_far, rein_in_entries
from robustagg.federation.validation import check_quorum
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.inputs.weights import read_weights
from robustagg.options import ServerOptions
from robustagg.pipeline import BatchResult, aggregate_batch
from robustagg.solver.medians import coordinate_median

Allocate = Callable[[Key, TensorSpec], Tensor]
"""Returns an empty, contiguous tensor for an entry of the next model."""
_TOO_MANY_FOR_CHANCE = 16
"""Weights of both signs are hardly ever this many in a row without a negative one."""


@dataclass(frozen=True)
class ValidatedRound:
    """A training round that is ready to be aggregated.

    Attributes:
        participants: Who took part.
        batch: Their updates, with equal weights. Its origin is `sent`, or zero if the clients send deltas.
        sent: The entries of the global model that fit the batch's layout.
        idle: The indices of the clients that did not train.
        options: The options that apply to this round.
    """

    participants: Participants
    batch: UpdateBatch
    sent: Mapping[Key, Tensor]
    idle: set[int]
    options: ServerOptions

    @property
    def abstaining(self) -> set[int]:
        """The indices of the idle clients, unless they are most of the round."""
        if may_abstain(len(self.idle), len(self.batch.usable_indices)):
            return self.idle
        return set()

    def weighted_batch(self, abstaining: Collection[int]) -> UpdateBatch:
        """Return the batch with the weights that the options ask for, and with 0 for the `abstaining` indices."""
        voters = [index for index in self.batch.usable_indices if index not in abstaining]
        results = [self.participants.results[index] for index in voters]
        weights = [0.0] * self.batch.num_clients
        for index, weight in zip(voters, client_weights(results, self.options), strict=True):
            weights[index] = weight
        return replace(self.batch, weights=read_weights(weights, self.batch.num_clients))


def apply_guards(result: BatchResult, outputs: Mapping[Key, Tensor], validated: ValidatedRound) -> BatchResult:
    """Mend the aggregate in `outputs`, in place, and return the result that describes it.

    A reputation remembers the step as it was before this, in `result.state_update`, and its tests follow that path. The
    guards change rare rounds or a few entries, which does no harm. A change to every step must be made there too.

    Args:
        result: The result of aggregating the round without its `abstaining` clients.
        outputs: The aggregate, by key.
        validated: The round.
    """
    everyone = validated.weighted_batch(abstaining=()).without(result.aggregation.rejected)
    idle = validated.idle - result.aggregation.rejected.keys()
    active = [index for index in everyone.usable_indices if index not in idle]

    idle_abstain = bool(validated.abstaining)
    if idle_abstain and parameters_went_too_far(validated.batch, outputs, active, len(idle)):
        idle_abstain = False
        result = aggregate_batch(validated.weighted_batch(abstaining=()), outputs, validated.options)
        check_quorum(validated.participants, result.aggregation.rejected, validated.options)
    if idle and not idle_abstain:
        validated.options.warn(
            f"The model may not move: {len(idle)} of {len(everyone.usable_indices)} nodes are idle, and are counted as "
            "wanting no change, since the rest could be a faulty minority. Check that the clients train and return "
            "their new weights. If most nodes are idle by design, have them reply with an error, and set "
            "min_usable_replies."
        )
    if len(idle) > len(active):
        # Beside a majority that stood still, every client that did its work looks far out.
        result = result._replace(aggregation=replace(result.aggregation, suspects={}, reasons={}))

    _guard_single_entries(outputs, everyone, idle if idle_abstain else set(), validated)
    return result


def _guard_single_entries(
    outputs: Mapping[Key, Tensor], everyone: UpdateBatch, abstaining: set[int], validated: ValidatedRound
) -> None:
    """Check the entries one by one. A bound on all parameters together does not keep each of them sound."""
    statistics = everyone.statistics
    if abstaining:
        with_own_median = {
            key: output for key, output in outputs.items() if validated.options.groups or key in statistics
        }
        rein_in_entries(everyone, with_own_median, abstaining)

    repaired_keys = []
    for key, output in outputs.items():
        # A coordinate-wise median cannot be pulled below zero by a minority, unless some clients abstained.
        is_exposed = key not in statistics or (abstaining and output.is_floating_point())
        if is_exposed and _repair_variance(output, validated.sent.get(key), everyone, key):
            repaired_keys.append(key)
    if repaired_keys:
        listed = list_some([quote(key) for key in repaired_keys], 3)
        validated.options.warn(
            f"Some nodes sent negative values in {listed}, where most send none. Using coordinate-wise medians."
        )


def _repair_variance(output: Tensor, sent: Tensor | None, batch: UpdateBatch, key: Key) -> bool:
    """Undo the pull of a minority's negative values on an entry that most clients keep from being negative.

    Values that fell below half of both the `sent` value and the coordinate-wise median become that median, in place.
    Returns whether any did.
    """
    sent_values = None if sent is None else _as_numpy(sent)
    if output.dtype == torch.bfloat16 or not _may_be_variance(sent_values, output.numel()):
        return False
    values = output.numpy()
    fallen = values < (0 if sent_values is None else sent_values / 2)
    if not fallen.any():
        return False

    tensors = [batch.sources[key][index] for index in batch.usable_indices]
    updates = [_as_numpy(tensor) for tensor in tensors if tensor is not None]
    is_non_negative = torch.tensor([not _has_negative(update) for update in updates], device="cpu")
    most_are_non_negative = 2 * batch.usable_weights[is_non_negative].sum() > batch.usable_weights.sum()
    if not most_are_non_negative:
        return False
    if is_non_negative.all() and not _has_negative(values):
        return False  # The values fell, but nobody pulled them towards the negative.

    rows = np.stack([update[fallen] for update in updates], dtype=float)
    medians = coordinate_median(torch.from_numpy(rows), batch.usable_weights).numpy()
    too_low = values[fallen] < medians / 2
    values[fallen] = np.where(too_low, medians, values[fallen])
    return bool(too_low.any())


def keep_positive(stepped: np.ndarray, median: np.ndarray, sent: np.ndarray | None) -> np.ndarray:
    """Return an entry after a server optimiser's step, with the median where the step took a variance to 0 or below.

    If nothing needs mending, `stepped` itself is returned.
    """
    if stepped.dtype.kind != "f" or not _may_be_variance(sent, median.size) or _has_negative(median):
        return stepped
    crossed_zero = (stepped <= 0) & (stepped < median)
    if not crossed_zero.any():
        return stepped
    return np.where(crossed_zero, median, stepped).astype(stepped.dtype)


def _may_be_variance(sent: np.ndarray | None, size: int) -> bool:
    """Judge an entry by its values in the global model, if those are known."""
    is_large = size >= _TOO_MANY_FOR_CHANCE
    if sent is None:
        return is_large
    if _has_negative(sent):
        return False
    # A few zeros are more likely a fresh bias.
    return is_large or bool(sent.any())


def _has_negative(values: np.ndarray) -> bool:
    if not values.size:
        return False
    # Most entries show one among their first values, which spares reading the rest.
    return values.flat[:_TOO_MANY_FOR_CHANCE].min() < 0 or values.min() < 0


def _as_numpy(tensor: Tensor) -> np.ndarray:
    if tensor.dtype == torch.bfloat16:
        tensor = tensor.float()  # NumPy has no bfloat16.
    return tensor.numpy()


def allocate_outputs(batch: UpdateBatch, allocate: Allocate) -> dict[Key, Tensor]:
    """Return a tensor to aggregate each entry into. An integer parameter gets floats, until `round_integers`."""
    outputs = {}
    for key, spec in batch.layout.specs.items():
        if not spec:
            continue
        if _is_integer_parameter(key, spec, batch):
            dtype = torch.float32 if spec.dtype.itemsize <= 2 else torch.float64
            outputs[key] = torch.empty(spec.shape, dtype=dtype, device=spec.device)
        else:
            outputs[key] = allocate(key, spec)
    return outputs


def round_integers(outputs: dict[Key, Tensor], batch: UpdateBatch, allocate: Allocate, server_round: int) -> None:
    """Replace the floats that stood in for the integer parameters with tensors of their own dtypes."""
    specs = {key: spec for key, spec in batch.layout.specs.items() if spec and _is_integer_parameter(key, spec, batch)}
    for position, (key, spec) in enumerate(specs.items()):
        integers = allocate(key, spec)
        seed = server_round * len(specs) + position  # Another one for each entry in each round.
        rounded = round_stochastically(outputs[key].numpy(), integers.numpy().dtype, seed)
        outputs[key] = integers.copy_(torch.from_numpy(rounded))


def _is_integer_parameter(key: Key, spec: TensorSpec, batch: UpdateBatch) -> bool:
    return not spec.dtype.is_floating_point and key not in batch.statistics


def round_stochastically(values: np.ndarray, dtype: np.dtype, seed: int) -> np.ndarray:
    """Round up or down at random and without bias, so that steps of less than half a unit add up too."""
    floors = np.floor(values)
    draws = np.random.default_rng(abs(seed)).random(values.shape, np.float32)
    rounded = floors + (draws < values - floors)

    limits = np.iinfo(dtype)
    highest: float = limits.max
    if limits.bits == 64:
        # No float equals this limit, and the nearest lies beyond it.
        highest = np.nextafter(limits.max, 0)
    return np.asarray(rounded.clip(limits.min, highest)).astype(dtype)
