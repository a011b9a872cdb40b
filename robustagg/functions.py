"""The two entry points for updates that are held in one process."""

from typing import Any, Unpack

from robustagg.aggregation import run_pipeline
from robustagg.options import OptionArguments, read_options
from robustagg.report import Aggregation, warn_of_trouble
from robustagg.updates.roster import Roster
from robustagg.updates.screening import screen
from robustagg.updates.shards import Shards


def aggregate(
    updates: Any, weights: Any = None, *, origin: Any = None, **options: Unpack[OptionArguments]
) -> Aggregation:
    """The geometric median of the clients' updates, with a report on each client and on the solver.

    A client with NaN, inf, the wrong keys or shapes, or an unusable dtype is rejected alone. Inputs are never changed.

    Args:
        updates: An (n, ...) tensor or ndarray, or one item per client: a tensor, an ndarray, a list of numbers, a list
            of tensors or ndarrays, a state dict or a module. In a list or dict, None is a gradient of zeros.
        weights: One number per client, not negative. Clients that hold half of the weight can steer the result.
        origin: The model that the clients started from. It fixes the expected keys and shapes, the centre for clipping
            and the peers' start. By default zero, with the keys and shapes that most updates share.
        tol: Stop at this residual. By default the solver goes on until the error is about 1e-6 of the spread, which
            in a flat valley takes a far smaller residual.
        max_steps: Stop after this many steps, converged or not.
        graph: Solve on an emulated peer graph: a networkx graph, an adjacency matrix, or a function from n to either.
        mixing: How the peers weigh their neighbours: `solver.max_degree` or `solver.metropolis_hastings`.
        pre: Steps before the median, in order: `AdaptiveClipping`, `SpectralFiltering`, `NearestNeighborMixing`,
            `Bucketing`.
        coordinatewise: Keys or positions of the entries that take the coordinate-wise median, in place of the
            BatchNorm statistics that are found by default. Integer and bool entries always do.

    Raises:
        ValueError, TypeError: For the caller's mistakes, and when no update is usable.
    """
    checked = read_options(options)
    return run_pipeline(Roster(screen(updates, origin), weights, checked.coordinatewise, Shards()), checked)


def geometric_median(
    updates: Any, weights: Any = None, *, origin: Any = None, **options: Unpack[OptionArguments]
) -> Any:
    """The geometric median of the clients' updates, shaped like one of them. See `aggregate` for the arguments.

    Warns:
        RejectedUpdateWarning: If an update was left out.
        ConvergenceWarning: If the solver stopped short.
    """
    result = aggregate(updates, weights, origin=origin, **options)
    warn_of_trouble(result)
    return result.value
