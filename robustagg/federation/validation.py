"""Check the clients' results against the global model and against each other, and check the quorum.

A *layout* is an update's keys, shapes and dtypes. The results are held to the global model's layout, unless more than
half of the sampled clients agree on another.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from robustagg.errors import TooFewUpdates
from robustagg.federation.clients import ClientResult, Participants
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.batch import UpdateBatch, require_usable
from robustagg.inputs.containers import Key, Layout, Update
from robustagg.inputs.layout import TensorSpecs, majority_specs, vote_layout
from robustagg.inputs.screening import assemble_batch, require_majority, split_by_fit
from robustagg.inputs.statistics import (
    Coordinatewise,
    find_entries,
    integer_parameters,
    is_counter_name,
    statistic_keys,
)
from robustagg.inputs.unsupported import SERIALISED_MODELS, holds_a_file, starts_like_a_file, unsupported_kind
from robustagg.options import ServerOptions
from robustagg.passes import is_finite
from robustagg.weak_rounds import FEWEST_FOR_ROBUSTNESS


class GlobalModel(NamedTuple):
    """The model that was sent to the clients."""

    layout: Layout
    tensors: Mapping[Key, Tensor]
    non_finite_keys: frozenset[Key]
    """The entries that hold inf or NaN already, such as an attention mask. They take the coordinate-wise median."""


def as_global_model(model: Update) -> GlobalModel | None:
    """Return the model with its non-finite entries noted, or None if it is empty."""
    if not model.layout.specs:
        return None
    non_finite_keys = frozenset(key for key, tensor in model.tensors.items() if not is_finite(tensor))
    return GlobalModel(model.layout, model.tensors, non_finite_keys)


def validate(participants: Participants, model: GlobalModel | None, options: ServerOptions) -> UpdateBatch:
    """Return the round's updates as a batch, in which those that do not fit are rejected.

    The batch's origin is the global model, and its weights are equal. Parameters are not searched for NaN or inf here,
    since aggregating finds those at no extra cost.

    Raises:
        TooFewUpdates: If no update is usable, or nothing says which layout is right.
    """
    results = participants.results
    num_sampled = participants.num_sampled
    if participants.banned_ids and not num_sampled:
        raise TooFewUpdates("every node that was asked is banned. Pardon some, or sample more.")
    if not results:
        remedy = "Raise the timeout, or check them."
        raise TooFewUpdates(f"none of the {num_sampled} nodes that were asked replied. {remedy}")
    if 2 * sum(map(_holds_serialised_model, results)) > len(results):
        raise TooFewUpdates(SERIALISED_MODELS, dict.fromkeys(range(len(results)), "cannot be combined with the others"))
    batch = build_batch(results, model, num_sampled, options.coordinatewise)
    return replace(batch, ids=[participants.name_or_id(result.id) for result in results])


def _holds_serialised_model(result: ClientResult) -> bool:
    if result.update:
        return holds_a_file(result.update)
    return any(map(starts_like_a_file, (result.serialised or {}).values()))


def explain_shortage(shortage: TooFewUpdates, participants: Participants) -> str:
    """Return why a round has too few updates. If no later round could do better, that comes first."""
    kind = unsupported_kind([result.update for result in participants.results if result.update])
    if kind is None or kind in str(shortage):
        return str(shortage)
    return f"{kind} In this round, {shortage}"


def check_quorum(participants: Participants, rejected: Mapping[int, str], options: ServerOptions) -> None:
    """Raise TooFewUpdates if the results that are not `rejected`, by index, are too few to replace the model."""
    num_usable = len(participants.results) - len(rejected)
    num_updates = sum(not result.is_error for result in participants.results)
    if not options.enforce and options.min_usable_replies is None:
        return  # The framework's own mean has no quorum.
    if options.enforce and 2 * num_usable < num_updates:
        raise TooFewUpdates(
            f"{num_updates - num_usable} of the {num_updates} updates were rejected, so the rest may be the faulty "
            "ones. Their reasons follow.",
            rejected,
        )
    num_sampled = participants.num_sampled
    needed = options.min_usable_replies or min(FEWEST_FOR_ROBUSTNESS, (num_sampled + 1) // 2)
    if num_usable < needed:
        raise TooFewUpdates(
            f"{num_usable} of the {num_sampled} nodes that were asked gave a usable reply, and {needed} are needed. "
            "Raise the timeout, or lower min_usable_replies.",
            rejected,
        )


def build_batch(
    results: Sequence[ClientResult], model: GlobalModel | None, num_sampled: int, coordinatewise: Coordinatewise
) -> UpdateBatch:
    """Choose the round's layout, and gather the updates that fit it. This is `validate` for bare results."""
    rejected = {}
    updates = {}
    for index, result in enumerate(results):
        if result.rejection:
            rejected[index] = result.rejection
        elif result.update:
            updates[index] = result.update
    require_usable(len(updates), rejected)

    layout, fitting, misfits = _choose_layout(updates, rejected, model, num_sampled)
    counters = _float_counters(layout.specs, fitting)
    origin = {}
    non_finite_keys: frozenset[Key] = frozenset()
    if model:
        layout = _with_integer_counters(layout, counters, model.layout)
        origin = _entries_that_fit(model, layout)
        non_finite_keys = model.non_finite_keys.intersection(origin)

    batch = assemble_batch(layout, fitting, rejected | misfits, origin, ())
    statistics = _statistic_keys(batch, coordinatewise, counters) | non_finite_keys
    num_errors = sum(result.is_error for result in results)
    return replace(batch, statistics=statistics, unbounded=non_finite_keys, num_absent=num_errors)


