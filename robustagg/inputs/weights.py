"""The caller's weights and ids, checked."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustagg.errors import quote


def read_weights(weights: Any, count: int) -> Tensor:
    if weights is None:
        return torch.ones(count, dtype=torch.float64, device="cpu")
    try:
        if isinstance(weights, Tensor) and not weights.is_complex():
            values = weights.detach().to("cpu", torch.float64)
        elif isinstance(weights, Mapping | str | bytes | set):
            raise TypeError
        else:
            values = torch.tensor([_real(weight) for weight in weights], dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise TypeError(f"weights must be a sequence of real numbers, got {quote(weights)}") from None
    if values.shape != (count,):
        raise ValueError(f"weights must hold one number for each of the {count} updates, got shape {(*values.shape,)}")
    for index in (~(values.isfinite() & (values >= 0))).nonzero()[:1, 0].tolist():
        raise ValueError(f"weights must be finite and not negative, got weights[{index}] = {float(values[index])}")
    if not values.any():
        raise ValueError(f"weights must not all be zero, got {count} zeros")
    return values


def _real(weight: Any) -> float:
    if isinstance(weight, str | bytes | complex):
        raise TypeError
    return float(weight.detach() if isinstance(weight, Tensor) else weight)


def read_ids(ids: Any, count: int) -> list[Hashable] | None:
    if ids is None:
        return None
    try:
        if isinstance(ids, str | bytes | set | Mapping):
            raise TypeError
        # A tensor's hash is its address, so it would be a new client in every round.
        listed = [each.item() if isinstance(each, Tensor | np.generic) else each for each in ids]
        repeated = [each for each, times in Counter(listed).items() if times > 1]
    except (TypeError, RuntimeError):
        raise TypeError(
            f"ids must be a sequence of hashable values, such as numbers or names, got {quote(ids)}"
        ) from None
    if len(listed) != count or repeated:
        found = f"{quote(repeated[0])} more than once" if repeated else len(listed)
        raise ValueError(f"ids must hold a different id for each of the {count} updates, got {found}")
    return listed
