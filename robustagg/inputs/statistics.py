"""Find the statistics: the entries that take the coordinate-wise median, and stay out of the distances.

The geometric median bounds the total error, and not each coordinate's. So a single client could push a variance below
zero, or make a counter fractional. The coordinate-wise median keeps each value within the honest clients' range.
"""

import math
import re
from collections.abc import Collection, Mapping
from itertools import groupby, pairwise

import torch

from robustagg.errors import quote
from robustagg.inputs.containers import Key
from robustagg.inputs.layout import TensorSpecs
from robustagg.passes import Source, value_range

Coordinatewise = Collection[str | int] | None
"""The caller's `coordinatewise` option: keys, last names or positions of entries, or None for the defaults."""

_BATCH_NORM_NAMES = {"running_mean", "running_var", "moving_mean", "moving_variance"}
_OPTIMISER_NAMES = {"exp_avg_sq", "max_exp_avg_sq", "exp_inf", "square_avg", "acc_delta"}
_STATISTIC_NAMES = _BATCH_NORM_NAMES | _OPTIMISER_NAMES | {"q_scale"}
_COUNTER_NAMES = {"num_batches_tracked", "step", "iteration", "iterations", "n_averaged"}
_PARAMETER_ENDINGS = ("weight", "bias", "kernel", "kernel:0", "bias:0")
_RECURRENT_PARAMETER = re.compile(r"(weight|bias)_(ih|hh|hr)(_l\d+)?(_reverse)?")
"""The last name of a parameter of torch's RNN, GRU or LSTM."""
_BATCH_NORM_VECTORS = 4
"""Its scale, shift, mean and variance."""


def statistic_keys(
    specs: TensorSpecs,
    chosen: Coordinatewise,
    sources: Mapping[Key, Source],
    counters: Collection[Key] = (),
    weights: Collection[Key] = (),
) -> frozenset[Key]:
    """Return the keys of a round's statistics.

    Bools, integers and counters are always among them. So are the `chosen` entries or, by default, those that look like
    the running statistics of BatchNorm or of an optimiser.

    Args:
        specs: The specs of the result.
        chosen: The caller's choice of entries, or None.
        sources: Every client's tensor for each entry. They are read only if the entries have no names.
        counters: Float entries that are known to be counters, whatever their names.
        weights: Integer entries that are parameters after all, as in a quantised model.

    Raises:
        ValueError: If something in `chosen` matches no entry.
    """
    keys = list(specs)
    integer_keys = _integer_keys(specs, counters, weights)
    statistics = set(integer_keys)
    if chosen is not None:
        for choice in chosen:
            statistics.update(find_entries(choice, keys, required=True))
    elif _are_positions(keys):
        statistics.update(_unnamed_batch_norm_keys(specs, integer_keys, sources))
    else:
        statistics.update(key for key in keys if _has_statistic_name(key))
    return frozenset(statistics)


def integer_parameters(specs: TensorSpecs) -> set[Key]:
    """Return the integer arrays if they hold most of the model's numbers, as in a quantised model.

    Otherwise they count or index something, and none is returned.
    """
    sizes = {}
    integer_keys = set()
    for key, spec in specs.items():
        if spec:
            sizes[key] = spec.size
            if sizes[key] > 1 and not spec.dtype.is_floating_point and spec.dtype != torch.bool:
                integer_keys.add(key)
    if 2 * sum(sizes[key] for key in integer_keys) > sum(sizes.values()):
        return integer_keys
    return set()


def is_counter_name(key: Key) -> bool:
    """Return whether a key ends in a usual name for a count of steps, such as `num_batches_tracked`."""
    return _last_name(key) in _COUNTER_NAMES


def has_parameter_name(key: Key) -> bool:
    """Return whether a key ends as torch, Keras or Flax name a layer's trained values."""
    if isinstance(key, tuple) and key:
        key = key[-1]
    if not isinstance(key, str):
        return False
    return key.endswith(_PARAMETER_ENDINGS) or bool(_RECURRENT_PARAMETER.fullmatch(_last_name(key)))


def bias_keys(shapes: Mapping[Key, tuple[int, ...]]) -> set[Key]:
    """Return the vectors that are as long as one end of their layer's matrix, given the parameters' shapes in order."""

    def fits(matrix: Key, vector: Key) -> bool:
        return math.prod(shapes[vector]) in (shapes[matrix][0], shapes[matrix][-1])

    matrices = [key for key, shape in shapes.items() if len(shape) > 1]
    vectors = [key for key, shape in shapes.items() if len(shape) <= 1]
    # scikit-learn lists all the matrices first, and sorted keys may put them last.
    if len(matrices) == len(vectors) and all(map(fits, matrices, vectors)):
        return set(vectors)
    biases = set()
    for previous, key in pairwise(shapes):
        is_vector_after_matrix = len(shapes[previous]) > 1 and len(shapes[key]) <= 1
        if is_vector_after_matrix and fits(previous, key):
            biases.add(key)
    return biases


