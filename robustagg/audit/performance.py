"""Read the nodes' own metrics: choose those to show, and find the nodes that do far worse than the others.

The metrics are claims, so every yardstick here is a median over the nodes.
"""

import statistics
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from robustagg.audit.history import Curve, Node
from robustagg.audit.site_metrics import kind_of
from robustagg.text import printable

Course = Literal["caught up", "improving", "trailing", "too early", "stalled", "no better", "not the worst"]
_NOT_IMPROVING: tuple[Course, ...] = ("stalled", "no better")

_LOW_ACCURACY = 0.8
_HIGH_LOSS = 2
"""Both are in units of the typical node's value in the same round."""
_FAR_BEHIND = 0.6
"""Of the typical node's accuracy. A node that keeps above this has been learnt from, if less well than the others."""
_NOTABLE = 0.1
"""A smaller difference is noise. It is in units of the largest that the typical node's value has been."""
_LATEST_REPORTS = 5
_FEWEST_REPORTS = 3
_STRETCH = 10
"""In reports. A gap that lasts for most of so many is no accident."""
_PATIENCE = 15
"""In reports. A site with unusual data can take about this long to improve notably."""
LOSS_HAS_RISEN = -0.5
"""In units of the typical node's implied progress."""

_READINGS: dict[Course, str] = {
    "caught up": "It has caught up since, as a site does whose data merely differ.",
    "improving": "It is improving, as a site does whose data merely differ.",
    "trailing": "The model has learnt much of its data, which may just be unusual. Some wrong labels look the same.",
    "too early": "It is too early to tell wrong labels from unusual data, which a model is slow to learn.",
    "stalled": "It has stopped improving: its labels may be wrong, or the model serves it badly.",
    "no better": "It is no better than at the start, which suggests wrong labels, or data that the model ignores.",
    "not the worst": (
        "Another node does worse still, and may be harming the model. So this one's data may just be unusual. "
        "Decide about the other first, and then look again."
    ),
}


class Lag(NamedTuple):
    """That a node's main metric is, or was, clearly worse than the others'.

    Attributes:
        course: How that has developed.
        facts: The figures, as the rest of a sentence that starts "it".
        is_current: Whether it was far behind in most of its latest reports.
    """

    course: Course
    facts: str
    is_current: bool = False

    def is_serious(self, model_may_be_damaged: bool) -> bool:
        """Return whether it is more than unusual data would explain. On a damaged model no course excuses it."""
        if model_may_be_damaged:
            return self.is_current
        return self.course not in ("caught up", "improving", "trailing")

    def describe(self, model_may_be_damaged: bool) -> str:
        """Return the facts, and what their course suggests. On a damaged model even wrong labels can catch up."""
        if model_may_be_damaged and self.course == "trailing":
            return f"It {self.facts}. Wrong labels and unusual data look alike while the model may be damaged."
        if model_may_be_damaged and self.course == "caught up":
            return f"It {self.facts}. The gap has closed, but that says little while the model may be damaged."
        if model_may_be_damaged and self.course == "improving":
            return f"It {self.facts}. It has improved, but that says little while the model may be damaged."
        return f"It {self.facts}. {_READINGS[self.course]}"


def metric_names(nodes: Collection[Node]) -> list[str]:
    """Return the names of all the nodes' metrics, the most telling first.

    Those that most nodes report lead, so that one node cannot choose. Then accuracy comes before loss, and evaluation
    before training.
    """
    reporters = Counter(name for node in nodes for name in node.metrics)
    num_reporting = sum(bool(node.metrics) for node in nodes)

    def rank(name: str) -> tuple[object, ...]:
        is_rare = 2 * reporters[name] <= num_reporting
        kind = ("accuracy", "loss", None).index(kind_of(name))
        return is_rare, kind, not name.startswith("evaluate/"), -reporters[name], len(name), name

    return sorted(reporters, key=rank)


def typical_curve(nodes: Collection[Node], name: str) -> Curve:
    """Return the median of a metric over the nodes, in each round. Of two middle values it takes the better."""
    by_round = defaultdict(list)
    for node in nodes:
        curve = node.curve(name)
        for round_number, value in zip(curve.rounds.tolist(), curve.values.tolist(), strict=True):
            by_round[round_number].append(value)
    median = statistics.median_low if kind_of(name) == "loss" else statistics.median_high
    rounds = sorted(by_round)
    return Curve(np.array(rounds), np.array([median(by_round[round_number]) for round_number in rounds]))


def find_lags(nodes: Collection[Node], name: str) -> dict[str, Lag]:
    """Return, by the node's name, the lags in one metric. There are none unless it is an accuracy or a loss."""
    if kind_of(name) is None:
        return {}
    typical = typical_curve(nodes, name)
    lags = {}
    for node in nodes:
        lag = _find_lag(name, node.curve(name), typical)
        if lag is not None:
            lags[node.name] = lag

    # Wrong labels keep their weight, and the harm that they do falls hardest on sites with unusual data.
    stuck = [node for node in nodes if node.name in lags and lags[node.name].course in _NOT_IMPROVING]
    for node_name in _clearly_above_the_worst(stuck, name, typical):
        lags[node_name] = lags[node_name]._replace(course="not the worst")
    return lags


