"""The framework's log, and the warnings about the set-up that are given once in a run."""

import math
import statistics
from collections.abc import Mapping
from logging import INFO, WARNING, Logger

from robustagg.errors import list_some, quote
from robustagg.inputs.layout import TensorSpecs

_OFTEN = 0.01
_STANDS_OUT = 2.5
"""Times the typical distance, or the typical number of examples."""


class Notices:
    def __init__(self, logger: Logger) -> None:
        self._logger = logger
        self._given: set[str] = set()

    def tell(self, message: str, *arguments: object) -> None:
        self._logger.log(INFO, message, *arguments)

    def warn(self, message: str, *arguments: object) -> None:
        self._logger.log(WARNING, message, *arguments)

    def once(self, message: str, *arguments: object) -> None:
        if message not in self._given:
            self._given.add(message)
            self.warn(message, *arguments)

    def check_sample(self, sampled: int, nodes: int, remedy: str) -> None:
        """The chance is hypergeometric: enough of the faulty nodes are drawn to be half of the sample."""
        nodes = max(nodes, sampled)
        remedy = remedy if sampled < nodes else "add nodes"
        for faulty in range(1, min(2, nodes) + 1):
            half = range((sampled + 1) // 2, min(faulty, sampled) + 1)
            draws = sum(math.comb(faulty, drawn) * math.comb(nodes - faulty, sampled - drawn) for drawn in half)
            if sampled and (chance := draws / math.comb(nodes, sampled)) >= _OFTEN:
                self.once(
                    "Little or no protection: each round uses only %d of %d nodes. This accuses no node, but if %s "
                    "ever went wrong, that would be half of the replies in %.0f%% of the rounds, enough to steer "
                    "those. With fewer than three, any one can. Use at least 5: %s.",
                    *(sampled, nodes, ("one", "two")[faulty - 1], 100 * chance, remedy),
                )
                return

    def check_layout(self, sent: TensorSpecs, found: TensorSpecs) -> None:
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

    def check_sole_influence(self, influence: Mapping[str, float]) -> None:
        """For the plain median. The keys describe the usable nodes."""
        if len(influence) > 1 and influence[first := max(influence, key=influence.__getitem__)] > 1 - 1e-9:
            self.once(
                "The median is simply the model of node %s, and the others had no part in it. That happens when one "
                "node holds half of the weight, or lies between the others. To learn from all, add "
                "reputation=Reputation().",
                first,
            )

    def check_sizes(self, distances: Mapping[str, float], counts: Mapping[str, float]) -> None:
        """For equal weights. A node that has more data often takes as many more steps."""
        if len(counts) < 3:
            return
        distance, count = statistics.median_low(distances.values()), statistics.median_low(counts.values())
        large = [
            node
            for node, own in counts.items()
            if own > _STANDS_OUT * count > 0
            and _STANDS_OUT * distance < distances[node] < _STANDS_OUT * distance * own / count
        ]
        if large:
            self.once(
                "Larger nodes stand out, perhaps only because they take more steps: %s. All nodes count equally, so "
                'these get less say than under FedAvg. To weigh by size, set client_weights="capped" or "reported".',
                list_some(large),
            )

    def secure_aggregation(self) -> None:
        self.once(
            "No protection: every reply holds the same object, as under secure aggregation, which hands over only the "
            "mean. One faulty client can ruin that, and no audit can be kept. Turn secure aggregation off to get the "
            "median, or use FedAvg."
        )
