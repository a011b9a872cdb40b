"""The public functions, `aggregate` and `geometric_median`."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from robustagg import autograd
from robustagg.dominant_entries import note_dominant_entries, with_dominant_as_statistics
from robustagg.inputs.containers import unpack
from robustagg.inputs.reference import with_reference
from robustagg.inputs.screening import screen
from robustagg.options import Options, shows_options
from robustagg.pipeline import aggregate_batch, banned_indices, commit, sync_with_audit
from robustagg.report import Aggregation, warn_of_trouble
from robustagg.reputation import state_of
from robustagg.weak_rounds import warn_of_weak_call


@shows_options(Options.defaults())
def aggregate(
    updates: Any,
    weights: Any = None,
    *,
    origin: Any = None,
    ids: Sequence[Hashable] | None = None,
    reference: Any = None,
    differentiable: bool = False,
    **options: Any,
) -> Aggregation:
    """Return the geometric median of the clients' updates, with a report on each client and on the solver.

    A client with NaN, inf, the wrong keys or shapes, or an unusable dtype is rejected alone. Inputs are never changed.

    Args:
        updates: An (n, ...) tensor or array, or one item per client: an array, a module, a state dict, or any nesting
            of containers. In a container, None is a gradient of zeros.
        weights: One number per client, not negative. Clients that hold half of the weight can steer the result.
        origin: The model that the clients started from. It fixes the expected keys and shapes, the centre for clipping
            and the peers' start. By default zero, with the keys and shapes that most updates share.
        ids: What the reputation knows each client by. By default its index.
        reference: The server's own update, from clean examples and in the form of a client's. It steers the weights
            of a reputation, and is not averaged in.
        differentiable: Give the result an autograd graph to the updates and the weights. It cannot be combined with
            `pre`, `graph` or `reputation`.
        tol: Stop at this residual. By default the solver goes on until the error is about 1e-6 of the spread, which
            in a flat valley takes a far smaller residual.
        max_steps: Stop after this many steps, converged or not.
        graph: Solve on an emulated peer graph: a networkx graph, an adjacency matrix, or a function from n to either.
        mixing: How the peers weigh their neighbours: `solver.max_degree` or `solver.metropolis_hastings`.
        pre: Steps before the median, in order: `AdaptiveClipping`, `SpectralFiltering`, `NearestNeighborMixing`,
            `Bucketing`.
        coordinatewise: Keys or positions of the entries that take the coordinate-wise median, in place of the
            statistics that are found by default. Integer and bool entries always do.
        groups: "entries", or a function from an entry's key to a label. Each group gets its own median.
        reputation: A `Reputation` to use and update. The result is then a mean of the clients that have earned trust,
            within three spreads of the median, or else a short step if most of the round looks faulty. Whole models
            are measured from the origin. It cannot be combined with `pre`, `graph` or `groups`.
        audit: A folder in which to record each round, for `robustagg audit`.

    Returns:
        An `Aggregation`, whose `value` is shaped like one update.

    Raises:
        TypeError: If an argument has the wrong type, or a keyword is unknown.
        ValueError: If an argument has a wrong value, no update is usable, or no majority shares its keys and shapes.

    Warns:
        RuntimeWarning: If some entries look like statistics, if rejections or weights leave little protection, if a
            reputation gets fewer than three updates, or if the result equals the origin.

    Example:
        >>> import torch
        >>> from robustagg import aggregate
        >>> updates = torch.tensor([[1.0, 1.0], [2.0, 2.0], [900.0, 900.0], [torch.nan, 0.0]])
        >>> result = aggregate(updates)
        >>> result.value
        tensor([2., 2.])
        >>> result.rejected
        {3: 'holds NaN or inf'}
    """
    checked = Options.from_keywords(options, others=("origin", "ids", "reference", "differentiable"))
    if reference is not None:
        checked.require_reputation("reference")
    sync_with_audit(checked)
    state = state_of(checked.reputation) if checked.reputation else None

    notes: list[str] = []  # Warnings that the audit keeps too.
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        batch = screen(updates, weights, origin, checked.coordinatewise, ids, partial(banned_indices, checked))
        batch = with_dominant_as_statistics(batch, checked, state)
        if reference is not None:
            batch = with_reference(batch, partial(unpack, reference), notes.append)
    if differentiable:
        checked = autograd.differentiable_options(checked, batch)

    outputs = batch.allocate()
    result = aggregate_batch(batch, outputs, checked)
    if note_dominant_entries(batch, result, checked, state, notes.append):
        batch = with_dominant_as_statistics(batch, checked, state)
        result = aggregate_batch(batch, outputs, checked)
    commit(result, checked, notes=notes)
    for note in notes:
        checked.warn(note)
    warn_of_weak_call(batch, outputs, result.aggregation, checked)

    if differentiable:
        outputs = autograd.attach(batch.without(result.aggregation.rejected), result.groups, outputs, weights)
    return replace(result.aggregation, value=batch.pack(outputs))


@shows_options(Options.defaults(), described_in=[aggregate])
def geometric_median(
    updates: Any,
    weights: Any = None,
    *,
    origin: Any = None,
    ids: Sequence[Hashable] | None = None,
    reference: Any = None,
    differentiable: bool = False,
    **options: Any,
) -> Any:
    """Return the geometric median of the clients' updates: the point with the least sum of distances to them.

    This is `aggregate(...).value`, with warnings in place of the report.

    Args:
        **options: All the arguments are those of `aggregate`.

    Returns:
        The median, with the containers, dtypes and device of one update.

    Raises:
        TypeError: If an argument has the wrong type, or a keyword is unknown.
        ValueError: If an argument has a wrong value, no update is usable, or no majority shares its keys and shapes.

    Warns:
        RejectedUpdateWarning: If an update was left out.
        ConvergenceWarning: If the solver stopped short.
        RuntimeWarning: As for `aggregate`.

    Example:
        >>> import torch
        >>> from robustagg import geometric_median
        >>> models = [{"bias": torch.tensor([value, value])} for value in (1.0, 2.0, 900.0)]
        >>> geometric_median(models)
        {'bias': tensor([2., 2.])}
    """
    result = aggregate(
        updates, weights, origin=origin, ids=ids, reference=reference, differentiable=differentiable, **options
    )
    warn_of_trouble(result)
    return result.value
