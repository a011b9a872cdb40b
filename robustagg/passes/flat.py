"""An entry of an update as a flat vector, whatever its strides, dtype and device."""

import math
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor


def flat_view(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Something that slices like the flattened tensor, without a copy of the whole."""
    ordinary = tensor.dtype == dtype and dtype.is_signed and tensor.device == device
    if ordinary and (tensor.ndim == 1 or tensor.is_contiguous()):
        return tensor if tensor.ndim == 1 else tensor.view(-1)
    return cast(Tensor, _ConvertedSlices(tensor, dtype.is_floating_point, device))


@dataclass(frozen=True)
class _ConvertedSlices:
    """Stands in for the flat form of a tensor whose strides, dtype or device differ from the layout's."""

    tensor: Tensor
    floating: bool
    device: torch.device

    def __getitem__(self, run: slice) -> Tensor:
        values = _flat_run(self.tensor, run).to(self.device)
        if self.floating:
            return values if values.is_floating_point() else values.double()
        return (values.round() if values.is_floating_point() else values).long()


def _flat_run(tensor: Tensor, run: slice) -> Tensor:
    if tensor.ndim <= 1 or tensor.is_contiguous():
        return tensor.reshape(-1)[run]
    if run.step:
        positions = torch.arange(run.start, run.stop, run.step, device=tensor.device)
        return tensor[torch.unravel_index(positions, tensor.shape)]
    inner = tensor[0].numel()
    first, last = run.start // inner, (run.stop - 1) // inner
    shifted = slice(run.start - first * inner, run.stop - first * inner)
    if first == last:
        return _flat_run(tensor[first], shifted)
    head, tail = slice(shifted.start, inner), slice(0, run.stop - last * inner)
    return torch.cat(
        [_flat_run(tensor[first], head), tensor[first + 1 : last].flatten(), _flat_run(tensor[last], tail)]
    )


def value_range(tensor: Tensor) -> tuple[float, float]:
    """The least and the greatest value, which are NaN if any is."""
    # torch has no minimum for the wider unsigned types.
    least, most = (tensor if tensor.dtype.is_signed else tensor.double()).aminmax()
    return least.item(), most.item()


def is_finite(tensor: Tensor) -> bool:
    """The two ends show NaN and inf, where a mask would take a quarter of a model's memory."""
    return not tensor.numel() or all(map(math.isfinite, value_range(tensor)))
