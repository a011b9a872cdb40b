"""Aggregate DTensors through each rank's local part of them.

An entry that several ranks hold must count only once in the distances. So only the first of those ranks aggregates it,
and then broadcasts the result to the others. Statistics need none of this: they stay out of the distances, and every
rank works out the same coordinate-wise median.
"""

import sys
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from robustagg.distributed.communication import Communicator
from robustagg.errors import UnusableUpdate
from robustagg.inputs.arrays import read_array
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key, Update, entry_reason


class Placement(NamedTuple):
    """What it takes to rebuild a DTensor from its local part.

    Attributes:
        mesh: Its `DeviceMesh`.
        placements: `Shard` or `Replicate`, for each axis of the mesh.
        shape: The shape of the whole tensor.
        stride: The strides of the whole tensor.
    """

    mesh: Any
    placements: tuple[Any, ...]
    shape: tuple[int, ...]
    stride: tuple[int, ...]

    @property
    def replicated_axes(self) -> list[int]:
        """The axes of the mesh along which all ranks hold the same values."""
        return [axis for axis, placement in enumerate(self.placements) if placement.is_replicate()]


def unwrap_dtensors(update: Update) -> Update:
    """Replace each DTensor with this rank's part of it, and keep its `Placement` in the entry's spec.

    Raises:
        UnusableUpdate: If a DTensor holds partial sums.
    """
    # Importing the module takes a second, and whoever holds a DTensor has done so already.
    dtensor_module = sys.modules.get("torch.distributed.tensor")
    if dtensor_module is None:
        return update
    specs = dict(update.layout.specs)
    tensors = dict(update.tensors)
    for key, tensor in update.tensors.items():
        if not isinstance(tensor, dtensor_module.DTensor):
            continue
        if any(placement.is_partial() for placement in tensor.placements):
            raise UnusableUpdate(entry_reason(key, "is a DTensor of partial sums; redistribute it first"))
        local_tensor, local_spec = read_array(tensor.to_local())
        placement = Placement(tensor.device_mesh, tuple(tensor.placements), tuple(tensor.shape), tensor.stride())
        tensors[key] = local_tensor
        specs[key] = local_spec._replace(placement=placement)
    return Update(update.layout._replace(specs=specs), tensors)


def wrap_dtensors(batch: UpdateBatch, outputs: Mapping[Key, Tensor]) -> dict[Key, Tensor]:
    """Return the outputs, with those that came as DTensors made into DTensors again."""
    wrapped = dict(outputs)
    for key, placement in _placements(batch).items():
        from torch.distributed.tensor import DTensor  # Slow to import, so only once there is one.

        shape = torch.Size(placement.shape)
        wrapped[key] = DTensor.from_local(
            outputs[key], placement.mesh, placement.placements, shape=shape, stride=placement.stride
        )
    return wrapped


def plain_keys_among_dtensors(batch: UpdateBatch) -> set[Key]:
    """Return the parameters that are plain tensors, if any entry is a DTensor. FSDP2 leaves buffers so on all ranks."""
    placements = _placements(batch)
    if not placements:
        return set()
    return batch.sources.keys() - placements.keys() - batch.statistics


def replicated_keys_to_skip(batch: UpdateBatch, replicated_plain_keys: Collection[Key], rank: int) -> set[Key]:
    """Return the parameters that this rank leaves to an earlier rank, which holds the same values.

    Args:
        batch: This rank's part of the updates.
        replicated_plain_keys: The plain tensors that every rank holds.
        rank: This process's rank in the group.
    """
    skipped = set()
    for key, placement in _placements(batch).items():
        is_first_replica = all(placement.mesh.get_local_rank(axis) == 0 for axis in placement.replicated_axes)
        if not is_first_replica and key not in batch.statistics:
            skipped.add(key)
    if rank != 0:
        skipped.update(replicated_plain_keys)
    return skipped


def broadcast_replicated_keys(
    batch: UpdateBatch,
    outputs: Mapping[Key, Tensor],
    replicated_plain_keys: Collection[Key],
    group: dist.ProcessGroup | None,
) -> None:
    """Fill in the outputs that ranks skipped, from the ranks that aggregated them. Every rank must call this.

    Args:
        batch: This rank's part of the updates.
        outputs: This rank's part of the result, which is completed in place.
        replicated_plain_keys: The plain tensors that every rank holds.
        group: The process group of all the ranks.
    """
    placements = _placements(batch)
    keys = {*replicated_plain_keys, *placements} - batch.statistics
    for key in sorted(keys, key=repr):  # All ranks must take the keys in the same order.
        if key in placements:
            placement = placements[key]
            for axis in placement.replicated_axes:
                _broadcast_in_place(outputs[key], placement.mesh.get_group(axis))
        else:
            _broadcast_in_place(outputs[key], group)


def _broadcast_in_place(tensor: Tensor, group: dist.ProcessGroup | None) -> None:
    communicator = Communicator(group, tensor.device)
    received = communicator.broadcast(tensor.to(communicator.data_device))
    tensor.copy_(received)


def _placements(batch: UpdateBatch) -> dict[Key, Placement]:
    return {key: spec.placement for key, spec in batch.layout.specs.items() if spec is not None and spec.placement}
