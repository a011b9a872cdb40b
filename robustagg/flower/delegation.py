"""Run a wrapped strategy's own `start`, with its rounds going through the wrapper."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from flwr.serverapp.strategy import Result, Strategy

_STEPS = ("summary", "configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")
_ABSENT = object()


def start_through(wrapper: Strategy, inner: Strategy, *arguments: Any, **keywords: Any) -> Result:
    """The inner strategy's calls to its own steps reach the wrapper, whose calls reach the real ones."""
    before = {name: vars(inner).get(name, _ABSENT) for name in _STEPS}

    def step(name: str, *arguments: Any, **keywords: Any) -> Any:
        with attributes(inner, before):
            return getattr(wrapper, name)(*arguments, **keywords)

    with attributes(inner, {name: partial(step, name) for name in _STEPS}):
        return inner.start(*arguments, **keywords)


@contextmanager
def attributes(target: object, values: Mapping[str, object]) -> Iterator[None]:
    """Set instance attributes for a while."""
    before = {name: vars(target).get(name, _ABSENT) for name in values}
    _assign(target, values)
    try:
        yield
    finally:
        _assign(target, before)


def _assign(target: object, values: Mapping[str, object]) -> None:
    for name, value in values.items():
        if value is _ABSENT:
            vars(target).pop(name, None)
        else:
            vars(target)[name] = value
