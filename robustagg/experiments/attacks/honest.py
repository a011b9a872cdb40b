"""What attackers work out from the honest updates."""

import torch
from torch import Tensor


def deviation(honest: Tensor) -> Tensor:
    """The sample standard deviation. Written out, since `Tensor.std` over rows is many times slower."""
    return ((honest - honest.mean(0)).square_().sum(0) / max(len(honest) - 1, 1)).sqrt_()


def typical_distance(honest: Tensor) -> Tensor:
    """r: the median distance from the mean."""
    return (honest - honest.mean(0)).norm(dim=1).double().quantile(0.5).to(honest.dtype)


def with_length(rows: Tensor, length: Tensor | float) -> Tensor:
    """Rows of zeros stay as they are."""
    return rows * (length / rows.norm(dim=-1, keepdim=True)).nan_to_num(0, 0)


def noise(count: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
    device = generator.device if generator else like.device
    return torch.randn(count, like.shape[-1], generator=generator, device=device).to(like)