def remark_on(node: Node, metric: str, lag: Lag | None, model_may_be_damaged: bool) -> str:
    """Return sentences on what a node's main metric adds to its verdict, or ""."""
    keeps_up = metric in node.metrics and (lag is None or lag.course == "caught up")
    progress = node.series_since_pardon().progress
    latest_progress = progress[np.isfinite(progress)][-_FEWEST_REPORTS:]
    # Junk labels can imply a rising loss too, but their metrics show it.
    if keeps_up and np.sum(latest_progress < LOSS_HAS_RISEN) == _FEWEST_REPORTS:
        return (
            "Its updates imply that its loss has risen, yet it reports doing about as well as the others. "
            "That suggests reversed updates rather than wrong labels."
        )
    if lag is None:
        return ""
    return lag.describe(model_may_be_damaged)


def format_metric(value: float) -> str:
    return f"{value:.4g}"


def _find_lag(name: str, own: Curve, typical: Curve) -> Lag | None:
    if len(own.rounds) < _FEWEST_REPORTS:
        return None
    others = typical.values[np.searchsorted(typical.rounds, own.rounds)]
    notable = _notable_difference(typical)
    if kind_of(name) == "accuracy":
        goodness = own.values
        is_behind = (own.values < _LOW_ACCURACY * others) & (others - own.values > notable)
    else:
        goodness = -own.values
        is_behind = (own.values > _HIGH_LOSS * others) & (own.values - others > notable)

    is_behind_lately = is_behind[-_LATEST_REPORTS:]
    if is_behind_lately.sum() >= _FEWEST_REPORTS:
        shown = np.flatnonzero(is_behind)[-_FEWEST_REPORTS:]  # The very last report may happen to be close.
        figures = _describe_means(own.values[shown], others[shown])
        course = _course(goodness, notable)
        if course in _NOT_IMPROVING and _is_within_reach(name, own.values, others):
            course = "trailing"
        return Lag(course, f"reports a far worse {printable(name)} than the others: {figures}", is_current=True)
    if is_behind.sum() >= _LATEST_REPORTS and not is_behind[-1]:
        first, *_, last = own.rounds[is_behind]
        when = f"in {is_behind.sum():,} of the rounds {first:,.0f} to {last:,.0f}"
        return Lag("caught up", f"reported a far worse {printable(name)} than the others {when}")
    return _find_steady_gap(name, own.values, others, notable)


def _describe_means(own: np.ndarray, others: np.ndarray) -> str:
    return f"about {own.mean():.3g}, where a typical node has {others.mean():.3g}"


def _notable_difference(typical: Curve) -> float:
    return float(_NOTABLE * abs(typical.values).max())


def _clearly_above_the_worst(nodes: Collection[Node], name: str, typical: Curve) -> list[str]:
    """Name the nodes that lately do notably better than the worst one. One that no longer reports is left out."""
    sign = 1 if kind_of(name) == "accuracy" else -1
    goodness = {}
    for node in nodes:
        curve = node.curve(name)
        if curve.rounds[-1] == typical.rounds[-1]:
            goodness[node.name] = sign * curve.values[-_LATEST_REPORTS:].mean()
    if not goodness:
        return []
    threshold = min(goodness.values()) + _notable_difference(typical)
    return [node_name for node_name, value in goodness.items() if value > threshold]


def _is_within_reach(name: str, own: np.ndarray, others: np.ndarray) -> bool:
    if kind_of(name) != "accuracy":
        return False
    return bool(own[-_LATEST_REPORTS:].mean() >= _FAR_BEHIND * others[-_LATEST_REPORTS:].mean())


def _find_steady_gap(name: str, own: np.ndarray, others: np.ndarray, notable: float) -> Lag | None:
    """Find an accuracy that is seldom far behind, but notably so in most reports of some long stretch."""
    if kind_of(name) != "accuracy" or len(own) < _STRETCH:
        return None
    gaps = np.median(sliding_window_view(others - own, _STRETCH), axis=1)
    if gaps.max() <= notable:
        return None
    if gaps[-1] <= notable and others[-1] - own[-1] <= notable:
        return Lag("caught up", f"reported a worse {printable(name)} than the others for a while, by {gaps.max():.2g}")
    figures = _describe_means(own[-_LATEST_REPORTS:], others[-_LATEST_REPORTS:])
    return Lag("trailing", f"reports a worse {printable(name)} than the others: {figures}")


def _course(goodness: np.ndarray, notable: float) -> Course:
    """Compare the end of a curve, in which higher is better, with its middle and its start."""
    width = max(len(goodness) // 5, 1)
    middle_index = (len(goodness) - width) // 2
    # These are medians, so that one lucky report is not taken for improvement.
    start = np.median(goodness[:width])
    middle = np.median(goodness[middle_index : middle_index + width])
    end = np.median(goodness[-width:])
    if end - max(start, middle) > notable:
        return "improving"
    if len(goodness) < _LATEST_REPORTS or (len(goodness) < _PATIENCE and end > start):
        return "too early"
    if end - start <= notable:
        return "no better"
    return "stalled"
