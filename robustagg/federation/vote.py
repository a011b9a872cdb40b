"""From screened replies to the next model: who votes, the median, and the quorum."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from robustagg.errors import TooFewUpdates, list_some, quote
from robustagg.federation.idle import curb_entries, is_overreach
from robustagg.federation.replies import Reply
from robustagg.federation.variances import repair_variances
from robustagg.federation.weights import Weighting
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.inputs.weights import read_weights
from robustagg.options import Options
from robustagg.pipeline import Proposal, run_round

FEWEST_FOR_ROBUSTNESS = 3


class Vote(NamedTuple):
    proposal: Proposal
    idle: set[int]


@dataclass(frozen=True)
class Ballot:
    """One round's vote. Its methods raise TooFewUpdates if the previous model is to be kept."""

    batch: UpdateBatch
    sent: Mapping[Key, Tensor]
    """The global model, which is the round's origin unless the nodes send differences."""
    replies: Sequence[Reply]
    asked: int
    fewest: int | None
    options: Options
    weighting: Weighting

    def check_quorum(self, rejected: Mapping[int, str]) -> None:
        usable, updates = self.batch.total - len(rejected), self.batch.total - self.batch.silent
        if 2 * usable < updates:
            shortage = f"{updates - usable} of the {updates} updates were rejected, so the rest may be the faulty ones."
            raise TooFewUpdates(f"{shortage} Their reasons follow.", rejected)
        needed = self.fewest or min(FEWEST_FOR_ROBUSTNESS, (self.asked + 1) // 2)
        if usable < needed:
            shortage = (
                f"{usable} of the {self.asked} nodes that were asked gave a usable reply, and {needed} are needed."
            )
            raise TooFewUpdates(f"{shortage} Raise the timeout, or lower min_usable_replies.", rejected)

    def take(self, outputs: Mapping[Key, Tensor], idle: set[int]) -> Vote:
        """Write the result into `outputs`. The idle abstain, unless that would hand a minority the round."""
        abstain = 0 < 2 * len(idle) <= len(self.batch.clients)
        proposal = self._propose(outputs, idle if abstain else ())
        everyone, idle = self._weighed(()).without(proposal.report.rejected), idle - proposal.report.rejected.keys()
        if abstain and is_overreach(self.batch, outputs, [i for i in everyone.clients if i not in idle], len(idle)):
            abstain, proposal = False, self._propose(outputs, ())
        if idle and not abstain:
            self.options.warn(
                f"The model may not move: {len(idle)} of {len(everyone.clients)} nodes are idle, and are counted as "
                "wanting no change, since the rest could be a faulty minority. Check that the clients train and return "
                "their new weights. If most nodes are idle by design, have them reply with an error, and set "
                "min_usable_replies."
            )
        if 2 * len(idle) > len(everyone.clients):
            # Beside a majority that stood still, every node that did its work looks far out.
            proposal = proposal._replace(report=replace(proposal.report, suspects={}, reasons={}))
        self._guard_entries(everyone, outputs, idle if abstain else ())
        return Vote(proposal, idle)

    def _propose(self, outputs: Mapping[Key, Tensor], abstaining: Collection[int]) -> Proposal:
        proposal = run_round(self._weighed(abstaining), outputs, self.options)
        self.check_quorum(proposal.report.rejected)
        return proposal

    def _weighed(self, abstaining: Collection[int]) -> UpdateBatch:
        voters, total = [index for index in self.batch.clients if index not in abstaining], self.batch.total
        shares = dict(zip(voters, self.weighting.weights([self.replies[index] for index in voters]), strict=True))
        return replace(self.batch, weights=read_weights([shares.get(index, 0.0) for index in range(total)], total))

    def _guard_entries(self, everyone: UpdateBatch, outputs: Mapping[Key, Tensor], abstaining: Collection[int]) -> None:
        """The bound on the whole does not vouch for entries that have medians of their own, nor for a variance."""
        statistics = self.batch.statistics
        if abstaining:
            curb_entries(
                everyone, {k: v for k, v in outputs.items() if self.options.groups or k in statistics}, abstaining
            )
        guarded = {k: v for k, v in outputs.items() if k not in statistics or (abstaining and v.is_floating_point())}
        if repaired := repair_variances(replace(everyone, origin=self.sent), guarded):
            keys = list_some([quote(key) for key in repaired], 3)
            self.options.warn(
                f"Some nodes sent negative values in {keys}, where most send none. Using coordinate-wise medians."
            )
