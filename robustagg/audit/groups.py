"""Find the groups of nodes that move together.

In each round, the trail names the node whose deviation from the median was most like a node's own. The two are *close*
in that round if they were also far more alike than is usual. A group's members are often close to one another.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from robustagg.audit.history import DIFFERS, OK, SUSPECT, Node, Series
from robustagg.audit.verdicts import happens_often

_CLOSE_MARGIN = 0.25
"""Two nodes are close if their cosine is this much of the way from the round's usual cosine to 1."""
_REGULAR_FRACTION = 0.8
"""A node's regular partners make up this much of its close rounds. The rest could join two groups by accident."""


class Group(NamedTuple):
    """Nodes that move together.

    Attributes:
        members: The nodes, in the order of their names.
        fraction_close: The fraction of their rounds in which they were close to another of the group.
        cosine: Their median cosine in those rounds.
        usual_cosine: The median, over the same rounds, of a typical node's cosine.
    """

    members: list[Node]
    fraction_close: float
    cosine: float
    usual_cosine: float


def find_groups(nodes: Sequence[Node]) -> list[Group]:
    """Return the groups among a run's nodes, the most alike first."""
    nodes_by_index = {node.index: node for node in nodes}
    candidates = {}
    for node in nodes:
        series = _compared_rounds(node)
        if happens_often(_was_close(series)):
            candidates[node.index] = series

    groups = []
    for component in nx.connected_components(_link_regular_partners(candidates)):
        close_rounds = _close_rounds_of_members(sorted(component), candidates)
        # What most nodes do is the usual thing, and no group.
        if 2 <= len(close_rounds) <= len(nodes) / 2:
            members = [nodes_by_index[index] for index in close_rounds]
            total_rounds = sum(len(candidates[index].round) for index in close_rounds)
            groups.append(_measure_group(members, list(close_rounds.values()), total_rounds))
    return sorted(groups, key=lambda group: -group.cosine)


def _compared_rounds(node: Node) -> Series:
    """Return the rounds since the node's latest pardon in which its update was compared with the others."""
    series = node.series_since_pardon()
    was_usable = np.isin(series.status, (OK, DIFFERS, SUSPECT))
    return series.select(was_usable & np.isfinite(series.influence))


def _was_close(series: Series) -> np.ndarray:
    threshold = series.usual_cosine + _CLOSE_MARGIN * (1 - series.usual_cosine)
    return np.isfinite(series.most_similar) & (series.cosine > threshold)


def _link_regular_partners(candidates: dict[int, Series]) -> nx.Graph:
    graph: nx.Graph = nx.Graph()
    for index, series in candidates.items():
        for partner in _regular_partners(series):
            if partner in candidates:
                graph.add_edge(index, partner)
    return graph


def _regular_partners(series: Series) -> list[int]:
    """Return the indices of the nodes that this one is most often close to. In a large group, they take turns."""
    partner_by_round = series.most_similar[_was_close(series)].astype(int).tolist()
    partners = []
    rounds_covered = 0
    for partner, rounds in Counter(partner_by_round).most_common():
        partners.append(partner)
        rounds_covered += rounds
        if rounds_covered >= _REGULAR_FRACTION * len(partner_by_round):
            break
    return partners


def _close_rounds_of_members(linked: list[int], candidates: dict[int, Series]) -> dict[int, Series]:
    """For each of the linked nodes that is often close to another of them, return the rounds in which it was."""
    close_rounds = {}
    for index in linked:
        series = candidates[index]
        close_to_linked = _was_close(series) & np.isin(series.most_similar, linked)
        if happens_often(close_to_linked):
            close_rounds[index] = series.select(close_to_linked)
    return close_rounds


def _measure_group(members: list[Node], close_rounds: list[Series], total_rounds: int) -> Group:
    cosines = np.concatenate([series.cosine for series in close_rounds])
    usual_cosines = np.concatenate([series.usual_cosine for series in close_rounds])
    return Group(
        members=sorted(members, key=lambda node: node.name),
        fraction_close=len(cosines) / total_rounds,
        cosine=float(np.median(cosines)),
        usual_cosine=float(np.median(usual_cosines)),
    )
