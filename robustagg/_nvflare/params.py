"""Work on a model's parameters as NVFlare holds them: a dictionary of NumPy arrays or of tensors."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustagg.errors import quote

Params = dict[str, Any]


def materialised(params: Mapping[str, Any]) -> Params:
    """Return the parameters in memory. With disk offload, NVFlare passes references to files."""
    return {key: value.materialize() if hasattr(value, "materialize") else value for key, value in params.items()}


def copied(params: Params, as_tensors: bool) -> Params:
    """Return a copy that training cannot change the original through, with its numbers as tensors or in NumPy."""
    copies = {}
    for key, value in params.items():
        value = copy.deepcopy(value)
        if as_tensors and _holds_numbers(value):
            value = torch.as_tensor(value)
        elif isinstance(value, Tensor):
            value = value.numpy(force=True)
        copies[key] = value
    return copies


def has_tensors(params: Params) -> bool:
    return any(isinstance(value, Tensor) for value in params.values())


def first_misfit(params: Params, sent: Params) -> str | None:
    """Return a key that the `sent` model lacks or has in another shape, or None if there is none."""
    for key, value in params.items():
        if key not in sent or _shape(value) != _shape(sent[key]):
            return key
    return None


def difference(params: Params, sent: Params) -> Params:
    """Return what must be added to the `sent` model's numbers to give `params`."""
    misfit = first_misfit(params, sent)
    if misfit is not None:
        raise ValueError(
            f"this job needs a difference, but most sites send {quote(misfit)}, which the server's model has not in "
            "that shape. Give the recipe the model that the sites train."
        )
    return {key: _subtract(value, sent[key]) for key, value in params.items() if _holds_numbers(value)}


def zero_difference(sent: Params, optimised_keys: Collection[str]) -> Params:
    """Return the difference that keeps the `sent` model.

    The entries that an optimiser steps are left out: given zeros, its momentum would move them. The others must be
    there, or NVFlare's FedOpt would put their initial values back.
    """
    zeros: Params = {}
    for key, value in sent.items():
        if key in optimised_keys:
            continue
        if isinstance(value, Tensor):
            zeros[key] = torch.zeros_like(value)
        elif _holds_numbers(value):
            zeros[key] = np.zeros_like(value)
    return zeros


def _holds_numbers(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind not in "OSUMm" and value.dtype.names is None
    return isinstance(value, Tensor | int | float)


def _shape(value: Any) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))


def _subtract(new: Any, old: Any) -> Any:
    if "bool" in str(getattr(new, "dtype", "")):
        return new != old  # Neither NumPy nor torch subtracts bools.
    if "bool" in str(getattr(old, "dtype", "")):
        old = old * 1  # With `enforce=False`, the new values are a mean, in floats.
    return new - old
