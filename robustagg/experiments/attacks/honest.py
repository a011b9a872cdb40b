"""Statistics of the honest updates, and the vector operations that attacks share."""

import torch
from torch import Tensor


def coordinate_std(updates: Tensor) -> Tensor:
    """Return σ, the (d,) sample standard deviation of the rows. It is zero for a single row.

    It is written out because `Tensor.std` over rows is many times slower.
    """
    offsets = updates - updates.mean(0)
    degrees_of_freedom = max(len(updates) - 1, 1)
    variance = offsets.square_().sum(0) / degrees_of_freedom
    return variance.sqrt_()


def median_norm(rows: Tensor) -> Tensor:
    """Return the median of the rows' Euclidean norms, as a float64 scalar."""
    return rows.norm(dim=1).double().quantile(0.5)


def median_radius(updates: Tensor) -> Tensor:
    """Return r, the median distance of the rows from their mean, as a scalar of their dtype."""
    offsets = updates - updates.mean(0)
    return median_norm(offsets).to(updates.dtype)


def scale_to_norm(vectors: Tensor, norm: Tensor | float) -> Tensor:
    """Rescale a vector, or each row of a matrix, to the given Euclidean norm. Zero vectors stay zero."""
    factors = norm / vectors.norm(dim=-1, keepdim=True)
    return vectors * factors.nan_to_num(nan=0, posinf=0)


def gaussian_noise(count: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw (count, d) standard normal values, with the width, dtype and device of `like`."""
    device = _sampling_device(like, generator)
    return torch.randn(count, like.shape[-1], generator=generator, device=device).to(like)


def uniform_noise(count: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw (count, d) values uniformly from [0, 1), with the width, dtype and device of `like`."""
    device = _sampling_device(like, generator)
    return torch.rand(count, like.shape[-1], generator=generator, device=device).to(like)


def random_signs(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw a (d,) vector of random signs, with the width, dtype and device of `like`."""
    return gaussian_noise(1, like, generator)[0].sign()


def _sampling_device(like: Tensor, generator: torch.Generator | None) -> torch.device:
    """Return the device to draw on. A generator can draw only on its own."""
    if generator is None:
        return like.device
    return generator.device
