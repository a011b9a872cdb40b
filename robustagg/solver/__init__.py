"""Primal-dual homotopy smoothing for min f(x) subject to Ax = b and x in X, and the peer graphs that it runs on.

The method is from X. Wei, H. Yu, Q. Ling and M. J. Neely, "Solving Non-smooth Constrained Programs with Lower
Complexity than O(1/ε): A Primal-Dual Homotopy Smoothing Approach", NeurIPS 2018. A *stage* adds the smoothing term
(μ/2) ‖x − anchor‖² to f, which makes the dual smooth, and climbs the dual with accelerated gradient steps. The
*homotopy* restarts from the end of each stage with a new μ.

`solve` runs the method on a problem of your own. `robustagg.aggregate` runs it on the geometric median, where each
client has its own copy of the median and the constraint says that the copies agree.

The defaults depart from the paper in these ways:

- The dual step is μ/L under every schedule, where L is the largest eigenvalue of AᵀA. The paper prints μ, but μ/L is
  what its smoothness lemma supports.
- X is not a ball, and μ is measured in units of a median distance. The paper starts μ at ε₀/D², where the ball's
  radius D exceeds the largest distance, so a faulty client would set it.
- A stage takes a few steps and not thousands, and μ is halved only while progress is slow. With frequent restarts the
  method converges linearly.
- Each node has its own μ. In the central solver it is proportional to weight over distance, and on a graph to the
  node's degree. That makes far and near points, and hubs and leaves, equally easy.
- A stage does not inherit the multiplier unchanged. The central solver resets it from the gradient. On a graph it is
  extrapolated, and the dual step is 1.3 μ/L. Both save steps.
- On a graph with mixing matrix W, the constraint is (I − W)^½ x = 0. That takes one exchange per step and not two, and
  has the square root of the condition number of the paper's (I − W)x = 0.
- The mixing matrix is `max_degree`. Together with smoothing by degree, it is better conditioned than
  Metropolis-Hastings.
- Points may coincide or be collinear, although first-order steps crawl on ties and on equal clusters. So the central
  solver starts from a reweighted mean, tests directly whether the nearest point is the median, and uses a line search
  to place the anchor in a flat valley.
- The solver stops when the residual is small relative to the curvature, since their ratio tells how far away the
  answer is. The paper fixes the number of steps in advance.
"""

from robustagg.solver.general import PaperSchedule, Solution, solve
from robustagg.solver.graphs import max_degree, metropolis_hastings, random_connected_graph
from robustagg.solver.homotopy import Step
from robustagg.solver.operators import LinearOperator

__all__ = [
    "LinearOperator",
    "PaperSchedule",
    "Solution",
    "Step",
    "max_degree",
    "metropolis_hastings",
    "random_connected_graph",
    "solve",
]
