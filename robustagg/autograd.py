"""Tie a finished median into the autograd graph of the updates and the weights."""

from collections.abc import Iterator, Mapping, Sequence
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


def suit_options(options: Options, batch: UpdateBatch) -> Options:
    options.refuse_with("differentiable", "pre", "graph", "reputation")
    specs = [spec for spec in batch.layout.specs.values() if spec and spec.dtype.is_floating_point]
    if not any(spec.library == "torch" for spec in specs):
        raise TypeError("differentiable needs updates of torch tensors; convert them with torch.as_tensor")
    precise = options.tol is None and all(spec.dtype == torch.float64 for spec in specs)
    return replace(options, tol=_TOL_FOR_FLOAT64) if precise else options


def attach(
    batch: UpdateBatch, groups: Sequence[Sequence[Key]], outputs: Mapping[Key, Tensor], weights: Any
) -> dict[Key, Tensor]:
    """The outputs with a graph. `round` has every rejection, and `weights` are as the caller gave them."""
    floats = {key: out for key, out in outputs.items() if out.is_floating_point()}
    inputs = [tensor for key in floats for tensor in _tensors_of(batch, key)]
    attached = _Median.apply(batch, groups, floats, _with_graph(weights, batch.weights), *inputs)
    in_torch = {key for key, spec in batch.layout.specs.items() if spec and spec.library == "torch"}
    return dict(outputs) | {key: out for key, out in zip(floats, attached, strict=True) if key in in_torch}


class _Median(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, batch: UpdateBatch, groups: Any, outputs: dict[Key, Tensor], weights: Tensor, *inputs: Any
    ) -> Any:
        medians = tuple(out.clone() for out in outputs.values())
        context.batch, context.groups, context.outputs = batch, groups, outputs
        # The round holds them already, but saving them makes autograd notice if one is changed in place.
        context.save_for_backward(*inputs)
        return medians

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Tensor) -> Any:
        batch, medians, _ = context.batch, context.outputs, context.saved_tensors
        given = {key: gradient.contiguous() for key, gradient in zip(medians, gradients, strict=True)}
        common = {
            key: torch.zeros_like(each, dtype=torch.promote_types(each.dtype, torch.float32))
            for key, each in medians.items()
        }
        passes = replace(batch, origin=medians).passes(common, context.groups, gradient=given)
        by_weight = np.zeros(batch.total)
        by_key: dict[Key, list[Tensor | None]] = {}
        for group, keys in enumerate(context.groups):
            rows = np.zeros((3, batch.total))
            if keys:
                rows[:, list(batch.clients)] = differentiate(passes, batch.clients, batch.shares, group)
            by_weight += rows[2] / float(batch.weights[list(batch.clients)].sum())
            shares, bends = torch.from_numpy(rows[:2])
            by_key |= {
                key: client_gradients(batch.sources[key], medians[key], common[key], shares, bends) for key in keys
            }
        voters = [client for client in batch.clients if batch.weights[client]]
        for key in medians.keys() - by_key.keys():
            by_key[key] = median_gradients(batch.sources[key], medians[key], given[key], voters)
        found = [torch.from_numpy(by_weight), *(gradient for key in medians for gradient in by_key[key])]
        return (
            None,
            None,
            None,
            *(each if needed else None for each, needed in zip(found, context.needs_input_grad[3:], strict=True)),
        )


def _tensors_of(batch: UpdateBatch, key: Key) -> Iterator[Tensor | None]:
    source = batch.sources[key]
    yield from [source] if isinstance(source, Tensor) else source


def _with_graph(given: Any, read: Tensor) -> Tensor:
    if isinstance(given, Tensor):
        return given.cpu().double()
    if isinstance(given, Sequence) and any(isinstance(weight, Tensor) for weight in given):
        return torch.stack(
            [
                w.cpu().double().reshape(()) if isinstance(w, Tensor) else plain
                for w, plain in zip(given, read, strict=True)
            ]
        )
    return read
