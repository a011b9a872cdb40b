"""The ordinary round, in which every rank can decide for itself once the Gram matrices have been summed."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import torch
from torch import Tensor

from robustagg.geometry.measurement import central_row
from robustagg.geometry.review import first_plan
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.options import Options
from robustagg.passes import ORIGIN, Passes, Plan, distances_from_middle
from robustagg.pipeline import extra_rows


class NotOrdinary(Exception):
    """The pipeline needs more from the other ranks than was sent ahead."""


class RehearsedPasses(Passes):
    """Passes whose findings are pooled before the pipeline asks for them.

    `samples` holds a few values of each rank's whole tensor, so every rank guesses the same centre.
    """

    def __init__(self, batch: UpdateBatch, outputs: Mapping[Key, Tensor], samples: Tensor, options: Options) -> None:
        super().__init__(batch.sources, {ORIGIN: batch.origin}, outputs, [list(outputs)], (), _refuse)
        self._samples, self._round, self._options = samples, batch, options
        self.gram: Tensor | None = None

    def rehearse(self) -> Tensor:
        """This rank's share of the Gram matrix. Set `gram` to the sum over the ranks."""
        plan = first_plan(
            self, self._round.clients, extra_rows(self._round, self._options), 0, self._options.solves_once
        )
        self._plan = plan._replace(centre=central_row(self, plan, self._round.shares, sampled=True)[0])
        return torch.stack([part.gram() for part in self._parts(self._plan)]).sum(0)

    def distances_from_middle(self, plan: Plan, weights: Tensor, sampled: bool) -> Tensor:
        return distances_from_middle(self._samples[list(plan.clients)], weights) if sampled else _refuse()

    def products(self, plan: Plan) -> Tensor:
        return self.gram if plan == self._plan and self.gram is not None else _refuse()

    def non_finite(self, rows: Sequence[int], group: int | None) -> list[int]:
        return [] if group is None else _refuse()

    def _anywhere(self, true: bool) -> bool:
        """Each rank may choose its own precision, since each judges whether that was enough."""
        return true


def _refuse(*_: object) -> NoReturn:
    raise NotOrdinary
