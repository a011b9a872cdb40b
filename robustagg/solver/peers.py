"""The geometric median on an emulated peer graph, where each node sees only its point and its neighbours' estimates.

Node i holds its own estimate x_i of the median. With W the mixing matrix and A = I − W the graph's Laplacian, the
estimates agree exactly when A^½ x = 0, and that is the constraint. The solver keeps ν = A^½ λ in place of the
multiplier λ, so a step needs only the product Ax, which is one exchange between neighbours. The paper's constraint,
Ax = 0, takes two exchanges a step and squares the condition number.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from robustagg.solver.central import ACCURACY, Median
from robustagg.solver.homotopy import Problem, Stage, Step, run_homotopy
from robustagg.solver.medians import weighted_median
from robustagg.solver.objective import WeightedPoints, move_towards, row_norms

# These five were found by search on the paper's networks, among the values at which every linearised mode is stable.
_SMOOTHING_PER_ROOT_CONDITION = 0.2
_LEAST_BASE_SMOOTHING = 0.8
_DUAL_STEP_FACTOR = 1.3
_STAGE_MOMENTUM = 0.5
_STEP_MOMENTUM = 2.0

_STAGE_LENGTH_FACTOR = 1.5
_SHORTEST_STAGE = 2
_FASTEST_SHRINK = 2
"""The radius falls by at most this factor in a stage."""
_WINDOW_FACTOR = 15
"""Progress is judged after every so many stages, times the base smoothing."""
_DRIFT_DOMINATES = 10
"""The nodes are moving together if they drift this many times as much as they disagree."""
_LEAST_RELATIVE_SMOOTHING = 1e-7
_MOST_RELATIVE_SMOOTHING = 1e4
_DEFAULT_MAX_STEPS = 30_000
_TIE_CURVATURE = 1e-12
"""With no more curvature than this, the minimum is a level stretch."""
_TIE_RESIDUAL = 1e-9
"""The residual to stop at on a level stretch."""
_ROUNDING = 1e-13
"""Lengths below this share of the points' distance from the origin are rounding, as when most peers hold one point."""


class Network:
    """The consensus problem on one graph, and the stages on it.

    Each node could compute its own row of everything here from its neighbours' values, given the graph's spectrum and
    each stage's smoothing and length.

    Attributes:
        condition_number: The largest eigenvalue of the degree-scaled Laplacian over its second smallest.
        problem: The problem for the homotopy. Its x is (nodes, d), with one estimate in each row.
    """

    def __init__(self, weighted_points: WeightedPoints, laplacian: Tensor) -> None:
        nodes = len(laplacian)
        degrees = laplacian.diagonal() if nodes > 1 else laplacian.new_ones(1)
        # Smoothing each node in proportion to its degree evens out hubs and leaves.
        relative_degrees = (degrees / degrees.mean())[:, None]

        symmetric_laplacian = laplacian / (relative_degrees * relative_degrees.T).sqrt()
        eigenvalues = torch.linalg.eigvalsh(symmetric_laplacian).tolist()
        if nodes > 1:
            largest_eigenvalue = eigenvalues[-1]
            self.condition_number = largest_eigenvalue / eigenvalues[1]
        else:
            largest_eigenvalue = 1.0
            self.condition_number = 1.0

        scaled_laplacian = laplacian / relative_degrees
        scaled_weights = weighted_points.weights[:, None] * nodes / relative_degrees
        self.problem = Problem(
            prox=lambda start, step_size: move_towards(start, weighted_points.points, scaled_weights * step_size),
            violation=lambda estimates: scaled_laplacian @ estimates,
            adjoint=lambda multiplier: multiplier,  # ν already holds the adjoint's product.
            lipschitz=largest_eigenvalue / _DUAL_STEP_FACTOR,
        )

    def first_stage(self, origin: Tensor, smoothing: float, length: int) -> Stage:
        """Return a stage that anchors every node at `origin`, with a multiplier of zero."""
        return Stage(self.problem, origin, origin.new_zeros(()), smoothing, length)

    def next_stage(self, stage: Stage, step: Step, smoothing: float, length: int) -> Stage:
        """Return a stage that is anchored at the last iterate, and carries the multiplier's motion across the restart.

        The multiplier is extrapolated along its change over the finished stage, and along its last gradient step.
        """
        multiplier = torch.lerp(step.multiplier, stage.multiplier, -_STAGE_MOMENTUM)
        multiplier.add_(step.violation, alpha=_STEP_MOMENTUM * stage.smoothing / self.problem.lipschitz)
        return Stage(self.problem, step.x, multiplier, smoothing, length)


