"""Pickles that name no internal module or class, so that those can move without breaking users' checkpoints.

Such a pickle calls `robustagg.pickling.new_object` with a stable name. That function and the names are a stored
format, and never change. If a class moves, change its path in `_PATHS`.
"""

from pkgutil import resolve_name
from typing import Any, SupportsIndex

__all__ = ["new_object"]

_PATHS = {
    "Reputation": "robustagg.reputation.interface:Reputation",
    "flower.FedGeometricMedian": "robustagg.flower.strategy:FedGeometricMedian",
    "flower.RobustStrategy": "robustagg.flower.wrapper:RobustStrategy",
    "state of a Flower strategy": "robustagg.flower.adapter:FlowerAggregator",
    "state of a server": "robustagg.federation.server:Aggregator",
}
_STABLE_NAMES = {path: name for name, path in _PATHS.items()}


def new_object(name: str) -> Any:
    """Return an empty object, for `pickle` to fill in. Programs have no need to call this.

    Args:
        name: The stable name of the object's class.

    Returns:
        An instance on which `__init__` has not run.

    Raises:
        ValueError: If the name is unknown, as in a pickle from a later release.
    """
    if name not in _PATHS:
        raise ValueError(f"this pickle holds a {name!r}, which this release does not know. Upgrade robustagg.")
    return object.__new__(resolve_name(_PATHS[name]))


class PicklesByStableName:
    """A base for the classes that `_PATHS` lists. A user's subclass is pickled under its own name, as usual."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        usual: Any = super().__reduce_ex__(protocol)
        name = _STABLE_NAMES.get(f"{type(self).__module__}:{type(self).__qualname__}")
        if name is None:
            return usual
        _, _, *state = usual
        return new_object, (name,), *state
