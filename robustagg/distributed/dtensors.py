"""DTensors as this rank's plain part of them, and the way back. What several ranks hold is measured on the first."""

import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robustagg.distributed.ranks import Ranks
from robustagg.errors import UnusableUpdate
from robustagg.inputs.arrays import read_array
from robustagg.inputs.containers import Key, Update, name_entry
from robustagg.inputs.round import Round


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
    slots, tensors = dict(update.layout.slots), dict(update.tensors)
    for key, tensor in update.tensors.items():
        if module and isinstance(tensor, module.DTensor):
            if any(placement.is_partial() for placement in tensor.placements):
                raise UnusableUpdate(name_entry(key, "is a DTensor of partial sums; redistribute it first"))
            tensors[key], slot = read_array(tensor.to_local())
            slots[key] = slot._replace(
                placement=Placement(tensor.device_mesh, tuple(tensor.placements), tuple(tensor.shape), tensor.stride())
            )
    return Update(update.layout._replace(slots=slots), tensors)


def as_distributed(round: Round, outputs: Mapping[Key, Tensor]) -> dict[Key, Tensor]:
    wrapped = dict(outputs)
    for key, (mesh, placements, shape, stride) in _placements(round).items():
        from torch.distributed.tensor import DTensor

        wrapped[key] = DTensor.from_local(outputs[key], mesh, placements, shape=torch.Size(shape), stride=stride)
    return wrapped


def plain_keys(round: Round) -> set[Key]:
    """Parameters that stand as plain tensors among DTensors, which is how FSDP2 leaves buffers on every rank."""
    placed = _placements(round)
    return round.sources.keys() - placed.keys() - round.statistics if placed else set()


def echoes(round: Round, everywhere: Collection[Key], rank: int) -> set[Key]:
    """The parameters that another rank holds too, and speaks for."""
    repeated = {
        key
        for key, placement in _placements(round).items()
        if any(placement.mesh.get_local_rank(axis) for axis in placement.replicated_along)
    }
    return (repeated - round.statistics).union(everywhere if rank else ())


def share_replicas(round: Round, outputs: Mapping[Key, Tensor], everywhere: Sequence[Key], team: Ranks) -> None:
    """Fill in the echoes from the ranks that spoke for them, in an order that all ranks agree on."""
    placed = _placements(round)
    for key in sorted({*everywhere, *placed} - round.statistics, key=repr):
        groups = (
            [placed[key].mesh.get_group(axis) for axis in placed[key].replicated_along]
            if key in placed
            else [team.group]
        )
        for group in groups:
            among = Ranks(group, outputs[key].device)
            outputs[key].copy_(among.spread(outputs[key].to(among.wire)))


def _placements(round: Round) -> dict[Key, Placement]:
    return {key: slot.placement for key, slot in round.layout.slots.items() if slot and slot.placement}
