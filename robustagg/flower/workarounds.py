"""Three things that Flower offers no plain way to do. None of them changes a class of Flower's, or a user's object."""

import copy
import copyreg
import functools
import inspect
from abc import ABCMeta
from collections.abc import Callable, Iterator, Mapping
from types import FrameType
from typing import Any

_STEPS = ("summary", "configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")


# 1. A strategy's `start` and its server step are written against `self`, and take no collaborator. To come between
#    them, they are run on a twin: an object of a throwaway subclass, which shares the strategy's attributes.


def redirect_steps(wrapper: object, strategy: object, name: str) -> Any:
    """The strategy's method, such as `start`, with its calls to the steps of a round going to the wrapper."""
    return on_twin(strategy, name, {step: getattr(wrapper, step) for step in _STEPS})


def on_twin(strategy: object, name: str, replaced: Mapping[str, object], beneath: type | None = None) -> Any:
    """The strategy's method, seeing the `replaced` attributes, and reaching the class `beneath` through `super()`."""
    kind = type(strategy)

    def as_super(self: object, *arguments: Any, **keywords: Any) -> Any:
        """For `super(type(self), self)`, which would otherwise find the caller again."""
        return getattr(super(kind, self), name)(*arguments, **keywords)

    bases = (kind,) if beneath is None else (beneath,) if issubclass(beneath, kind) else (kind, beneath)
    members = {
        "__module__": kind.__module__,
        "__qualname__": kind.__qualname__,
        "__reduce_ex__": lambda *_: (copy.copy, (strategy,)),
        "__del__": lambda _: None,
        "_twin_of": kind,
        name: inspect.getattr_static(bases[0], name),
    } | {key: property(lambda _, value=value: value) for key, value in replaced.items()}  # type: ignore[misc]
    subclass: Any = _Twin(kind.__name__, (type("AsSuper", (), {name: as_super}), *bases), members)
    twin = object.__new__(subclass)
    object.__setattr__(twin, "__dict__", vars(strategy))
    return getattr(twin, name)


class _Twin(ABCMeta):
    """Twins are copied and pickled as their strategies, and so are their classes."""

    _twin_of: type


copyreg.pickle(_Twin, lambda kind: (copy.copy, (kind._twin_of,)))


# 2. Flower gives the global model to `configure_train` alone, and teaches users to override that without `super()`.
#    So our subclasses have their overrides watched.


def watch_override(kind: type, name: str, watcher: Callable[[Any, Callable[[], Any], list[Any]], Any]) -> None:
    """`watcher` is given the strategy, the call to make, and its arguments."""
    method = getattr(kind, name)
    if isinstance(kind, _Twin) or not inspect.isfunction(method) or method.__module__.startswith("robustagg.flower"):
        return

    @functools.wraps(method)
    def watched(self: object, *arguments: Any, **keywords: Any) -> Any:
        return watcher(self, lambda: method(self, *arguments, **keywords), [*arguments, *keywords.values()])

    setattr(kind, name, watched)


# 3. A strategy is told neither what wraps it nor which round is the last. Both are read from its callers, for the log.


def privacy_wrapper() -> str | None:
    """The name of Flower's differential privacy wrapper, if the strategy is called through one."""
    for frame in _callers("configure_train", "configure_fit", "aggregate_train", "aggregate_fit"):
        for kind in type(frame.f_locals.get("self")).__mro__:
            if kind.__module__.startswith("flwr.") and kind.__name__.startswith(("DifferentialPrivacy", "DPFedAvg")):
                return kind.__name__
    return None


def last_round_number() -> int | None:
    """From the legacy server's loop or workflow, or from a `start` that is not ours."""
    for frame in _callers("start", "fit", "__call__"):
        if isinstance(rounds := frame.f_locals.get("num_rounds"), int):
            return rounds
    return None


def _callers(*names: str) -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name in names:
            yield frame
