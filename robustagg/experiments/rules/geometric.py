"""robustagg's own aggregators as rules, and the baseline of a server that trains alone."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import networkx as nx
import torch
from torch import Tensor

from robustagg import reputation
from robustagg.aggregation import aggregate
from robustagg.defences.clipping import AdaptiveClipping
from robustagg.defences.filtering import SpectralFiltering
from robustagg.defences.mixing import Bucketing, NearestNeighborMixing
from robustagg.defences.steps import PreAggregation
from robustagg.errors import check_integer
from robustagg.experiments.rules.base import Rule, generator_from_global_seed
from robustagg.experiments.settings import ADDED
from robustagg.solver.graphs import random_connected_graph

_STEPS_TAKING_F: dict[str, Any] = {"clip": AdaptiveClipping, "filter": SpectralFiltering, "mix": NearestNeighborMixing}
_GRAPH_BUILDERS = {"ring": nx.cycle_graph, "complete": nx.complete_graph, "random": random_connected_graph}
_DEFAULT_BUCKET_SIZE = 2


@dataclass
class GeometricMedian(Rule):
    """The point with the least total distance to all the updates, perhaps after the steps named in `pre`.

    From Pillutla, Kakade and Harchaoui (2022).

    Args:
        pre: The steps to apply before the median, in order: "clip" for `AdaptiveClipping`, "filter" for
            `SpectralFiltering`, "mix" for `NearestNeighborMixing` and "bucket" for `Bucketing`.
        graph: The graph over which the clients find the median as peers. By default it is found centrally.
        bucket_size: The number of updates in a bucket, 2 by default. With buckets the rule needs n > 2f × this size.

    Example:
        >>> updates = torch.tensor([[1.0, 1.0], [2.0, 2.0], [90.0, 90.0]])
        >>> GeometricMedian()(updates, f=1).value
        tensor([2., 2.])
    """

    pre: tuple[Literal["clip", "filter", "mix", "bucket"], ...] = ()
    graph: Literal["ring", "complete", "random"] | None = None
    bucket_size: int | None = None
    """2 by default."""
    _generator: torch.Generator | None = field(default=None, init=False, repr=False, compare=False)

    def __call__(self, updates: Tensor, f: int, weights: Tensor | None = None) -> Any:
        """Aggregate one round's updates.

        Args:
            updates: The (n, d) updates, with a row for each client.
            f: The number of faulty clients to expect, unless the rule has its own `f`.
            weights: The clients' (n,) weights. By default they are equal.

        Returns:
            The result of `robustagg.aggregate`, with the (d,) median as `value`.

        Raises:
            ValueError: If n clients are too few for f, or no update is usable.
        """
        f = self.resolve_f(len(updates), f)
        steps = [self._build_step(name, f) for name in self.pre]
        graph_builder = None
        if self.graph is not None:
            graph_builder = _GRAPH_BUILDERS[self.graph]
        return aggregate(updates, weights, pre=steps, graph=graph_builder)

    def _build_step(self, name: str, f: int) -> PreAggregation:
        if name != "bucket":
            return _STEPS_TAKING_F[name](f)
        if self._generator is None:
            self._generator = generator_from_global_seed()
        return Bucketing(self._get_bucket_size(), self._generator)

    def _get_bucket_size(self) -> int:
        if self.bucket_size is None:
            return _DEFAULT_BUCKET_SIZE
        return self.bucket_size

    def _check_ranges(self) -> None:
        super()._check_ranges()
        if self.bucket_size is not None:
            check_integer("bucket_size", self.bucket_size, 1)

    def _fewest_clients(self, f: int) -> int:
        # One faulty client spoils a whole bucket, and each "bucket" step multiplies the clients in one.
        clients_per_bucket = self._get_bucket_size() ** self.pre.count("bucket")
        return 2 * f * clients_per_bucket + 1


@dataclass
class Reputation(Rule):
    """robustagg's own rule: a mean near the geometric median, weighted by how each client has behaved over the rounds.

    It keeps a `robustagg.Reputation` from call to call, and ignores f.

    Args:
        strict: Whether a client that differs too much gets no weight at all.
        reference: The number of clean examples on which the server trains in a run. They are taken from the clients'
            shares, and the server's update steers the weights. By default the server has none.
        reference_from: Whether those examples come from "all" clients, or only from the "majority".
        reference_labels: Whether their labels are "right", or "flipped" to show what a misleading reference costs.
    """

    strict: bool = field(default=False, metadata=ADDED)
    """A client that differs too much gets no say at all."""
    reference: int | None = field(default=None, metadata=ADDED)
    """The server trains on this many clean examples, which no client has, and its update steers the weights."""
    reference_from: Literal["all", "majority"] = field(default="all", metadata=ADDED)
    """Whether those examples include a minority's kind."""
    reference_labels: Literal["right", "flipped"] = field(default="right", metadata=ADDED)
    """Flipped labels show what a misleading reference costs."""
    _revision: int = field(default=6, init=False, repr=False, compare=False)
    """Part of each run's key. Raise it when the rule's behaviour changes, so that stored runs are trained again."""
    _memory: reputation.Reputation | None = field(default=None, init=False, repr=False, compare=False)

    def __call__(
        self,
        updates: Tensor,
        f: int,
        ids: Sequence[Hashable] | None = None,
        reference: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> Any:
        """Aggregate one round's updates, and update the clients' reputations.

        Args:
            updates: The (n, d) updates, with a row for each client.
            f: Ignored.
            ids: The clients' ids. By default a client is known by its index.
            reference: The server's own (d,) update, if it has one.
            weights: The clients' (n,) weights. By default they are equal.

        Returns:
            The result of `robustagg.aggregate`, with the (d,) aggregate as `value`.

        Raises:
            ValueError: If no update is usable.
        """
        if self._memory is None:
            self._memory = reputation.Reputation(self.strict)
        return aggregate(updates, weights, ids=ids, reference=reference, reputation=self._memory)

    def _check_ranges(self) -> None:
        super()._check_ranges()
        if self.reference is not None:
            check_integer("reference", self.reference, 1)

    def _fewest_clients(self, f: int) -> int:
        return 1


@dataclass
class ServerAlone(Rule):
    """No federation: the server trains on its own clean examples, and ignores the clients.

    Args:
        root_size: The number of examples that the server has in a run.
    """

    root_size: int = 100

    def __call__(self, updates: Tensor, f: int, reference: Tensor | None = None) -> Any:
        """Return the server's own update.

        Args:
            updates: Ignored.
            f: Ignored.
            reference: The server's own (d,) update.

        Returns:
            `reference` itself, as a plain tensor.

        Raises:
            ValueError: If `reference` is missing.
        """
        if reference is None:
            raise ValueError("server-alone needs reference: the server's own update, which a run gives it")
        return reference

    def _check_ranges(self) -> None:
        super()._check_ranges()
        check_integer("root_size", self.root_size, 1)

    def _fewest_clients(self, f: int) -> int:
        return 1
