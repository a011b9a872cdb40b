"""Vote on the keys, shapes and dtypes of a round's updates.

There are two votes. `majority_specs` finds the keys and shapes that every update must have, and `check_fit` checks one
update against them. Among the updates that fit, `vote_layout` then finds the containers, dtypes and constants of the
result. No client's word is taken alone, since any client may be the faulty one.
"""

import pickle
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import torch

from robustagg.errors import TooFewUpdates, UnusableUpdate, quote
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.containers import SINGLE_ARRAY, Key, Layout, entry_reason

T = TypeVar("T", bound=Hashable)

TensorSpecs = Mapping[Key, TensorSpec | None]
"""Each entry's spec, or None if it holds no array."""


def majority_specs(layouts: Sequence[Layout]) -> TensorSpecs:
    """Find the commonest set of keys, and the commonest shape for each key.

    Args:
        layouts: One for each client, and at least one.

    Returns:
        A spec for each key, or None where most of the updates with these keys hold no array.
    """
    if _have_equal_specs(layouts):
        return layouts[0].specs
    keys = _commonest(frozenset(layout.specs) for layout in layouts)
    voters = [layout for layout in layouts if layout.specs.keys() == keys]
    return {key: _vote_shape(key, voters) for key in voters[0].specs}


def check_fit(given: Layout, expected: TensorSpecs) -> None:
    """Check that an update has the expected keys and shapes.

    Its dtypes and the order of its keys may differ, and it may hold None in place of an array.

    Raises:
        UnusableUpdate: With the first difference.
    """
    if given.specs == expected:
        return
    _check_keys(set(given.specs), set(expected))
    for key, spec in given.specs.items():
        expected_spec = expected[key]
        if expected_spec is None:
            continue
        if spec is None:
            fault = _describe_constant(given.constants.get(key))
        else:
            fault = _describe_mismatch(spec, expected_spec)
        if fault:
            raise UnusableUpdate(entry_reason(key, fault))


def vote_layout(layouts: Sequence[Layout], origin: Layout | None) -> Layout:
    """Choose the layout of the result: the commonest containers, order of keys, dtypes and constants.

    Args:
        layouts: Those of the updates that passed `check_fit`, and at least one.
        origin: The layout of the model that the clients started from, if it is known. It breaks ties.

    Returns:
        The layout to `pack` the result with.

    Raises:
        TooFewUpdates: If a constant has no majority, and there is no origin to take it from.
    """
    origin_trees = [] if origin is None else [origin.tree]
    tree, _ = _commonest_unhashable([layout.tree for layout in layouts], preferred=origin_trees)
    # The order of the keys must go with the tree.
    winner = next(layout for layout in layouts if _are_equal(layout.tree, tree))

    if _have_equal_specs(layouts):
        specs = dict(winner.specs)
    else:
        specs = {key: _vote_spec(key, layouts, origin) for key in winner.specs}

    # Integers in a container are counters or indices. A single array of them is a point, whose median has fractions.
    bare_spec = specs.get(SINGLE_ARRAY)
    if bare_spec is not None and not bare_spec.dtype.is_floating_point:
        specs[SINGLE_ARRAY] = _as_float(bare_spec)

    constants = {key: _vote_constant(key, layouts, origin) for key, spec in specs.items() if spec is None}
    return Layout(tree, specs, constants)


def _check_keys(given: set[Key], expected: set[Key]) -> None:
    if given == expected:
        return
    if {SINGLE_ARRAY} in (given, expected):
        if SINGLE_ARRAY in given:
            raise UnusableUpdate("is a single array, unlike the expected update")
        raise UnusableUpdate("is not a single array, unlike the expected update")
    missing = expected - given
    extra = given - expected
    faults = []
    if missing:
        faults.append(f"lacks {len(missing)} key(s) ({_quote_first(missing)})")
    if extra:
        faults.append(f"has {len(extra)} extra key(s) ({_quote_first(extra)})")
    raise UnusableUpdate(" and ".join(faults))


def _quote_first(keys: set[Key]) -> str:
    first = quote(min(keys, key=str))
    if len(keys) > 1:
        return f"{first}, ..."
    return first


def _describe_constant(constant: object) -> str | None:
    """Say what is wrong with this value in place of an array. Nothing is wrong with None: it counts as zeros."""
    if constant is None:
        return None
    dtype = getattr(constant, "dtype", None)
    if dtype is None:
        return f"is a {type(constant).__name__}, where numbers are expected"
    return f"has dtype {quote(str(dtype))}, where numbers are expected"


def _describe_mismatch(spec: TensorSpec, expected: TensorSpec) -> str | None:
    """Say why an array cannot be aggregated with the expected one, or return None if it can."""
    if spec.is_complex != expected.is_complex:
        kind = "complex" if spec.is_complex else "real"
        return f"has a {kind} dtype, unlike the expected one"
    if spec.shape != expected.shape:
        return f"has shape {quote(_original_shape(spec))} where {_original_shape(expected)} is expected"
    if spec.labels and expected.labels and spec.labels != expected.labels:
        return "has other row or column labels than expected, or another order; reindex it"
    if spec.placement and expected.placement and spec.placement != expected.placement:
        return "is spread over the ranks in another way than expected; redistribute it"
    return None


