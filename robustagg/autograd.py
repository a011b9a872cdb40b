"""Tie a finished median into the autograd graph of the updates and the weights.

The median is computed without a graph. Its backward pass comes from the implicit function theorem, which
`geometry/derivative.py` works out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustagg.geometry.derivative import differentiate
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.options import Options
from robustagg.passes import client_gradients, median_gradients

_TOL_FOR_FLOAT64 = 1e-12
"""Far below what finite differences, such as gradcheck's, can see."""


def differentiable_options(options: Options, batch: UpdateBatch) -> Options:
    """Check that this round can be differentiated, and return the options with a tolerance that suits that."""
    options.refuse_with("differentiable", "pre", "graph", "reputation")
    float_specs = [spec for spec in batch.layout.specs.values() if spec and spec.dtype.is_floating_point]
    if not any(spec.library == "torch" for spec in float_specs):
        raise TypeError("differentiable needs updates of torch tensors; convert them with torch.as_tensor")
    if options.tol is None and all(spec.dtype == torch.float64 for spec in float_specs):
        return replace(options, tol=_TOL_FOR_FLOAT64)
    return options


def attach(
    batch: UpdateBatch, groups: Sequence[Sequence[Key]], outputs: Mapping[Key, Tensor], weights: Any
) -> dict[Key, Tensor]:
    """Return the outputs, with an autograd graph on those that the caller gets as floating-point torch tensors.

    Args:
        batch: The updates, with every rejection marked.
        groups: The keys of the parameters that shared each median.
        outputs: The median, by key.
        weights: The weights as the caller gave them, which may be tensors with a graph.
    """
    medians = {key: output for key, output in outputs.items() if output.is_floating_point()}
    updates: list[Tensor | None] = []
    for key in medians:
        source = batch.sources[key]
        if isinstance(source, Tensor):
            updates.append(source)
        else:
            updates.extend(source)
    with_graph = _Median.apply(batch, groups, medians, _weights_with_graph(weights, batch.weights), *updates)

    attached = dict(outputs)
    for key, median in zip(medians, with_graph, strict=True):
        spec = batch.layout.specs[key]
        if spec and spec.library == "torch":
            attached[key] = median
    return attached


class _Median(torch.autograd.Function):
    """Returns medians that are already known, as a function of the weights and the updates."""

    @staticmethod
    def forward(
        context: Any, batch: UpdateBatch, groups: Any, medians: dict[Key, Tensor], weights: Tensor, *updates: Any
    ) -> Any:
        context.batch = batch
        context.groups = groups
        context.medians = medians
        # The batch holds them already, but saving them makes autograd notice if one is changed in place.
        context.save_for_backward(*updates)
        return tuple(median.clone() for median in medians.values())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *output_gradients: Tensor) -> Any:
        _ = context.saved_tensors  # Raises if an update was changed in place.
        batch = context.batch
        medians = context.medians
        upstream = {key: gradient.contiguous() for key, gradient in zip(medians, output_gradients, strict=True)}

        weight_gradient, gradients_by_key = _parameter_gradients(batch, context.groups, medians, upstream)
        weighted_clients = [client for client in batch.usable_indices if batch.weights[client]]
        for key in medians.keys() - gradients_by_key.keys():
            # The remaining entries took the coordinate-wise median.
            gradients_by_key[key] = median_gradients(batch.sources[key], medians[key], upstream[key], weighted_clients)

        # In the order of the arguments of `forward`.
        gradients: list[Tensor | None] = [None, None, None, weight_gradient]
        for key in medians:
            gradients.extend(gradients_by_key[key])
        needed = context.needs_input_grad
        return tuple(gradient if is_needed else None for gradient, is_needed in zip(gradients, needed, strict=True))


def _parameter_gradients(
    batch: UpdateBatch, groups: Sequence[Sequence[Key]], medians: Mapping[Key, Tensor], upstream: Mapping[Key, Tensor]
) -> tuple[Tensor, dict[Key, list[Tensor | None]]]:
    """Return the gradient in the (n,) weights, and by key the clients' gradients under the geometric median."""
    # `differentiate` writes the vector that all the clients' gradients have in common here.
    common = {}
    for key, median in medians.items():
        common[key] = torch.zeros_like(median, dtype=torch.promote_types(median.dtype, torch.float32))
    passes = replace(batch, origin=medians).passes(common, groups, gradient=upstream)

    accepted = list(batch.usable_indices)
    total_weight = float(batch.weights[accepted].sum())
    weight_gradient = np.zeros(batch.num_clients)
    gradients_by_key = {}
    for group, keys in enumerate(groups):
        if not keys:
            continue
        # The three fields of a `Derivative`, with zeros for the rejected clients.
        derivative = np.zeros((3, batch.num_clients))
        derivative[:, accepted] = differentiate(passes, batch.usable_indices, batch.usable_weights, group)
        shares, bends = torch.from_numpy(derivative[:2])
        weight_gradient += derivative[2] / total_weight
        for key in keys:
            gradients_by_key[key] = client_gradients(batch.sources[key], medians[key], common[key], shares, bends)
    return torch.from_numpy(weight_gradient), gradients_by_key


def _weights_with_graph(given: Any, checked: Tensor) -> Tensor:
    """Return the values of `checked`, an (n,) float64 tensor, with the graph of any tensors among those `given`."""
    if isinstance(given, Tensor):
        return given.cpu().double()
    if not (isinstance(given, Sequence) and any(isinstance(weight, Tensor) for weight in given)):
        return checked
    weights = []
    for weight, checked_weight in zip(given, checked, strict=True):
        if isinstance(weight, Tensor):
            weights.append(weight.cpu().double().reshape(()))
        else:
            weights.append(checked_weight)
    return torch.stack(weights)
