"""The server's own update, checked. One that cannot be used costs the round its reference, and nothing more."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from robustagg.errors import UnusableUpdate
from robustagg.inputs.batch import NOT_FINITE, UpdateBatch
from robustagg.inputs.containers import Key, Update
from robustagg.inputs.layout import check_fit
from robustagg.inputs.screening import values_of
from robustagg.passes import is_finite

ZERO = "is zero, or no change from the model"
_GLANCE = 64


def with_reference(batch: UpdateBatch, read: Callable[[], Update | None], warn: Callable[[str], None]) -> UpdateBatch:
    try:
        if (reference := read()) is None:
            return batch
        values = read_reference(reference, batch)
        if is_zero(values, batch.origin):
            raise UnusableUpdate(ZERO)
    except UnusableUpdate as fault:
        warn(unusable(fault))
        return batch
    return replace(batch, reference=values)


def read_reference(reference: Update, batch: UpdateBatch) -> dict[Key, Tensor]:
    """Its parameters, or UnusableUpdate."""
    check_fit(reference.layout, batch.layout.specs)
    values = values_of(reference, batch.layout.specs)
    values = {key: tensor.detach() for key, tensor in values.items() if key not in batch.statistics}
    if not all(map(is_finite, values.values())):
        raise UnusableUpdate(NOT_FINITE)
    return values


def is_zero(values: Mapping[Key, Tensor], origin: Mapping[Key, Tensor]) -> bool:
    return is_unchanged(values, origin) or is_unchanged(values, {})


def is_unchanged(values: Mapping[Key, Tensor], origin: Mapping[Key, Tensor]) -> bool:
    """An entry that the origin lacks is zero."""

    def equal(key: Key, end: int | None) -> bool:
        own, sent = values[key], origin.get(key)
        if end:
            own, sent = own.reshape(-1)[:end], sent if sent is None else sent.reshape(-1)[:end]
        # A client that keeps a float64 model in float32 has not changed it.
        return not own.any() if sent is None else torch.equal(own, sent.to(own).view(own.shape))

    # A glance at every entry comes first, since the largest ones are often frozen.
    return all(equal(key, end) for end in (_GLANCE, None) for key in reversed(list(values)))


def unusable(fault: object) -> str:
    return (
        f"This round goes on without its reference, which {fault}. Give the server's model as a client gives its own."
    )
