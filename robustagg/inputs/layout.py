"""Vote on the keys, shapes and dtypes that a round's updates are held to, and that its result takes."""

import pickle
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import torch

from robustagg.errors import TooFewUpdates, UnusableUpdate, quote
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.containers import BARE, Key, Layout, name_entry

T = TypeVar("T", bound=Hashable)
TensorSpecs = Mapping[Key, TensorSpec | None]


def majority_slots(layouts: Sequence[Layout]) -> TensorSpecs:
    """The keys that most updates have, each with its commonest shape, or None if most have no array there."""
    if _all_alike(layouts):
        return layouts[0].specs
    keys = _commonest(frozenset(layout.specs) for layout in layouts)
    voters = [layout.specs for layout in layouts if layout.specs.keys() == keys]
    return {
        key: _commonest_outline([spec for specs in voters if (spec := specs[key])], len(voters)) for key in voters[0]
    }


def check_fit(given: Layout, expected: TensorSpecs) -> None:
    if given.specs == expected:
        return
    _check_keys(set(given.specs), set(expected))
    for key, spec in given.specs.items():
        if (wanted := expected[key]) and (fault := _misfit(spec, given.constants.get(key), wanted)):
            raise UnusableUpdate(name_entry(key, fault))


def vote_layout(layouts: Sequence[Layout], origin: Layout | None) -> Layout:
    """What most of these layouts, which agree on keys and shapes, look like. The origin breaks ties."""
    first = [origin] if origin else []
    tree, _ = _commonest_equal([layout.tree for layout in layouts], [layout.tree for layout in first])
    keys = next(layout.specs for layout in layouts if _equal(layout.tree, tree))
    specs = dict(keys) if _all_alike(layouts) else {key: _vote_slot(key, layouts, first) for key in keys}
    if (bare := specs.get(BARE)) and not bare.dtype.is_floating_point:
        dtype = torch.get_default_dtype() if bare.library == "torch" else torch.float64
        specs[BARE] = bare._replace(dtype=dtype, narrow=None)
    return Layout(tree, specs, {key: _vote_constant(key, layouts, origin) for key, spec in specs.items() if not spec})


def _all_alike(layouts: Sequence[Layout]) -> bool:
    return all(layout.specs == layouts[0].specs for layout in layouts)


def _commonest_outline(given: list[TensorSpec], voters: int) -> TensorSpec | None:
    if 2 * len(given) < voters:
        return None
    outline = _commonest(spec.outline for spec in given)
    alike = [spec for spec in given if spec.outline == outline]
    labelled = [spec.labels for spec in alike if spec.labels]
    return _commonest(alike)._replace(labels=_commonest(labelled) if labelled else None)


def _check_keys(given: set[Key], expected: set[Key]) -> None:
    if given == expected:
        return
    if {BARE} in (given, expected):
        raise UnusableUpdate(f"is {'' if BARE in given else 'not '}a single array, unlike the expected update")
    faults = [
        f"{verb} {len(keys)} {kind} ({quote(min(keys, key=str))}{', ...' * (len(keys) > 1)})"
        for verb, kind, keys in (("lacks", "key(s)", expected - given), ("has", "extra key(s)", given - expected))
        if keys
    ]
    raise UnusableUpdate(" and ".join(faults))


def _misfit(spec: TensorSpec | None, constant: object, wanted: TensorSpec) -> str | None:
    if spec is None:
        dtype = getattr(constant, "dtype", None)
        found = f"is a {type(constant).__name__}" if dtype is None else f"has dtype {quote(str(dtype))}"
        return None if constant is None else f"{found}, where numbers are expected"
    if spec.is_complex != wanted.is_complex:
        return f"has a {'complex' if spec.is_complex else 'real'} dtype, unlike the expected one"
    if spec.shape != wanted.shape:
        shape, expected = (each.shape[: len(each.shape) - each.is_complex] for each in (spec, wanted))
        return f"has shape {quote(shape)} where {expected} is expected"
    if spec.labels and wanted.labels and spec.labels != wanted.labels:
        return "has other row or column labels than expected, or another order; reindex it"
    if spec.placement and wanted.placement and spec.placement != wanted.placement:
        return "is spread over the ranks in another way than expected; redistribute it"
    return None


def _vote_slot(key: Key, layouts: Sequence[Layout], first: Sequence[Layout]) -> TensorSpec | None:
    given, preferred = ([spec for layout in each if (spec := layout.specs[key])] for each in (layouts, first))
    if 2 * len(given) < len(layouts):
        # A minority must not choose the shape.
        return preferred[0] if given and preferred else None
    # Where the others are split, a minority must not choose a dtype that is narrower than most.
    narrowest = sorted(map(_width, given))[(len(given) - 1) // 2]
    given = [spec for spec in given if _width(spec) >= narrowest]
    # Failing the origin's, the widest float, so that a tie loses no digits whatever the order.
    preferred += sorted(set(given), key=lambda s: (not s.dtype.is_floating_point, -s.dtype.itemsize, str(s)))
    dtype = _commonest((spec.dtype for spec in given), [spec.dtype for spec in preferred])
    # Voting among that dtype's own slots rules out pairs that cannot exist, such as bfloat16 in NumPy.
    return _commonest((spec for spec in given if spec.dtype == dtype), preferred)


def _width(spec: TensorSpec) -> tuple[bool, bool, bool, int]:
    return spec.dtype.is_floating_point, spec.dtype != torch.bool, spec.narrow is None, spec.dtype.itemsize


def _vote_constant(key: Key, layouts: Sequence[Layout], origin: Layout | None) -> object:
    value, votes = _commonest_equal([layout.constants.get(key) for layout in layouts], [])
    if 2 * votes > len(layouts):
        return value
    if origin and key in origin.specs:
        return origin.constants.get(key)
    raise TooFewUpdates(
        f"updates must mostly agree on the entry {quote(key)}, which holds no numbers, but its commonest value has "
        f"{votes} of {len(layouts)}. Remove that entry, or pass origin to give its value."
    )


def _commonest(votes: Iterable[T], preferred: Sequence[T] = ()) -> T:
    counts = Counter(votes)
    most = max(counts.values())
    return next(choice for choice in (*preferred, *counts) if counts[choice] == most)


def _commonest_equal(votes: Sequence[Any], preferred: Sequence[Any]) -> tuple[Any, int]:
    """The same for values that have no hash, with the count."""
    choices, counts = list(preferred), [0] * len(preferred)
    for vote in votes:
        place = next((place for place, choice in enumerate(choices) if _equal(choice, vote)), len(choices))
        if place == len(choices):
            choices.append(vote)
            counts.append(0)
        counts[place] += 1
    return choices[counts.index(max(counts))], max(counts)


def _equal(one: object, other: object) -> bool:
    """Arrays and objects without `==` are compared by their pickles."""
    try:
        if one is other or type(one) is not type(other):
            return one is other
        if type(one).__eq__ is not object.__eq__ and isinstance(equal := one == other, bool):
            return equal
        return pickle.dumps(one) == pickle.dumps(other)
    except Exception:  # Users' objects may raise anything.
        return False
