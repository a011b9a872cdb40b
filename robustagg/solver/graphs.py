"""Peer graphs, and the mixing matrices by which peers average their neighbours' values."""

import random
from collections.abc import Callable
from typing import Any, TypeAlias

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from robustagg.errors import check_integer, check_number, quote

GraphSpec: TypeAlias = Any
"""A networkx graph, an adjacency matrix, or a function from the number of nodes to either."""
Mixing: TypeAlias = Callable[[GraphSpec], Tensor]
"""A function from a graph to its mixing matrix W, such as `max_degree`."""

_ROW_SUM_TOLERANCE = 1e-9


def random_connected_graph(n: int, ratio: float = 0.15, seed: int = 0) -> nx.Graph:
    """Return a random connected graph, built as in the experiments of Wei, Yu, Ling and Neely (2018).

    It is a random spanning tree, filled up with random edges. The function itself can be passed as the option `graph`,
    which calls it with the number of updates.

    Args:
        n: The number of nodes, which are numbered from 0.
        ratio: The share of n(n + 1)/2 edges to aim for, from 0 to 1. The graph always has the tree's n − 1 edges.
        seed: The seed of the random choices.

    Returns:
        An undirected networkx graph.

    Raises:
        TypeError: If `n` is not an integer, or `ratio` is not a number.
        ValueError: If `n` is below 1, or `ratio` is not between 0 and 1.

    Example:
        >>> random_connected_graph(20, ratio=0.2).number_of_edges()
        42
    """
    check_integer("n", n, 1)
    check_number("ratio", ratio)
    if ratio > 1:
        raise ValueError(f"ratio must be at most 1, got {ratio}")

    generator = random.Random(seed)
    graph = nx.empty_graph(n)
    if n > 1:
        # A uniformly random Prüfer sequence gives a uniformly random tree.
        prufer_sequence = [generator.randrange(n) for _ in range(n - 2)]
        graph.add_edges_from(nx.from_prufer_sequence(prufer_sequence).edges)

    candidates = sorted(nx.non_edges(graph))
    wanted_edges = round(ratio * n * (n + 1) / 2)
    missing_edges = max(wanted_edges - (n - 1), 0)
    graph.add_edges_from(generator.sample(candidates, min(missing_edges, len(candidates))))
    return graph


def metropolis_hastings(graph: GraphSpec) -> Tensor:
    """Return the Metropolis-Hastings mixing matrix of a graph, which Wei, Yu, Ling and Neely (2018) use.

    Each edge has the weight 1 / (1 + the larger degree of its two ends). Pass this function as the option `mixing`.

    Args:
        graph: A connected, undirected networkx graph, or its adjacency matrix. Edge weights and self-loops are ignored.

    Returns:
        A symmetric (n, n) float64 matrix whose rows sum to 1, in the graph's own order of nodes.

    Raises:
        TypeError: If `graph` is neither a graph nor a matrix.
        ValueError: If the graph is directed or disconnected, or the matrix is not square or has negative or NaN
            entries.
    """
    adjacency = adjacency_matrix(graph)
    degrees = adjacency.sum(1)
    larger_degrees = torch.maximum(degrees, degrees[:, None])
    return _with_self_weights(adjacency / (1 + larger_degrees))


def max_degree(graph: GraphSpec) -> Tensor:
    """Return the max-degree mixing matrix of a graph. This function is the default of the option `mixing`.

    Every edge has the weight 1 / (1 + the graph's largest degree).

    Args:
        graph: A connected, undirected networkx graph, or its adjacency matrix. Edge weights and self-loops are ignored.

    Returns:
        A symmetric (n, n) float64 matrix whose rows sum to 1, in the graph's own order of nodes.

    Raises:
        TypeError: If `graph` is neither a graph nor a matrix.
        ValueError: If the graph is directed or disconnected, or the matrix is not square or has negative or NaN
            entries.

    Example:
        >>> import networkx as nx
        >>> max_degree(nx.star_graph(3))[1].tolist()
        [0.25, 0.75, 0.0, 0.0]
    """
    adjacency = adjacency_matrix(graph)
    largest_degree = adjacency.sum(1).max()
    return _with_self_weights(adjacency / (1 + largest_degree))


