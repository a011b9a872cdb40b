"""Check the reference: the server's own update, which a reputation compares the clients' updates with.

A reference that cannot be used is no error. The round warns, and goes on without it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from robustagg.errors import UnusableUpdate
from robustagg.inputs.batch import NOT_FINITE, UpdateBatch
from robustagg.inputs.containers import Key, Update
from robustagg.inputs.layout import check_fit
from robustagg.inputs.screening import dense_tensors
from robustagg.passes import is_finite

ZERO = "is zero, or no change from the model"
WITHOUT_REFERENCE = "This round goes on without its reference"
"""How the warning starts. The audit knows it by this."""
_PREFIX_LENGTH = 64


def with_reference(batch: UpdateBatch, read: Callable[[], Update | None], warn: Callable[[str], None]) -> UpdateBatch:
    """Add the server's reference to a batch, if it has a usable one.

    Args:
        batch: The clients' updates.
        read: Returns the reference, or None if this round has none. It may raise `UnusableUpdate`.
        warn: Is called with a message if the reference cannot be used.

    Returns:
        A batch with `reference` set, or else `batch` itself.
    """
    try:
        reference = read()
        if reference is None:
            return batch
        parameters = read_reference(reference, batch)
        if is_zero(parameters, batch.origin):
            raise UnusableUpdate(ZERO)
    except UnusableUpdate as fault:
        warn(unusable(fault))
        return batch
    return replace(batch, reference=parameters)


def read_reference(reference: Update, batch: UpdateBatch) -> dict[Key, Tensor]:
    """Return the reference's parameters, detached from autograd. Its statistics are dropped.

    Raises:
        UnusableUpdate: If it does not fit the batch's layout, or a parameter holds NaN or inf.
    """
    check_fit(reference.layout, batch.layout.specs)
    tensors = dense_tensors(reference, batch.layout.specs)
    parameters = {key: tensor.detach() for key, tensor in tensors.items() if key not in batch.statistics}
    if not all(map(is_finite, parameters.values())):
        raise UnusableUpdate(NOT_FINITE)
    return parameters


def is_zero(values: Mapping[Key, Tensor], origin: Mapping[Key, Tensor]) -> bool:
    """Return whether an update points nowhere: it equals the origin, or holds only zeros."""
    return is_unchanged(values, origin) or is_unchanged(values, {})


def is_unchanged(values: Mapping[Key, Tensor], origin: Mapping[Key, Tensor]) -> bool:
    """Return whether every tensor in `values` equals the origin's. An entry that the origin lacks counts as zeros."""
    return are_unchanged(list(values), values.__getitem__, origin)


def are_unchanged(keys: Sequence[Key], tensor_of: Callable[[Key], Tensor], origin: Mapping[Key, Tensor]) -> bool:
    """Return whether these entries equal the origin's. `tensor_of` is called only until one is found to differ."""
    # Large frozen layers take long to compare, and show no change. So try the first few values of every entry before
    # any whole entry, and begin with the last layer, which is the likeliest to be trained.
    for key in reversed(keys):
        if not _prefix_equals_origin(tensor_of(key), origin.get(key)):
            return False
    return all(_equals_origin(tensor_of(key), origin.get(key)) for key in reversed(keys))


def unusable(fault: object) -> str:
    """Return the warning for a reference that has this fault, such as `ZERO`."""
    return f"{WITHOUT_REFERENCE}, which {fault}. Give the server's model as a client gives its own."


def _prefix_equals_origin(tensor: Tensor, origin: Tensor | None) -> bool:
    if origin is not None:
        origin = origin.reshape(-1)[:_PREFIX_LENGTH]
    return _equals_origin(tensor.reshape(-1)[:_PREFIX_LENGTH], origin)


def _equals_origin(tensor: Tensor, origin: Tensor | None) -> bool:
    if origin is None:
        return not tensor.any()
    # Compare in the tensor's dtype: a client that keeps a float64 model in float32 has not changed it.
    return torch.equal(tensor, origin.to(tensor).view(tensor.shape))