def _original_shape(spec: TensorSpec) -> tuple[int, ...]:
    return spec.shape[:-1] if spec.is_complex else spec.shape


def _have_equal_specs(layouts: Sequence[Layout]) -> bool:
    return all(layout.specs == layouts[0].specs for layout in layouts)


def _specs_for(key: Key, layouts: Sequence[Layout]) -> list[TensorSpec]:
    """Return this entry's spec in each of the layouts that hold an array there."""
    specs = [layout.specs[key] for layout in layouts]
    return [spec for spec in specs if spec is not None]


def _vote_shape(key: Key, layouts: Sequence[Layout]) -> TensorSpec | None:
    specs = _specs_for(key, layouts)
    if 2 * len(specs) < len(layouts):
        return None
    outline = _commonest(spec.shape_key for spec in specs)
    specs = [spec for spec in specs if spec.shape_key == outline]
    # The labels get a vote of their own, so that a split over dtypes cannot let a minority's labels win.
    all_labels = [spec.labels for spec in specs if spec.labels]
    labels = _commonest(all_labels) if all_labels else None
    return _commonest(specs)._replace(labels=labels)


def _vote_spec(key: Key, layouts: Sequence[Layout], origin: Layout | None) -> TensorSpec | None:
    """Choose the dtype, device and library of one entry of the result."""
    specs = _specs_for(key, layouts)
    origin_spec = None if origin is None else origin.specs[key]
    if not specs:
        return None
    if 2 * len(specs) < len(layouts):
        return origin_spec  # A minority must not choose the shape.

    # Where the others are split, a minority must not choose a dtype that is narrower than most.
    widths = sorted(map(_dtype_width, specs))
    median_width = widths[(len(widths) - 1) // 2]
    specs = [spec for spec in specs if _dtype_width(spec) >= median_width]

    # A tie goes to the origin, or else to the widest float, so that it loses no digits whatever the clients' order.
    preferred = sorted(set(specs), key=_widest_float_first)
    if origin_spec is not None:
        preferred.insert(0, origin_spec)
    dtype = _commonest((spec.dtype for spec in specs), [spec.dtype for spec in preferred])
    # Voting among the specs that have this dtype rules out pairs that cannot exist, such as bfloat16 in NumPy.
    return _commonest((spec for spec in specs if spec.dtype == dtype), preferred)


def _dtype_width(spec: TensorSpec) -> tuple[bool, bool, bool, int]:
    """Return a sort key that orders bool, then integers, then floats, each from the narrowest to the widest."""
    return spec.dtype.is_floating_point, spec.dtype != torch.bool, spec.narrow is None, spec.dtype.itemsize


def _widest_float_first(spec: TensorSpec) -> tuple[bool, int, str]:
    return not spec.dtype.is_floating_point, -spec.dtype.itemsize, str(spec)


def _as_float(spec: TensorSpec) -> TensorSpec:
    dtype = torch.get_default_dtype() if spec.library == "torch" else torch.float64
    return spec._replace(dtype=dtype, narrow=None)


def _vote_constant(key: Key, layouts: Sequence[Layout], origin: Layout | None) -> object:
    value, votes = _commonest_unhashable([layout.constants.get(key) for layout in layouts])
    if 2 * votes > len(layouts):
        return value
    if origin is not None and key in origin.specs:
        return origin.constants.get(key)
    raise TooFewUpdates(
        f"updates must mostly agree on the entry {quote(key)}, which holds no numbers, but its commonest value has "
        f"{votes} of {len(layouts)}. Remove that entry, or pass origin to give its value."
    )


def _commonest(votes: Iterable[T], preferred: Sequence[T] = ()) -> T:
    """Return the value with the most votes. A tie goes to the earliest in `preferred`, or else in `votes`."""
    counts = Counter(votes)
    highest_count = max(counts.values())
    return next(choice for choice in (*preferred, *counts) if counts[choice] == highest_count)


def _commonest_unhashable(votes: Sequence[Any], preferred: Sequence[Any] = ()) -> tuple[Any, int]:
    """Do as `_commonest` for values that may have no hash, and return the winner's number of votes too."""
    choices = list(preferred)
    counts = [0] * len(choices)
    for vote in votes:
        for position, choice in enumerate(choices):
            if _are_equal(choice, vote):
                counts[position] += 1
                break
        else:
            choices.append(vote)
            counts.append(1)
    highest_count = max(counts)
    return choices[counts.index(highest_count)], highest_count


def _are_equal(first: object, second: object) -> bool:
    """Compare any two values. Those whose `==` is missing or gives no bool, such as arrays, go by their pickles."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    try:
        if type(first).__eq__ is not object.__eq__:
            equal = first == second
            if isinstance(equal, bool):
                return equal
        return pickle.dumps(first) == pickle.dumps(second)
    except Exception:  # Users' objects may raise anything.
        return False