def _choose_layout(
    updates: Mapping[int, Update], rejected: dict[int, str], model: GlobalModel | None, num_sampled: int
) -> tuple[Layout, dict[int, Update], dict[int, str]]:
    """Return the round's layout, the updates that fit it, and the reasons for rejecting the others, by index."""
    commonest_specs = majority_specs([update.layout for update in updates.values()])
    fitting, misfits = split_by_fit(commonest_specs, updates)
    layouts = [update.layout for update in fitting.values()]
    if model is None:
        remedy = "The server's own model would decide, but it is not known."
        require_majority(len(fitting), len(updates), rejected | misfits, remedy)
        return vote_layout(layouts, None), fitting, misfits
    if 2 * len(fitting) > num_sampled:
        return _follow_majority(layouts, model.layout, num_sampled), fitting, misfits
    fitting, misfits = split_by_fit(model.layout.specs, updates)
    return model.layout, fitting, misfits


def _follow_majority(layouts: Sequence[Layout], sent: Layout, num_sampled: int) -> Layout:
    """Return the majority's keys and shapes, with the key order and the dtypes of the `sent` model where they apply.

    An entry changes its dtype only if most sampled clients send floats for integers, or integers for floats.
    """
    same_keys = sent.specs.keys() == layouts[0].specs.keys()
    voted = vote_layout(layouts, sent if same_keys else None)
    if voted.specs == sent.specs:
        return voted._replace(tree=sent.tree, specs=sent.specs)

    keys = sent.specs if same_keys else voted.specs
    specs = {key: voted.specs[key] for key in keys}
    for key, voted_spec in specs.items():
        sent_spec = sent.specs.get(key)
        if sent_spec and _same_shape(sent_spec, voted_spec):
            are_floats = [spec.dtype.is_floating_point for spec in _specs_of(key, layouts)]
            num_of_other_kind = are_floats.count(not sent_spec.dtype.is_floating_point)
            if 2 * num_of_other_kind <= num_sampled:
                specs[key] = sent_spec
    return voted._replace(specs=specs)


def _specs_of(key: Key, layouts: Sequence[Layout]) -> list[TensorSpec]:
    specs = [layout.specs[key] for layout in layouts]
    return [spec for spec in specs if spec]


def _same_shape(one: TensorSpec | None, other: TensorSpec | None) -> bool:
    return one is not None and other is not None and one.shape_key == other.shape_key


def _entries_that_fit(model: GlobalModel, layout: Layout) -> dict[Key, Tensor]:
    entries = {}
    for key, spec in layout.specs.items():
        if _same_shape(spec, model.layout.specs.get(key)):
            entries[key] = model.tensors[key]
    return entries


def _float_counters(specs: TensorSpecs, updates: Mapping[int, Update]) -> set[Key]:
    """Return the single floats that count something.

    They are named like a counter or, in a model that has larger entries too, most clients send a whole number.
    """

    def is_mostly_whole(key: Key) -> bool:
        values = [float(update.tensors[key]) for update in updates.values()]
        num_whole = sum(value >= 1 and value.is_integer() for value in values)
        return 2 * num_whole > len(values)

    single_floats = [key for key, spec in specs.items() if spec and spec.size == 1 and spec.dtype.is_floating_point]
    has_larger_entries = any(spec and spec.size > 1 for spec in specs.values())
    return {key for key in single_floats if is_counter_name(key) or (has_larger_entries and is_mostly_whole(key))}


def _with_integer_counters(layout: Layout, counters: set[Key], sent: Layout) -> Layout:
    """Return the layout in which a counter that the clients send as a float stays the integer that it was."""
    specs = dict(layout.specs)
    for key in counters:
        sent_spec = sent.specs.get(key)
        if sent_spec and not sent_spec.dtype.is_floating_point and _same_shape(sent_spec, specs[key]):
            specs[key] = sent_spec
    return layout._replace(specs=specs)


def _statistic_keys(batch: UpdateBatch, coordinatewise: Coordinatewise, counters: set[Key]) -> frozenset[Key]:
    """Return the keys of the entries that take the coordinate-wise median."""
    specs = batch.layout.specs
    if coordinatewise:
        # The clients may have dropped an entry that the option names, which is not the user's mistake.
        keys = list(specs)
        coordinatewise = [choice for choice in coordinatewise if find_entries(choice, keys, required=False)]
    return statistic_keys(specs, coordinatewise, batch.sources, counters, integer_parameters(specs))
