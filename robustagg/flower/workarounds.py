"""Three things that Flower offers no plain way to do. None of them changes a class of Flower's, or a user's object.

1. Twins. A strategy's `start` and its server step call methods on `self`, and take no collaborator. To come between
   them, they are run on a *twin*: an object of a throwaway subclass, which shares the strategy's attributes.
2. Watched overrides. Flower gives the global model only to `configure_train`, and teaches users to override that
   without `super()`. So such overrides are wrapped.
3. The call stack. A strategy is told neither what wraps it nor which round is the last. Both are read from its callers,
   and only the log depends on them.
"""

import copy
import copyreg
import functools
import inspect
from abc import ABCMeta
from collections.abc import Callable, Iterator, Mapping
from types import FrameType
from typing import Any

_ROUND_METHODS = ("summary", "configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")


def redirect_steps(wrapper: object, strategy: object, name: str) -> Any:
    """Return the strategy's method `name`, such as `start`, with its calls to a round's methods sent to `wrapper`."""
    return on_twin(strategy, name, {method: getattr(wrapper, method) for method in _ROUND_METHODS})


def on_twin(strategy: object, name: str, replaced: Mapping[str, object], beneath: type | None = None) -> Any:
    """Return the strategy's method `name`, bound to a twin of the strategy.

    Args:
        strategy: The strategy. Whatever the method sets on the twin is set on the strategy.
        name: The method's name.
        replaced: Attributes that the twin has in place of the strategy's own.
        beneath: A subclass of one of the strategy's bases. `super()` reaches it just before that base.
    """
    strategy_class = type(strategy)
    if beneath is None:
        bases: tuple[type, ...] = (strategy_class,)
    elif issubclass(beneath, strategy_class):
        bases = (beneath,)
    else:
        bases = (strategy_class, beneath)

    def skip_strategy_class(self: object, *arguments: Any, **keywords: Any) -> Any:
        return getattr(super(strategy_class, self), name)(*arguments, **keywords)

    # A method that calls `super(type(self), self)` on the twin reaches this class, and not itself again for ever.
    first_base = type("SkipStrategyClass", (), {name: skip_strategy_class})
    members = {
        "__module__": strategy_class.__module__,
        "__qualname__": strategy_class.__qualname__,
        "__reduce_ex__": lambda twin, protocol: (copy.copy, (strategy,)),  # It is copied and pickled as the strategy.
        "__del__": lambda twin: None,  # The strategy's clean-up must not run when the twin goes.
        "_twin_of": strategy_class,
    }
    for attribute, value in replaced.items():
        members[attribute] = _constant_property(value)

    twin_class: Any = _TwinClass(strategy_class.__name__, (first_base, *bases), members)
    # Only the merged order shows whether an inherited method comes before `beneath` or after it.
    owner = next(cls for cls in twin_class.__mro__ if cls is not first_base and name in vars(cls))
    setattr(twin_class, name, vars(owner)[name])
    twin = object.__new__(twin_class)
    object.__setattr__(twin, "__dict__", vars(strategy))
    return getattr(twin, name)


def _constant_property(value: object) -> property:
    """Return a property, which unlike a plain class attribute hides an instance's attribute of the same name."""
    return property(lambda twin: value)


class _TwinClass(ABCMeta):
    """The type of the twins' classes. Each is pickled as the class that it stands for."""

    _twin_of: type


copyreg.pickle(_TwinClass, lambda twin_class: (copy.copy, (twin_class._twin_of,)))


def watch_override(cls: type, name: str, watcher: Callable[[Any, Callable[[], Any], list[Any]], Any]) -> None:
    """If the method `name` of a new subclass is a user's own, make its calls pass through `watcher`.

    `watcher` is given the strategy, a function that makes the call, and the call's arguments.
    """
    method = getattr(cls, name)
    if isinstance(cls, _TwinClass) or not inspect.isfunction(method):
        return
    if method.__module__.startswith("robustagg.flower"):
        return

    @functools.wraps(method)
    def watched(self: object, *arguments: Any, **keywords: Any) -> Any:
        call = functools.partial(method, self, *arguments, **keywords)
        return watcher(self, call, [*arguments, *keywords.values()])

    setattr(cls, name, watched)


def privacy_wrapper() -> str | None:
    """Return the name of Flower's differential privacy wrapper, if a round is being configured through one."""
    for frame in _calling_frames("configure_train", "configure_fit"):
        for cls in type(frame.f_locals.get("self")).__mro__:
            if cls.__module__.startswith("flwr.") and cls.__name__.startswith(("DifferentialPrivacy", "DPFedAvg")):
                return cls.__name__
    return None


def last_round_number() -> int | None:
    """Return `num_rounds` from the legacy server's loop or workflow, or from a `start` that is not ours."""
    for frame in _calling_frames("start", "fit", "__call__"):
        num_rounds = frame.f_locals.get("num_rounds")
        if isinstance(num_rounds, int):
            return num_rounds
    return None


def _calling_frames(*function_names: str) -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in function_names:
            yield frame
        frame = frame.f_back
