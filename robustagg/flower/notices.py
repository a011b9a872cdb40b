"""Warnings about the set-up, each given once in a run."""

import math
from logging import WARNING

from flwr.common import log

from robustagg.errors import list_some, quote
from robustagg.flower.callers import privacy_wrapper
from robustagg.inputs.layout import Slots

_OFTEN = 0.01


class Notices:
    def __init__(self) -> None:
        self._given: set[str] = set()

    def once(self, message: str, *arguments: object) -> None:
        if message not in self._given:
            self._given.add(message)
            log(WARNING, message, *arguments)

    def check_wrappers(self) -> None:
        if wrapper := privacy_wrapper():
            self.once(
                "No differential privacy guarantee: %s sizes its noise for a mean, and this strategy takes a median. "
                "Wrap FedAvg for privacy, or drop the wrapper and add noise on the clients.",
                wrapper,
            )

    def check_sample(self, sampled: int, nodes: int) -> None:
        """The chance is hypergeometric: enough of the faulty nodes are drawn to be half of the sample."""
        nodes = max(nodes, sampled)
        for faulty in range(1, min(2, nodes) + 1):
            half = range((sampled + 1) // 2, min(faulty, sampled) + 1)
            draws = sum(math.comb(faulty, drawn) * math.comb(nodes - faulty, sampled - drawn) for drawn in half)
            if sampled and (chance := draws / math.comb(nodes, sampled)) >= _OFTEN:
                self.once(
                    "Little or no protection: with %d of %d nodes sampled, %d faulty node(s) would be half of the "
                    "replies in %.0f%% of the rounds, and could steer those. With fewer than three, any one can. "
                    "Sample at least 5: raise fraction_train or min_train_nodes (on the legacy API fraction_fit or "
                    "min_fit_clients), or add nodes.",
                    *(sampled, nodes, faulty, 100 * chance),
                )
                return

    def check_layout(self, sent: Slots, found: Slots) -> None:
        changes = {
            "Dropped": [key for key in sent if key not in found],
            "New": [key for key in found if key not in sent],
            "Another shape or dtype": [key for key in found if sent.get(key, found[key]) != found[key]],
        }
        if told := [f"{how}: {list_some([quote(key) for key in keys], 3)}." for how, keys in changes.items() if keys]:
            self.once(
                "Following the layout of most nodes, which reply with other arrays than they were sent. That is "
                "expected after a placeholder, or if they train part of the model. %s",
                " ".join(told),
            )

    def secure_aggregation(self) -> None:
        self.once(
            "No protection: every reply holds the same object, as under secure aggregation, which hands over only the "
            "mean. One faulty client can ruin that. Turn secure aggregation off to get the median, or use FedAvg."
        )