class _Schedule:
    """The scalars that the peers agree on between stages, from which each stage's smoothing and length follow.

    Attributes:
        radius: A typical distance from a node's estimate to its own point. It never grows.
        relative_smoothing: The smoothing in units of 1 / radius.
        base_smoothing: The first relative smoothing, which suits the graph's condition number.
        window: The number of stages over which progress is judged.
        drift: How far the estimates have moved in this window, summed over its stages.
        disagreement: How far the estimates have been from their neighbours' in this window, likewise.
        previous_total: The last window's drift plus its disagreement.
    """

    def __init__(self, weighted_points: WeightedPoints, network: Network, origin: Tensor) -> None:
        self.weighted_points = weighted_points
        self.first_radius = weighted_points.spread(weighted_points.subgradient(origin))
        self.radius = self.first_radius

        suited_to_graph = _SMOOTHING_PER_ROOT_CONDITION * math.sqrt(network.condition_number)
        self.base_smoothing = max(_LEAST_BASE_SMOOTHING, suited_to_graph)
        self.relative_smoothing = self.base_smoothing

        self.window = round(_WINDOW_FACTOR * self.base_smoothing)
        self.stages_finished = 0
        self.drift = 0.0
        self.disagreement = 0.0
        self.previous_total = math.inf

    def smoothing_and_length(self) -> tuple[float, int]:
        """Return the next stage's smoothing and its number of steps, which grows as the relative smoothing falls."""
        smoothing = self.relative_smoothing / self.radius
        length = round(_STAGE_LENGTH_FACTOR * math.sqrt(self.base_smoothing / self.relative_smoothing))
        return smoothing, max(_SHORTEST_STAGE, length)

    def update(self, stage: Stage, step: Step) -> None:
        """Take account of a finished stage and its last step."""
        disagreements = row_norms(step.violation)
        distances = row_norms(self.weighted_points.points - step.x)
        # Nodes that land on their own points would drive the radius to zero and stall the run. So their disagreement
        # counts as distance, and the radius may fall only so fast and so far.
        typical_distance = weighted_median(distances + disagreements, self.weighted_points.weights)
        wanted_radius = min(typical_distance, self.radius)
        self.radius = max(wanted_radius, self.radius / _FASTEST_SHRINK, self.first_radius * _ROUNDING)

        self.drift += float(row_norms(step.x - stage.anchor).mean())
        self.disagreement += float(disagreements.mean())
        self.stages_finished += 1
        if self.stages_finished % self.window == 0:
            self._end_window()

    def _end_window(self) -> None:
        """If progress was slow, smooth less when the nodes drift along together, and more when they disagree."""
        total = self.drift + self.disagreement
        slow = total > self.previous_total / 2
        if slow and self.drift > _DRIFT_DOMINATES * self.disagreement:
            self.relative_smoothing = max(self.relative_smoothing / 2, _LEAST_RELATIVE_SMOOTHING)
        elif slow and self.disagreement > self.drift:
            self.relative_smoothing = min(self.relative_smoothing * 2, _MOST_RELATIVE_SMOOTHING)

        self.previous_total = total
        self.drift = 0.0
        self.disagreement = 0.0


def peer_steps(weighted_points: WeightedPoints, laplacian: Tensor, origin: Tensor) -> Iterator[Step]:
    """Return an endless iterator of the peers' states, one for each exchange between neighbours.

    Every node starts from `origin` and not from its own point, since a faulty node's point may be very far away.
    """
    network = Network(weighted_points, laplacian)
    schedule = _Schedule(weighted_points, network, origin)

    def next_stage(stage: Stage, step: Step) -> Stage:
        schedule.update(stage, step)
        smoothing, length = schedule.smoothing_and_length()
        return network.next_stage(stage, step, smoothing, length)

    smoothing, length = schedule.smoothing_and_length()
    return run_homotopy(network.first_stage(origin, smoothing, length), next_stage)


def solve_on_graph(
    weighted_points: WeightedPoints, laplacian: Tensor, origin: Tensor, tol: float | None, max_steps: int | None
) -> Median:
    """Find the geometric median by exchanges between neighbours.

    Args:
        weighted_points: One weighted point for each node.
        laplacian: (nodes, nodes). I − W, as `graph_laplacian` gives it.
        origin: (d,). The estimate that every node starts from.
        tol: The residual to stop at, and the disagreement to stop at as a share of the spread. By default they follow
            from ACCURACY.
        max_steps: The most exchanges to make.

    Returns:
        The mean of the nodes' estimates, with no central polish, as soon as they agree and its residual is small, or
        else when the steps run out.
    """
    first_spread = weighted_points.spread(weighted_points.subgradient(origin))
    if first_spread == 0:
        # Most of the weight is at the origin, which is therefore the median.
        return _assess(weighted_points, origin, steps=0, tol=tol, disagreement=0.0, allowed_distance=0.0)

    least_spread = first_spread * _ROUNDING / ACCURACY
    accuracy = ACCURACY / 2 if tol is None else tol
    last_step = max_steps or _DEFAULT_MAX_STEPS
    for step in peer_steps(weighted_points, laplacian, origin):
        estimate = step.x.mean(0)
        disagreement = float(row_norms(step.x - estimate).max())
        spread = weighted_median(row_norms(weighted_points.points - estimate), weighted_points.weights)
        allowed_distance = max(spread, least_spread) * accuracy

        out_of_steps = step.number == last_step
        if disagreement <= allowed_distance or out_of_steps:
            median = _assess(weighted_points, estimate, step.number, tol, disagreement, allowed_distance)
            if median.converged or out_of_steps:
                break
    return median


def _assess(
    weighted_points: WeightedPoints,
    estimate: Tensor,
    steps: int,
    tol: float | None,
    disagreement: float,
    allowed_distance: float,
) -> Median:
    """Describe the nodes' mean estimate as a `Median`, and judge whether it has converged."""
    # A mean of estimates never lies exactly on a point, so points within the allowed distance count as reached.
    subgradient = weighted_points.subgradient(estimate, allowed_distance)

    # A larger residual misses the default target whatever the curvature is.
    curvature = 1.0
    if subgradient.residual <= ACCURACY:
        curvature = weighted_points.curvature(subgradient)

    if tol is not None:
        allowed_residual = tol
    elif curvature > _TIE_CURVATURE:
        allowed_residual = ACCURACY / 2 * curvature
    else:
        allowed_residual = _TIE_RESIDUAL

    return Median(
        estimate=estimate,
        coefficients=weighted_points.coefficients(subgradient),
        distances=subgradient.distances,
        residual=subgradient.residual,
        steps=steps,
        converged=subgradient.residual <= allowed_residual and disagreement <= allowed_distance,
        curvature=curvature,
        disagreement=disagreement,
    )
