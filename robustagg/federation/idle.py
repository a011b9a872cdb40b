"""Find the idle clients, which did not train, and bound how far the others may go without them.

Idle clients abstain, so that they do not hold the model back. But a minority of all the clients can be most of the
active ones. So the active clients' result stands only if it is not much further from the global model than most
clients went, the idle included. A minority cannot inflate that distance.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from robustagg.federation.client_weights import num_examples
from robustagg.federation.clients import ClientResult
from robustagg.geometry.measurement import lengths_from_origin
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.inputs.reference import are_unchanged
from robustagg.passes import is_finite
from robustagg.solver.medians import coordinate_median

_LONGEST_STEP = 4
"""In units of the distance that most clients stayed within."""


def find_idle_clients(batch: UpdateBatch, results: Sequence[ClientResult], sends_deltas: bool) -> set[int]:
    """Return the indices of the clients that report no examples, or that changed no parameter.

    The batch's origin must be the global model.
    """
    idle = without_examples({index: results[index] for index in batch.usable_indices})

    keys = [key for key in batch.sources if key not in batch.statistics] or list(batch.sources)
    baselines: list[Mapping[Key, Tensor]] = []
    if all(key in batch.origin for key in keys):
        baselines.append(batch.origin)
    if sends_deltas:
        baselines.append({})  # Missing entries count as zero.

    for index in batch.usable_indices:
        if any(are_unchanged(keys, partial(_tensor_of, batch, index), baseline) for baseline in baselines):
            idle.add(index)
    return idle


def _tensor_of(batch: UpdateBatch, index: int, key: Key) -> Any:
    return batch.sources[key][index]


def without_examples(results: Mapping[int, ClientResult]) -> set[int]:
    """Return the indices of the clients that claim 0 examples. If most do, the claim means nothing, and none count."""
    counts = {index: num_examples(result) for index, result in results.items()}
    empty = {index for index, count in counts.items() if count == 0}
    if 2 * len(empty) <= len(counts) and any(counts.values()):
        return empty
    return set()


def may_abstain(num_idle: int, num_clients: int) -> bool:
    """Return whether there are idle clients, and they are at most half of all."""
    return 0 < 2 * num_idle <= num_clients


def is_too_far(distance: float, active_distances: Collection[float], num_idle: int) -> bool:
    """Return whether a result at this distance from the global model went much further than most clients did."""
    distances = [0.0] * num_idle + sorted(active_distances)
    upper_median = distances[len(distances) // 2]
    is_near = distance <= _LONGEST_STEP * upper_median  # False for NaN.
    return not is_near


def parameters_went_too_far(
    batch: UpdateBatch, outputs: Mapping[Key, Tensor], active: Collection[int], num_idle: int
) -> bool:
    """Return whether the parameters in `outputs`, taken together, are too far from the batch's origin."""
    if not active:
        return True
    # The result is measured as one more client, after the last.
    sources = {key: [*source, outputs[key]] for key, source in batch.sources.items()}
    non_finite_keys = {key for key, output in outputs.items() if not is_finite(output)}
    with_result = replace(batch, sources=sources, statistics=batch.statistics | non_finite_keys)
    passes = with_result.passes(outputs, with_result.parameters().values())
    *active_distances, distance = lengths_from_origin(passes, (*active, batch.num_clients)).tolist()
    return is_too_far(distance, active_distances, num_idle)


def rein_in_entries(batch: UpdateBatch, outputs: Mapping[Key, Tensor], idle: Collection[int]) -> None:
    """Overwrite each of the outputs that went too far with the coordinate-wise median of all clients, idle or not."""
    for key, output in outputs.items():
        origin = batch.origin[key].double() if key in batch.origin else 0.0
        updates: dict[int, Any] = {index: batch.sources[key][index] for index in batch.usable_indices}
        active_distances = [_distance(update, origin) for index, update in updates.items() if index not in idle]
        num_idle = len(updates) - len(active_distances)
        if is_too_far(_distance(output, origin), active_distances, num_idle):
            rows = torch.stack([update.to(output.dtype).flatten() for update in updates.values()])
            output.copy_(coordinate_median(rows, batch.usable_weights).view(output.shape))


def _distance(tensor: Tensor, origin: Tensor | float) -> float:
    return float((tensor.double() - origin).norm())
