"""Entries that take the coordinate-wise median, because a bound on the total error cannot keep a variance positive."""

from collections.abc import Collection, Iterator, Mapping

from robustagg.errors import quote
from robustagg.inputs.containers import Key
from robustagg.inputs.layout import TensorSpecs
from robustagg.passes import Source, value_range

Chosen = Collection[str | int] | None
_STATISTICS = {"running_mean", "running_var", "moving_mean", "moving_variance", "q_scale"}
_STATISTICS |= {"exp_avg_sq", "max_exp_avg_sq", "exp_inf", "square_avg", "acc_delta"}  # torch's optimisers
_COUNTERS = {"num_batches_tracked", "step", "iteration", "iterations", "n_averaged"}


def statistic_keys(
    specs: TensorSpecs,
    chosen: Chosen,
    sources: Mapping[Key, Source],
    counters: Collection[Key] = (),
    weights: Collection[Key] = (),
) -> frozenset[Key]:
    """Bools, counters, integers that are no `weights`, and the chosen entries or else what look like running means."""
    keys = list(specs)
    whole = {
        key
        for key, spec in specs.items()
        if spec
        and key not in weights
        and (not spec.dtype.is_floating_point or key in counters or (spec.size == 1 and is_counter_name(key)))
    }
    if chosen is not None:
        found = [key for choice in chosen for key in find_entries(choice, keys, required=True)]
    elif all(str(key) == str(position) for position, key in enumerate(keys)):
        found = [keys[position + before] for position in _variances(specs, whole, sources) for before in (-1, 0)]
    else:
        found = [key for key in keys if _last_name(key) in _STATISTICS or _is_nested_statistic(key)]
    return frozenset(whole.union(found))


def is_counter_name(key: Key) -> bool:
    return _last_name(key) in _COUNTERS


def find_entries(choice: str | int, keys: list[Key], required: bool) -> list[Key]:
    if isinstance(choice, str):
        matches = [choice] if choice in keys else [key for key in keys if _last_name(key) == choice]
    else:
        matches = [keys[choice]] if -len(keys) <= choice < len(keys) else []
    if required and not matches:
        raise ValueError(
            f"coordinatewise must hold keys or positions of the {len(keys)} entries {quote(keys, 200)}, got {choice!r}"
        )
    return list(matches)


def _last_name(key: Key) -> str:
    """`running_var` from torch's `bn1.running_var`, and `moving_mean` from Keras's `bn/moving_mean:0`."""
    name = key[-1] if isinstance(key, tuple) and key else key
    return str(name).replace("/", ".").rpartition(".")[2].partition(":")[0]


def _is_nested_statistic(key: Key) -> bool:
    """Flax's statistics, optax's and Adagrad's sums of squares, and an optimiser's settings."""
    if not isinstance(key, tuple) or not key:
        return False
    return "batch_stats" in key or "param_groups" in key or "nu" in key or ("state" in key and key[-1] == "sum")


def _variances(specs: TensorSpecs, whole: Collection[Key], sources: Mapping[Key, Source]) -> Iterator[int]:
    """In a list without names, BatchNorm's variance follows its mean, a vector of the same length.

    In torch a counter comes next. In Keras the two end a run of such vectors after a kernel, and the variance is known
    by its sign.
    """
    keys, shapes = list(specs), [spec.shape if spec else () for spec in specs.values()]
    run, after_kernel = 0, False
    for position, shape in enumerate(shapes):
        run = (run + 1 if shape == shapes[position - 1] else 1) if len(shape) == 1 else 0
        following = shapes[position + 1] if position + 1 < len(keys) else None
        before_counter = run >= 2 and following in ((), (1,)) and following != shape and keys[position + 1] in whole
        ends_layer = run >= 3 and after_kernel and following != shape
        if before_counter or (ends_layer and _mostly_positive(sources[keys[position]])):
            yield position
        after_kernel = after_kernel or len(shape) > 1


def _mostly_positive(source: Source) -> bool:
    ranges = [value_range(tensor) for tensor in source if tensor is not None and tensor.numel()]
    return 2 * sum(least >= 0 and most > 0 for least, most in ranges) > len(ranges)
