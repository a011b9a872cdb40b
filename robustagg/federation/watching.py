"""The option `enforce=False`: the next model is the framework's own weighted mean, and the defence only watches.

The defence still runs, so that the log and the audit can say what it would have done. Its model is then thrown away.
The mean is taken here, and not by the framework, since a reply that is merely odd would make the framework raise.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from robustagg.errors import TooFewUpdates
from robustagg.federation.client_weights import num_examples
from robustagg.federation.clients import ClientResult
from robustagg.federation.guards import Allocate, ValidatedRound
from robustagg.federation.round_data import Outcome, RoundInputs, allocate_tensor
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key, Update
from robustagg.inputs.layout import TensorSpecs
from robustagg.passes import Source

Defend = Callable[[ValidatedRound, Allocate, int], Outcome]
"""Aggregates a round robustly, given where to write the model, and the round's number."""


def watch(validated: ValidatedRound, defend: Defend, inputs: RoundInputs) -> Outcome:
    """Return what the defence would have made of a round, with the weighted mean as the next model.

    Raises:
        TooFewUpdates: If no update is usable, or fewer than `min_usable_replies`.
    """
    batch = replace(validated.batch, applied_weights=_claimed_weights(validated.participants.results))
    # The guards' warnings tell of changes to the model, and none is made.
    validated = replace(validated, batch=batch, options=replace(validated.options, warn=lambda message: None))
    try:
        result = defend(validated, allocate_tensor, inputs.number).result
    except TooFewUpdates:
        if not validated.options.pre:
            raise
        # The steps need more clients than the mean does.
        validated = replace(validated, options=replace(validated.options, pre=()))
        result = defend(validated, allocate_tensor, inputs.number).result
    mean = _weighted_mean(batch.without(result.aggregation.rejected), inputs.allocate)
    return Outcome(result, mean, statistics=frozenset())


def specs_of_mean(specs: TensorSpecs) -> dict[Key, TensorSpec | None]:
    """Return the specs of a mean of such updates. As under FedAvg, integers and bools become float64."""
    of_mean = dict(specs)
    for key, spec in specs.items():
        if spec and not spec.dtype.is_floating_point:
            of_mean[key] = spec._replace(dtype=torch.float64)
    return of_mean


def _claimed_weights(results: Sequence[ClientResult]) -> np.ndarray:
    return np.array([num_examples(result) or 0.0 for result in results])


def _weighted_mean(batch: UpdateBatch, allocate: Allocate) -> Update:
    weights = batch.usable_applied_weights()
    assert weights is not None
    weights_by_index = dict(zip(batch.usable_indices, weights.tolist(), strict=True))

    specs = specs_of_mean(batch.layout.specs)
    tensors: dict[Key, Tensor] = {}
    for key, spec in specs.items():
        if spec:
            mean = _mean_of_entry(batch.sources[key], weights_by_index, spec.shape, spec.device)
            tensors[key] = allocate(key, spec).copy_(mean)
    return Update(batch.layout._replace(specs=specs), tensors)


@torch.no_grad()
def _mean_of_entry(
    source: Source, weights: Mapping[int, float], shape: tuple[int, ...], device: torch.device
) -> Tensor:
    """Sum in float64 and divide last, so that a counter on which all clients agree stays a whole number."""
    total = torch.zeros(shape, dtype=torch.float64, device=device)
    for index, weight in weights.items():
        tensor = source[index]
        # 0 × inf is NaN, and an attention mask holds inf.
        if weight > 0 and tensor is not None:
            total.add_(tensor.to(total).view(shape), alpha=weight)
    return total.div_(sum(weights.values()))