def batch_norm_lookalikes(specs: TensorSpecs, sources: Mapping[Key, Source], known: Collection[Key]) -> list[Key]:
    """Return the entries that are not `known` as statistics, but stand where BatchNorm's mean and variance would.

    That is at the end of a run of four or more vectors of one length: the layer's scale, shift, mean and variance. The
    variance is known by its sign. A model with no more vectors than matrices has none, since its vectors are biases.
    """
    keys = list(specs)
    shapes = _shapes(specs)
    runs = _runs_of_vectors(shapes)
    num_matrices = sum(len(shape) > 1 for shape in shapes)
    num_vectors = sum(map(len, runs))
    if not 0 < num_matrices < num_vectors:
        return []

    found = []
    for run in runs:
        if len(run) < _BATCH_NORM_VECTORS:
            continue
        mean = keys[run[-2]]
        variance = keys[run[-1]]
        is_known = any(key in known or has_parameter_name(key) for key in (mean, variance))
        if not is_known and _is_mostly_positive(sources[variance]):
            found += [mean, variance]
    return found


def find_entries(choice: str | int, keys: list[Key], required: bool) -> list[Key]:
    """Return the keys that one item of `coordinatewise` stands for.

    Args:
        choice: A whole key, the last name of any number of keys (such as "running_var"), or a position in `keys`.
        keys: The keys of all entries, in order.
        required: Whether it is an error if nothing matches.

    Raises:
        ValueError: If nothing matches, and a match is required.
    """
    matches: list[Key] = []
    if not isinstance(choice, str):
        if -len(keys) <= choice < len(keys):
            matches = [keys[choice]]
    elif choice in keys:
        matches = [choice]
    else:
        matches = [key for key in keys if _last_name(key) == choice]
    if required and not matches:
        raise ValueError(
            f"coordinatewise must hold keys or positions of the {len(keys)} entries {quote(keys, 200)}, got {choice!r}"
        )
    return matches


def _integer_keys(specs: TensorSpecs, counters: Collection[Key], parameters: Collection[Key]) -> set[Key]:
    """Return the entries that hold whole numbers: bools, integers, and counters that are stored as floats."""
    keys = set()
    for key, spec in specs.items():
        if spec is None or key in parameters:
            continue
        is_counter = key in counters or (spec.size == 1 and is_counter_name(key))
        if is_counter or not spec.dtype.is_floating_point:
            keys.add(key)
    return keys


def _are_positions(keys: list[Key]) -> bool:
    # Flower names the arrays of a list "0", "1" and so on.
    return all(str(key) == str(position) for position, key in enumerate(keys))


def _last_name(key: Key) -> str:
    """Return `running_var` for torch's `bn1.running_var`, and `moving_mean` for Keras's `bn/moving_mean:0`."""
    if isinstance(key, tuple) and key:
        key = key[-1]
    dotted_name = str(key).replace("/", ".")
    last_part = dotted_name.rpartition(".")[2]
    return last_part.partition(":")[0]


def _has_statistic_name(key: Key) -> bool:
    if _last_name(key) in _STATISTIC_NAMES:
        return True
    if not isinstance(key, tuple):
        return False
    return (
        "batch_stats" in key  # Flax's BatchNorm.
        or "param_groups" in key  # The settings of a torch optimiser.
        or "nu" in key  # optax's mean of squared gradients.
        or ("state" in key and key[-1] == "sum")  # Adagrad's sum of squared gradients.
    )


def _unnamed_batch_norm_keys(
    specs: TensorSpecs, integer_keys: Collection[Key], sources: Mapping[Key, Source]
) -> list[Key]:
    """Find BatchNorm's means and variances in a list of arrays, by their shapes.

    The variance follows the mean, and both are vectors of the same length. In torch, an integer counter comes next.
    Keras has no counter. There the two end a run of three or more such vectors, somewhere after a kernel, and the
    variance is known by its sign.
    """
    keys = list(specs)
    shapes = _shapes(specs)
    first_kernel = next((position for position, shape in enumerate(shapes) if len(shape) > 1), len(shapes))
    found = []
    for run in _runs_of_vectors(shapes):
        has_next = run.stop < len(keys)
        is_before_counter = has_next and shapes[run.stop] in ((), (1,)) and keys[run.stop] in integer_keys
        is_torch_layer = len(run) >= 2 and is_before_counter
        may_be_keras_layer = len(run) >= 3 and run.start > first_kernel
        if is_torch_layer or (may_be_keras_layer and _is_mostly_positive(sources[keys[run[-1]]])):
            found += [keys[run[-2]], keys[run[-1]]]
    return found


def _shapes(specs: TensorSpecs) -> list[tuple[int, ...]]:
    return [() if spec is None else spec.shape for spec in specs.values()]


def _runs_of_vectors(shapes: list[tuple[int, ...]]) -> list[range]:
    """Return the positions of each run of neighbouring vectors that have one length."""
    runs = []
    start = 0
    for shape, neighbours in groupby(shapes):
        stop = start + len(list(neighbours))
        if len(shape) == 1:
            runs.append(range(start, stop))
        start = stop
    return runs


def _is_mostly_positive(source: Source) -> bool:
    """Return whether most clients' tensors hold a positive value, and no negative one."""
    ranges = [value_range(tensor) for tensor in source if tensor is not None and tensor.numel() > 0]
    positive_count = sum(smallest >= 0 and largest > 0 for smallest, largest in ranges)
    return 2 * positive_count > len(ranges)
