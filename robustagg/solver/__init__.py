"""Primal-dual homotopy smoothing for min f(x) subject to Ax = b and x in X, and the peer graphs that it runs on."""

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
