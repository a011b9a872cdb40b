"""The public class."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from robustagg._old_pickles import upgrade_reputation
from robustagg.errors import quote
from robustagg.pickling import PicklesByStableName
from robustagg.reputation import storage
from robustagg.reputation.state import ReputationState


class Reputation(PicklesByStableName):
    """A memory of how each client has behaved. Pass the same one as `reputation=` in every round of a run.

    With a reputation, the result is a weighted mean of the updates that stays near their geometric median. A client
    loses weight if its updates look reversed, or imply that its loss moves unlike the others'. A client whose data
    merely differ keeps its weight.

    One object serves one model, and one call at a time. Its size is bounded, whatever the model's. It can be pickled.

    Args:
        strict: Also shut out every client that stays far from the median. Use it if all clients should be alike.

    Raises:
        TypeError: If `strict` is not True or False.

    Example:
        >>> import torch
        >>> from robustagg import Reputation, aggregate
        >>> reputation = Reputation()
        >>> reputation.ban("Cedar")
        >>> result = aggregate(torch.randn(4, 10), ids=["Alder", "Birch", "Cedar", "Elm"], reputation=reputation)
        >>> result.rejected
        {2: 'is banned by the operator'}
    """

    def __init__(self, strict: bool = False) -> None:
        if not isinstance(strict, bool | np.bool_):
            raise TypeError(f"strict must be True or False, got {quote(strict)}")
        self._state = ReputationState(bool(strict))

    def __repr__(self) -> str:
        statistics = self._state.statistics
        return f"<Reputation of {len(statistics.records)} clients after {statistics.rounds} rounds>"

    def ban(self, id: Hashable) -> None:
        """Leave a client out of every round, until it is pardoned.

        Args:
            id: The client's id or name. It need not have taken part yet.
        """
        self._state.decide("ban", id)

    def vouch(self, id: Hashable) -> None:
        """Give a client the weight that plain averaging would, however much it differs from the others.

        It still loses that weight if its updates look reversed, and the result still stays near the median.

        Args:
            id: The client's id or name. It need not have taken part yet.
        """
        self._state.decide("vouch", id)

    def pardon(self, id: Hashable) -> None:
        """Forget a client's record, and lift any ban or vouching. It starts again as a newcomer.

        Args:
            id: The client's id or name.
        """
        self._state.decide("pardon", id)

    def state_dict(self) -> dict[str, Any]:
        """Copy the memory, to save it beside the model.

        Returns:
            A dictionary for `torch.save`, which `torch.load` reads with `weights_only=True`. It holds a sample of each
            client's last update, so guard it as you guard the model.

        Raises:
            TypeError: If an id is not a number, a string or a tuple of them.
        """
        return storage.with_plain_ids(storage.to_state_dict(self._state.statistics, self._state.overrides))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Replace the memory with a saved one. `strict` stays as it is.

        Args:
            state: What `state_dict` returned, in this or any earlier release.

        Raises:
            ValueError: If `state` is damaged, or comes from a later release. The memory then stays as it was.
        """
        self._state = _restore(state, self._state.strict, "a state dict")

    def __getstate__(self) -> dict[str, Any]:
        state = self._state
        return {
            **storage.to_state_dict(state.statistics, state.overrides),
            "strict": state.strict,
            "attributes": {name: value for name, value in vars(self).items() if name != "_state"},
        }

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "format" not in pickled:
            pickled = upgrade_reputation(pickled)  # A user's subclass, as version 0.2 or 0.3 pickled it.
        vars(self).update(pickled["attributes"])
        self._state = _restore(pickled, pickled["strict"], "a pickle")


def _restore(stored: Mapping[str, Any], strict: bool, source: str) -> ReputationState:
    statistics, overrides = storage.from_state_dict(stored)
    return ReputationState(strict, statistics, overrides, just_restored=True, restored_from=[source])


def state_of(reputation: Reputation) -> ReputationState:
    """Return what is inside a reputation, for the package's own use."""
    return reputation._state
