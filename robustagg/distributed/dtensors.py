"""DTensors as this rank's plain part of them, and the way back. What several ranks hold is measured on the first."""

import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robustagg.distributed.ranks import Ranks
from robustagg.errors import UnusableUpdate
from robustagg.inputs.arrays import read_array
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key, Update, name_entry


class Placement(NamedTuple):
    mesh: Any
    placements: tuple[Any, ...]
    shape: tuple[int, ...]
    stride: tuple[int, ...]

    @property
    def replicated_along(self) -> list[int]:
        return [axis for axis, placement in enumerate(self.placements) if placement.is_replicate()]


def as_local(update: Update) -> Update:
    # Importing the module takes a second, and whoever holds a DTensor has done so.
    module = sys.modules.get("torch.distributed.tensor")
    specs, tensors = dict(update.layout.specs), dict(update.tensors)
    for key, tensor in update.tensors.items():
        if module and isinstance(tensor, module.DTensor):
            if any(placement.is_partial() for placement in tensor.placements):
                raise UnusableUpdate(name_entry(key, "is a DTensor of partial sums; redistribute it first"))
            tensors[key], spec = read_array(tensor.to_local())
            specs[key] = spec._replace(
                placement=Placement(tensor.device_mesh, tuple(tensor.placements), tuple(tensor.shape), tensor.stride())
            )
    return Update(update.layout._replace(specs=specs), tensors)


def as_distributed(batch: UpdateBatch, outputs: Mapping[Key, Tensor]) -> dict[Key, Tensor]:
    wrapped = dict(outputs)
    for key, (mesh, placements, shape, stride) in _placements(batch).items():
        from torch.distributed.tensor import DTensor

        wrapped[key] = DTensor.from_local(outputs[key], mesh, placements, shape=torch.Size(shape), stride=stride)
    return wrapped


def plain_keys(batch: UpdateBatch) -> set[Key]:
    """Parameters that stand as plain tensors among DTensors, which is how FSDP2 leaves buffers on every rank."""
    placed = _placements(batch)
    return batch.sources.keys() - placed.keys() - batch.statistics if placed else set()


def echoes(batch: UpdateBatch, everywhere: Collection[Key], rank: int) -> set[Key]:
    """The parameters that another rank holds too, and speaks for."""
    repeated = {
        key
        for key, placement in _placements(batch).items()
        if any(placement.mesh.get_local_rank(axis) for axis in placement.replicated_along)
    }
    return (repeated - batch.statistics).union(everywhere if rank else ())


def share_replicas(batch: UpdateBatch, outputs: Mapping[Key, Tensor], everywhere: Sequence[Key], team: Ranks) -> None:
    """Fill in the echoes from the ranks that spoke for them, in an order that all ranks agree on."""
    placed = _placements(batch)
    for key in sorted({*everywhere, *placed} - batch.statistics, key=repr):
        groups = (
            [placed[key].mesh.get_group(axis) for axis in placed[key].replicated_along]
            if key in placed
            else [team.group]
        )
        for group in groups:
            among = Ranks(group, outputs[key].device)
            outputs[key].copy_(among.spread(outputs[key].to(among.wire)))


def _placements(batch: UpdateBatch) -> dict[Key, Placement]:
    return {key: spec.placement for key, spec in batch.layout.specs.items() if spec and spec.placement}
