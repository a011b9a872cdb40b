"""Reputation: a weighted mean near the geometric median, whose weights come from how each client has behaved.

Start at `rule.weigh_clients`, which runs one round:

1. `features.py` finds the median, and each update's length and distance from it.
2. `faulty_majority.py` leaves clients out if most of the round looks wrong.
3. `sketches.py` compares each update with the same client's last one. `hidden_statistics.py` picks the columns that
   the tests go by.
4. The two tests, in `sign_flip.py` and `progress.py`, turn that into a number for each client. `consensus.py` covers
   for them while they are undecided, and `reference.py` adds what the server's own examples say.
5. `weights.py` makes the step from those numbers, and `reasons.py` explains it.

`state.py` holds what lasts between rounds: the rule's `statistics.py`, and the operator's `overrides.py`. `storage.py`
saves both, and `interface.py` is the public class.

These words are used throughout:

    the rule     All of the above: what turns a round's updates into weights.
    statistics   Here, what the rule remembers. Elsewhere the word means BatchNorm's running mean and the like.
    ramp         A pair of thresholds, between which a factor falls in a straight line from 1 to 0.
    origin       The global model that the clients started from.
    update       A client's model minus the origin.
    step         The result minus the origin, which is how far the global model moves.
    spread       The clients' median distance from their geometric median.
    peak length  The most that the median of the updates' lengths has been, in any round so far.
    path         How the global model has changed between a client's last update and its new one.
    progress     How far a client's updates imply that its loss has fallen.
    lead         Its progress minus the typical client's.
    gap          Its lead on a common scale, on which −1 means that its loss has not fallen.
    room         How many times the typical progress it could honestly make, since it started with a higher loss.
    wrong sign   A round in which its update changed as a reversed update would.
    scales       What the rule has learnt of the whole federation, such as the peak length and the rate of wrong signs.
    original     Of several clients that sent the same update, the first.
    core         The weighted mean of the updates, each shortened to one spread from the median.
    extra        A client's further weight, for the rest of its update.
    trust        The factor from 0 to 1 on a client's weight.
    influence    A client's share of the step: its weight times its trust, scaled so that the shares sum to 1.
    coefficient  What its update is multiplied by in the step: its influence, plus a counterweight. The
                 counterweights cancel whatever the extra weights would undo of the core.
    strict       The user's `Reputation(strict=True)`. There is no extra weight, and a distant client is shut out.
    vouched      The operator has said that this client is honest. It loses weight only if it seems to reverse.
    verdict      A client's status in a round, with the reason. A "suspect" has clear evidence against it. One that is
                 "held back" has lost most of its trust on weaker evidence. One that "differs" is merely far out.
    row          A client's place among the usable updates. The origin and the reference follow as further rows.
    position     Its place among those of them that have weight. That is its row, unless some have none.
"""

from robustagg.reputation.features import MeasuredUpdates
from robustagg.reputation.interface import Reputation, state_of
from robustagg.reputation.overrides import Action, Decision, new_decision_id
from robustagg.reputation.reasons import RoundVerdict
from robustagg.reputation.rule import WeightedMean, weigh_clients
from robustagg.reputation.state import AuditProgress, ReputationState, StateUpdate
from robustagg.reputation.statistics import MOST_CLIENTS

__all__ = [
    "MOST_CLIENTS",
    "Action",
    "AuditProgress",
    "Decision",
    "MeasuredUpdates",
    "Reputation",
    "ReputationState",
    "RoundVerdict",
    "StateUpdate",
    "WeightedMean",
    "new_decision_id",
    "state_of",
    "weigh_clients",
]
