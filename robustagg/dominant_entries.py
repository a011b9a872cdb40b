"""Notice statistics under names that are not known, and treat them as statistics from that round on.

Such *dominant* entries are found in two ways. `inputs/dominance.py` finds those that dwarf the rest of the model. But
smaller ones still widen the spread by which a reputation clips the updates. Size cannot tell those from a trained
vector, so there they are known by BatchNorm's layout. `reputation/hidden_statistics.py` deals with any that are missed.

A reputation compares each round with earlier ones, so the parameters must not change back and forth. The entries are
therefore remembered for good, by the reputation or else by the server. A function without a reputation remembers
nothing and promises the exact geometric median, so it only warns. So does every caller whose user chose the statistics.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from torch import Tensor

from robustagg.errors import list_some, quote
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.inputs.dominance import find_dominant
from robustagg.inputs.energies import share_of_length
from robustagg.inputs.statistics import batch_norm_lookalikes
from robustagg.options import Options
from robustagg.passes import Source
from robustagg.pipeline import BatchResult
from robustagg.reputation import ReputationState


def with_dominant_as_statistics(batch: UpdateBatch, options: Options, state: ReputationState | None) -> UpdateBatch:
    """Return the batch in which the entries that `state` remembers as dominant are statistics."""
    if state is None or options.coordinatewise is not None or not state.statistics.dominant_entries:
        return batch
    keys = {key for key in batch.sources if str(key) in state.statistics.dominant_entries}
    return replace(batch, statistics=batch.statistics | keys)


def note_dominant_entries(
    batch: UpdateBatch,
    result: BatchResult,
    options: Options,
    state: ReputationState | None,
    warn: Callable[[str], None],
    *,
    enforce: bool = True,
    sent: Mapping[Key, Tensor] | None = None,
) -> bool:
    """Look for dominant entries among the parameters of a result, warn of them, and have `state` remember them.

    Args:
        batch: The updates that were aggregated.
        result: What became of them.
        options: The options that were used.
        state: What lasts from round to round, if anything does.
        warn: Takes the warning. Its text is the same in every round, so that repeats can be dropped.
        enforce: False if the result is only for show, and the model becomes the mean.
        sent: The model that a server sent. It shows which entries are variances, if the updates are only deltas.

    Returns:
        Whether `state` remembers new entries. The round must then be aggregated again.
    """
    batch = batch.without(result.aggregation.rejected)
    keys = _find_dominant_entries(batch, result, options, sent or {})
    if not keys:
        return False
    if state is None or options.coordinatewise is not None:
        warn(dominant_entries_warning(keys))
        return False

    treatment = "take the coordinate-wise median, and stay out of the distances"
    if not enforce:
        treatment = "stay out of the distances. Nothing is enforced, so they are still averaged"
    warn(
        f"A few entries look like statistics, and can hide a faulty client: {_listed(keys)}. From now on they "
        f"{treatment}. To choose the statistics yourself, set coordinatewise."
    )
    rest_share = share_of_length(batch, batch.sources.keys() - keys)
    state.statistics.add_dominant_entries(map(str, keys), rest_share)
    return True


def dominant_entries_warning(keys: Sequence[Key]) -> str:
    """Return the warning about dominant entries that stay among the parameters."""
    return (
        f"A few entries look like statistics, and can hide a faulty client: {_listed(keys)}. List them in "
        "coordinatewise, along with any others, to keep them out of the distances."
    )


def _find_dominant_entries(
    batch: UpdateBatch, result: BatchResult, options: Options, sent: Mapping[Key, Tensor]
) -> list[Key]:
    has_reputation = options.reputation is not None
    distances = result.aggregation.distances.numpy()
    found: set[Key] = set()
    for group in result.groups:
        found.update(find_dominant(batch, group, distances, has_reputation))
    if has_reputation and options.coordinatewise is None:
        found.update(batch_norm_lookalikes(batch.layout.specs, _whole_models(batch, sent), batch.statistics))
    return [key for key in batch.sources if key in found]


def _whole_models(batch: UpdateBatch, sent: Mapping[Key, Tensor]) -> Mapping[Key, Source]:
    """Return the clients' tensors for each entry. If those are only deltas, the `sent` one takes their place."""
    if batch.origin:
        return batch.sources
    sent_sources = {key: [tensor] for key, tensor in sent.items()}
    return {**batch.sources, **sent_sources}


def _listed(keys: Sequence[Key]) -> str:
    return list_some([quote(key, 120) for key in keys], 10)
