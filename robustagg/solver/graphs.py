"""Peer graphs, and the matrices by which peers mix their neighbours' values."""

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


def random_connected_graph(n: int, ratio: float = 0.15, seed: int = 0) -> nx.Graph:
    """The paper's network: a random spanning tree, filled up at random to ratio × n(n + 1)/2 edges.

    It always has the tree's n − 1 edges. With its defaults the function itself can be passed as `graph`.
    """
    check_integer("n", n, 1)
    check_number("ratio", ratio)
    if ratio > 1:
        raise ValueError(f"ratio must be at most 1, got {ratio}")
    generator = random.Random(seed)
    graph = nx.empty_graph(n)
    if n > 1:
        graph.add_edges_from(nx.from_prufer_sequence([generator.randrange(n) for _ in range(n - 2)]).edges)
    spare = sorted(nx.non_edges(graph))
    wanted = round(ratio * n * (n + 1) / 2) - (n - 1)
    graph.add_edges_from(generator.sample(spare, min(max(wanted, 0), len(spare))))
    return graph


def metropolis_hastings(graph: GraphSpec) -> Tensor:
    """The mixing matrix with 1 / (1 + the larger degree of its ends) on each edge, as in the paper."""
    edges = adjacency_matrix(graph)
    degrees = edges.sum(1)
    return _keep_the_rest(edges / (1 + torch.maximum(degrees, degrees[:, None])))


def max_degree(graph: GraphSpec) -> Tensor:
    """The mixing matrix with 1 / (1 + the graph's largest degree) on every edge."""
    edges = adjacency_matrix(graph)
    return _keep_the_rest(edges / (1 + edges.sum(1).max()))


def graph_laplacian(graph: GraphSpec, n: int, mixing: Mixing) -> Tensor:
    """I − W, whose null space is the consensus."""
    edges = adjacency_matrix(graph(n) if callable(graph) else graph)
    if len(edges) != n:
        raise ValueError(
            f"graph must have one node for each of the {n} updates, got {len(edges)} nodes. "
            "Pass a function of n if the number varies."
        )
    laplacian = torch.eye(n, dtype=torch.float64, device="cpu") - mixing(edges)
    links = (laplacian < 0).fill_diagonal_(False)
    if not (
        torch.equal(links, edges > 0) and torch.allclose(laplacian, laplacian.T) and laplacian.sum(1).norm() < 1e-9
    ):
        raise ValueError("mixing must give a symmetric matrix whose rows sum to 1, positive on the graph's edges only")
    return laplacian


def adjacency_matrix(graph: GraphSpec) -> Tensor:
    """Zeros and ones in the graph's own node order. Edge weights, repeated edges and self-loops are ignored."""
    if isinstance(graph, nx.Graph):
        if graph.is_directed():
            raise ValueError("graph must be undirected, got a directed graph; use graph.to_undirected()")
        graph = nx.to_numpy_array(graph, weight=None)  # type: ignore[call-overload]
    edges = _read_matrix(graph) != 0
    np.fill_diagonal(edges, False)
    for row, column in np.argwhere(edges & ~edges.T)[:1]:
        raise ValueError(f"graph must be undirected (symmetric), got an edge from {row} to {column} but none back")
    parts = nx.number_connected_components(nx.from_numpy_array(edges))
    if parts != 1:
        raise ValueError(f"graph must be connected, got a disconnected graph of {parts} parts")
    return torch.from_numpy(edges).double()


def _read_matrix(graph: GraphSpec) -> np.ndarray:
    if isinstance(graph, Tensor):
        graph = graph.detach().to_dense().cpu().double()
    try:
        matrix = np.asarray(graph.toarray() if hasattr(graph, "toarray") else graph, dtype=float)
    except (TypeError, ValueError):
        kinds = "a networkx graph, an adjacency matrix or a function of n"
        raise TypeError(f"graph must be {kinds}, got {quote(graph)}") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"graph must be a square adjacency matrix, got shape {matrix.shape}")
    for value in matrix[~(matrix >= 0)][:1]:
        raise ValueError(f"graph must have no negative or NaN entries, got {value}")
    return matrix


def _keep_the_rest(off_diagonal: Tensor) -> Tensor:
    return off_diagonal + torch.diag(1 - off_diagonal.sum(1))