def _with_self_weights(edge_weights: Tensor) -> Tensor:
    """Fill the diagonal so that each row sums to 1."""
    return edge_weights + torch.diag(1 - edge_weights.sum(1))


def graph_laplacian(graph: GraphSpec, n: int, mixing: Mixing) -> Tensor:
    """Return the (n, n) Laplacian I − W, where W is the graph's mixing matrix.

    Its product with the nodes' values is zero exactly when they all agree.

    Raises:
        ValueError: If the graph does not have n nodes, or `mixing` does not give a valid mixing matrix.
    """
    if callable(graph):
        graph = graph(n)
    adjacency = adjacency_matrix(graph)
    if len(adjacency) != n:
        raise ValueError(
            f"graph must have one node for each of the {n} updates, got {len(adjacency)} nodes. "
            "Pass a function of n if the number varies."
        )

    laplacian = torch.eye(n, dtype=torch.float64, device="cpu") - mixing(adjacency)
    if not _is_laplacian_of(laplacian, adjacency):
        raise ValueError("mixing must give a symmetric matrix whose rows sum to 1, positive on the graph's edges only")
    return laplacian


def _is_laplacian_of(laplacian: Tensor, adjacency: Tensor) -> bool:
    weighted_edges = (laplacian < 0).fill_diagonal_(False)
    if not torch.equal(weighted_edges, adjacency > 0):
        return False
    if not torch.allclose(laplacian, laplacian.T):
        return False
    return bool(laplacian.sum(1).norm() < _ROW_SUM_TOLERANCE)


def adjacency_matrix(graph: GraphSpec) -> Tensor:
    """Return a graph's adjacency matrix as float64 zeros and ones, in the graph's own order of nodes.

    Edge weights, repeated edges and self-loops are ignored.

    Raises:
        TypeError: If `graph` is neither a networkx graph nor a matrix.
        ValueError: If the graph is directed or disconnected, or the matrix is malformed.
    """
    if isinstance(graph, nx.Graph):
        if graph.is_directed():
            raise ValueError("graph must be undirected, got a directed graph; use graph.to_undirected()")
        graph = nx.to_numpy_array(graph, weight=None)  # type: ignore[call-overload]
    edges = _read_matrix(graph) != 0
    np.fill_diagonal(edges, False)

    one_way_edges = np.argwhere(edges & ~edges.T)
    if len(one_way_edges):
        row, column = one_way_edges[0]
        raise ValueError(f"graph must be undirected (symmetric), got an edge from {row} to {column} but none back")

    components = nx.number_connected_components(nx.from_numpy_array(edges))
    if components != 1:
        raise ValueError(f"graph must be connected, got a disconnected graph of {components} parts")
    return torch.from_numpy(edges).double()


def _read_matrix(graph: GraphSpec) -> np.ndarray:
    """Return a dense or sparse matrix from any library as a square NumPy array with no negative or NaN entries."""
    if isinstance(graph, Tensor):
        graph = graph.detach().to_dense().cpu().double()
    try:
        dense = graph.toarray() if hasattr(graph, "toarray") else graph
        matrix = np.asarray(dense, dtype=float)
    except (TypeError, ValueError):
        kinds = "a networkx graph, an adjacency matrix or a function of n"
        raise TypeError(f"graph must be {kinds}, got {quote(graph)}") from None

    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"graph must be a square adjacency matrix, got shape {matrix.shape}")
    invalid_entries = matrix[~(matrix >= 0)]  # NaN fails every comparison.
    if len(invalid_entries):
        raise ValueError(f"graph must have no negative or NaN entries, got {invalid_entries[0]}")
    return matrix
