"""Reputation: a weighted mean near the geometric median, whose weights come from how each client has behaved.

Start at `rule.weigh_clients`, which runs one round:

1. `features.py` finds the median, and each update's length and distance from it.
2. `faulty_majority.py` leaves clients out if most of the round looks wrong.
3. `sketches.py` compares each update with the same client's last one.
4. `sign_flip.py`, `progress.py`, `consensus.py` and `reference.py` each turn their evidence into a number for each
   client.
5. `weights.py` makes the step from those numbers, and `reasons.py` explains it.

`state.py` holds what lasts between rounds: the rule's `statistics.py`, and the operator's `overrides.py`. `storage.py`
saves both, and `interface.py` is the public class.
"""

from robustagg.reputation.features import MeasuredUpdates
from robustagg.reputation.interface import Reputation, state_of
from robustagg.reputation.overrides import Action, Decision, new_decision_id
from robustagg.reputation.reasons import Verdict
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
    "StateUpdate",
    "Verdict",
    "WeightedMean",
    "new_decision_id",
    "state_of",
    "weigh_clients",
]
