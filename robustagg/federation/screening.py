"""Hold replies to the layout that most nodes use, or else to the model that was sent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from robustagg.federation.integers import integer_parameters
from robustagg.federation.replies import Reply
from robustagg.inputs.arrays import TensorSpec
from robustagg.inputs.batch import UpdateBatch, require_usable
from robustagg.inputs.containers import Key, Layout, Update
from robustagg.inputs.layout import TensorSpecs, majority_slots, vote_layout
from robustagg.inputs.screening import enrol, hold_to, require_majority
from robustagg.inputs.statistics import Chosen, find_entries, is_counter_name, statistic_keys
from robustagg.passes import is_finite


class Model(NamedTuple):
    """The global model."""

    update: Update
    unbounded: frozenset[Key]
    """Entries that hold inf or NaN already. They take the coordinate-wise median."""


def read_model(update: Update) -> Model | None:
    if not update.layout.specs:
        return None
    return Model(update, frozenset(key for key, tensor in update.tensors.items() if not is_finite(tensor)))


def screen_replies(replies: Sequence[Reply], model: Model | None, asked: int, coordinatewise: Chosen) -> UpdateBatch:
    """It takes more than half of the nodes that were `asked` to overrule the model's layout."""
    rejected = {index: reply.fault for index, reply in enumerate(replies) if reply.fault}
    found = {index: reply.update for index, reply in enumerate(replies) if reply.update and not reply.fault}
    require_usable(len(found), rejected)
    fitting, misfits = hold_to(majority_slots([update.layout for update in found.values()]), found)
    sent = model.update.layout if model else None
    if sent is None:
        require_majority(
            len(fitting), len(found), rejected | misfits, "The server's own model would decide, but it is not known."
        )
    if sent is None or 2 * len(fitting) > asked:
        layout = _majority_layout(fitting, sent, asked)
    else:
        layout, (fitting, misfits) = sent, hold_to(sent.specs, found)
    counters = _counters(layout.specs, fitting)
    if sent:
        # A counter that the clients send as a float stays the integer that it was.
        kept = {key: old for key in counters if (old := sent.specs.get(key)) and not old.dtype.is_floating_point}
        layout = layout._replace(specs=layout.specs | {k: s for k, s in kept.items() if _alike(s, layout.specs[k])})
    shared = [key for key, spec in layout.specs.items() if sent and _alike(spec, sent.specs.get(key))]
    origin = {key: model.update.tensors[key] for key in shared} if model else {}
    unbounded = model.unbounded.intersection(shared) if model else frozenset()
    batch = enrol(layout, fitting, rejected | misfits, origin, ())
    keys = list(layout.specs)
    chosen = coordinatewise and [choice for choice in coordinatewise if find_entries(choice, keys, required=False)]
    statistics = statistic_keys(layout.specs, chosen, batch.sources, counters, integer_parameters(layout.specs))
    statistics |= unbounded
    return replace(batch, statistics=statistics, unbounded=unbounded, silent=sum(reply.silent for reply in replies))


def _majority_layout(fitting: Mapping[int, Update], sent: Layout | None, asked: int) -> Layout:
    """The model keeps its order, and its dtypes unless most nodes send floats for integers or integers for floats."""
    layouts = [update.layout for update in fitting.values()]
    same_keys = sent is not None and sent.specs.keys() == layouts[0].specs.keys()
    voted = vote_layout(layouts, sent if same_keys else None)
    if sent is None or voted.specs == sent.specs:
        return voted._replace(tree=sent.tree, specs=sent.specs) if sent else voted
    specs = {}
    for key in (sent if same_keys else voted).specs:
        old, new = sent.specs.get(key), voted.specs[key]
        specs[key] = new
        if old and new and _alike(old, new):
            kinds = [spec.dtype.is_floating_point for layout in layouts if (spec := layout.specs[key])]
            specs[key] = new if 2 * kinds.count(not old.dtype.is_floating_point) > asked else old
    return voted._replace(specs=specs)


def _counters(specs: TensorSpecs, updates: Mapping[int, Update]) -> set[Key]:
    """Single floats that are named like a counter or, in a model of larger entries, that most nodes send whole."""
    singles = [key for key, spec in specs.items() if spec and spec.size == 1 and spec.dtype.is_floating_point]
    among_larger = any(spec and spec.size > 1 for spec in specs.values())

    def mostly_whole(key: Key) -> bool:
        values = [float(update.tensors[key]) for update in updates.values()]
        return 2 * sum(value >= 1 and value.is_integer() for value in values) > len(values)

    return {key for key in singles if is_counter_name(key) or (among_larger and mostly_whole(key))}


def _alike(one: TensorSpec | None, other: TensorSpec | None) -> bool:
    return one is not None and other is not None and one.outline == other.outline
