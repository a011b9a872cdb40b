"""The options as plain values: for pickles, and as JSON for NVFlare, which rebuilds a job in another process."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pkgutil import resolve_name
from typing import Any

import torch

from robustagg.defences.clipping import AdaptiveClipping
from robustagg.defences.filtering import SpectralFiltering
from robustagg.defences.mixing import Bucketing, NearestNeighborMixing
from robustagg.errors import quote
from robustagg.options import ServerOptions
from robustagg.reputation import Reputation, state_of
from robustagg.solver.graphs import max_degree, metropolis_hastings, random_connected_graph

_STEPS: dict[str, Any] = {
    step.__name__: step for step in (AdaptiveClipping, SpectralFiltering, NearestNeighborMixing, Bucketing)
}
_GRAPH_FUNCTIONS: dict[str, Any] = {
    function.__name__: function for function in (max_degree, metropolis_hastings, random_connected_graph)
}


def options_to_state(options: ServerOptions) -> dict[str, Any]:
    """Return the options for a pickle, with our own steps and functions replaced by their public names.

    The user's objects stay as they are. So does the reputation, since the user may pickle another reference to it.
    """
    state = {name: getattr(options, name) for name in options.defaults()}
    state["pre"] = [_step_to_state(step) for step in options.pre]
    for name in ("graph", "mixing"):
        if any(state[name] is function for function in _GRAPH_FUNCTIONS.values()):
            state[name] = state[name].__name__
    if options.audit is not None:
        state["audit"] = str(options.audit)
    return state


def options_from_state(state: Mapping[str, Any]) -> ServerOptions:
    """Undo `options_to_state`. An option that an older pickle lacks takes its default."""
    keywords = dict(state)
    keywords["pre"] = [_step_from_state(step) for step in state["pre"]]
    for name in ("graph", "mixing"):
        if isinstance(state[name], str):
            keywords[name] = _GRAPH_FUNCTIONS[state[name]]
    return ServerOptions.from_keywords(keywords)


def _step_to_state(step: Any) -> Any:
    if type(step) not in _STEPS.values():
        return step
    arguments = {field.name: getattr(step, field.name) for field in dataclasses.fields(step)}
    return type(step).__name__, arguments


def _step_from_state(state: Any) -> Any:
    if not isinstance(state, tuple):
        return state
    name, arguments = state
    return _STEPS[name](**arguments)


def option_to_json(name: str, value: Any) -> Any:
    """Return one option in a form that JSON can hold. It may be given as for a strategy, or in that form already."""
    if isinstance(value, Reputation):
        return _reputation_to_json(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)  # As it was given: only the server knows its own folders.
    if name == "pre" and value:
        steps = value if isinstance(value, list | tuple) else [value]
        return [_step_to_json(step) for step in steps]
    if callable(value):
        return _function_to_json(name, value)
    return _with_plain_values(value)


def _with_plain_values(value: Any) -> Any:
    """Return a value with NumPy's and torch's numbers as Python's, and every collection as a dictionary or a list."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {_with_plain_values(key): _with_plain_values(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [_with_plain_values(item) for item in value]
    return value


def option_from_json(name: str, value: Any) -> Any:
    """Undo `option_to_json`."""
    if name == "reputation":
        return _reputation_from_json(value)
    if name == "pre" and value:
        return [_step_from_json(*step) for step in value]
    if name in ("reference", "groups") and isinstance(value, str) and value != "entries":
        try:
            return resolve_name(value)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f'{name} must be a "module:function" that can be imported: {quote(error, 200)}') from None
    return value


def _reputation_to_json(reputation: Reputation) -> bool | str:
    state = state_of(reputation)
    if state.statistics.rounds or state.overrides.by_client:
        raise ValueError(
            "reputation must be a new one, since a job cannot carry its memory. To resume one, or to ban or "
            "vouch, give audit a folder and use robustagg audit."
        )
    return "strict" if state.strict else True


def _reputation_from_json(value: object) -> Reputation | None:
    if value not in (None, False, True, "strict"):
        raise ValueError(f'reputation must be True, False or "strict", got {quote(value)}')
    if not value:
        return None
    return Reputation(strict=value == "strict")


def _step_to_json(step: Any) -> list[Any]:
    """Return a step's name and its one argument. Bucketing's are followed by its generator's seed."""
    if isinstance(step, list) and len(step) in (2, 3) and step[0] in _STEPS:
        return _with_plain_values(step)
    if type(step) not in _STEPS.values():
        raise TypeError(f"pre must hold robustagg's own steps, such as AdaptiveClipping(f), got {quote(step)}")
    if isinstance(step, Bucketing):
        return ["Bucketing", int(step.size), step.generator.initial_seed()]
    return [type(step).__name__, int(step.f)]


def _step_from_json(name: str, argument: int, seed: int | None = None) -> Any:
    if seed is None:
        return _STEPS[name](argument)
    return _STEPS[name](argument, torch.Generator().manual_seed(seed))


def _function_to_json(name: str, function: Any) -> str:
    module = getattr(function, "__module__", "__main__")
    qualified_name = getattr(function, "__qualname__", "<unnamed>")
    path = f"{module}:{qualified_name}"
    # Lambdas and nested functions have angle brackets in their names, and bound methods have a `__self__`.
    if module == "__main__" or "<" in path or hasattr(function, "__self__"):
        raise ValueError(f"{name} must be a function at the top of a module that the server can import, got {path}")
    return path
