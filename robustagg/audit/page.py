"""Write the audit's page, report.html.

The page is one file that loads nothing. It holds the summary as JSON, which the scripts in `assets/` draw as elements
and text, so nothing that a client chose can become markup.

Charts have a point for each *span* of rounds. That is one round in a short run, and several in a long one.
"""

import base64
import hashlib
import json
import math
import shlex
import statistics
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from robustagg.audit.comparison import Comparison
from robustagg.audit.history import IDLE, STATUSES, Curve, Node, Series
from robustagg.audit.performance import format_metric, typical_curve
from robustagg.audit.summary import Summary
from robustagg.audit.table import COLUMNS, Column, verdict_label
from robustagg.audit.verdicts import Finding
from robustagg.files import remove_partial_files, write_atomically
from robustagg.text import display_name, printable

NAME = "report.html"
_SCRIPTS = ("elements.js", "charts.js", "page.js")

_MIN_SPANS = 10
_MAX_SPANS = 120
_MAX_POINTS = 300_000
"""In one column's charts, for all nodes together. It keeps the file to a few megabytes."""
_MAX_METRICS = 12
_MAX_REASON_LENGTH = 300
_WIDEST_SCALE = 4
"""A metric's charts share a scale, apart from those that reach this many times as far from 0 as is typical."""


def write_page(summary: Summary, comparison: Comparison | None = None) -> Path:
    """Write report.html into the audit's folder, and return its path.

    Raises:
        OSError: If it cannot be written.
    """
    path = summary.folder / NAME
    remove_partial_files(summary.folder, NAME)
    write_atomically(path, _render(summary, comparison).encode(), durable=False)
    return path


def _render(summary: Summary, comparison: Comparison | None) -> str:
    script = "\n".join(_read_asset(name) for name in _SCRIPTS)
    # The page's security policy lets only the script with this hash run.
    script_hash = hashlib.sha256(script.encode()).digest()
    data = json.dumps(_page_data(summary, comparison), separators=(",", ":"), allow_nan=False)
    template = Template(_read_asset("page.html"))
    return template.substitute(
        style=_read_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(script_hash).decode(),
        data=data.replace("<", "\\u003c"),  # Without a "<", nothing can end the element that holds the data.
    )


def _read_asset(name: str) -> str:
    return (files("robustagg.audit") / "assets" / name).read_text("utf-8")


# The data that page.js draws


def _page_data(summary: Summary, comparison: Comparison | None) -> dict[str, Any]:
    nodes = [finding.node for finding in summary.findings]
    spans = _split_into_spans(summary.history.rounds, len(nodes))
    metrics = _affordable_metrics(summary.metrics, len(nodes), spans)
    return {
        "headline": summary.headline(),
        "subtitle": summary.subtitle(),
        "alerts": summary.alerts(),
        "watching": summary.history.is_watching,
        "reputation": summary.history.reputation,
        "command": summary.command(),
        "refreshCommand": summary.command(comparison.other_folder if comparison else None),
        "notes": summary.notes,
        "decisions": summary.decisions_by_heading(),
        "statuses": STATUSES,
        "spans": spans.tolist(),
        "columns": [_column_data(column, summary) for column in COLUMNS],
        "metrics": [_metric_data(metric, nodes, spans) for metric in metrics],
        "nodes": _nodes_data(summary, metrics, spans),
        "comparison": comparison and _comparison_data(comparison),
    }


def _column_data(column: Column, summary: Summary) -> dict[str, Any]:
    heading = column.heading(summary)
    return {"name": column.name, "heading": heading, "limits": column.limits, "dashedLine": column.dashed_line}


def _nodes_data(summary: Summary, metrics: Sequence[str], spans: np.ndarray) -> list[dict[str, Any]]:
    waiting_actions = {decision.name: decision.action for decision in summary.waiting}
    nodes = []
    for finding in summary.findings:
        node = finding.node
        name = display_name(node.name)
        nodes.append(
            {
                "name": name,
                "shellName": shlex.quote(name),
                "id": node.id and display_name(node.id),
                "verdict": finding.verdict,
                "label": verdict_label(finding, summary),
                "remark": finding.remark,
                "evidence": finding.evidence,
                "reason": finding.reason,
                "reasons": _reasons_data(node),
                "override": summary.history.overrides.get(node.name),
                "waiting": waiting_actions.get(node.name),
                "cells": {column.name: column.text(finding) for column in COLUMNS},
                "metrics": [_reported_data(node, metric, spans) for metric in metrics],
                **_charts_data(node.series(), spans),
            }
        )
    return nodes


def _reasons_data(node: Node) -> list[dict[str, str]]:
    reasons = []
    for (status, _), reason in reversed(node.reasons.items()):
        text = printable(reason.text, _MAX_REASON_LENGTH)
        reasons.append({"status": STATUSES[status], "text": text, "when": reason.when()})
    return reasons


def _percentage(fraction: float | None) -> int | None:
    if fraction is None:
        return None
    return round(100 * fraction)


# The nodes' own metrics. A node's are listed in the order of the run's, since their names are no safe keys in a script.


def _affordable_metrics(metrics: Sequence[str], num_nodes: int, spans: np.ndarray) -> Sequence[str]:
    affordable = _MAX_POINTS // max(num_nodes * len(spans), 1)
    return metrics[: np.clip(affordable, 1, _MAX_METRICS)]


def _metric_data(metric: str, nodes: Sequence[Node], spans: np.ndarray) -> dict[str, Any]:
    typical = _curve_data(typical_curve(nodes, metric), spans)
    return {"name": printable(metric), "limits": _common_limits(metric, nodes), "typical": typical}


def _reported_data(node: Node, metric: str, spans: np.ndarray) -> dict[str, Any] | None:
    curve = node.curve(metric)
    if len(curve.values) == 0:
        return None
    return {"latest": format_metric(curve.values[-1]), "curve": _curve_data(curve, spans)}


def _common_limits(metric: str, nodes: Sequence[Node]) -> tuple[float, float]:
    """Return the bottom and the top of a metric's charts. One node's absurd claim must not flatten all the others."""
    all_values = [node.curve(metric).values for node in nodes if metric in node.metrics]
    furthest = _WIDEST_SCALE * statistics.median_low(abs(values).max() for values in all_values)
    ordinary = np.concatenate([values for values in all_values if abs(values).max() <= furthest])
    return float(ordinary.min(initial=0)), float(ordinary.max(initial=0))


def _comparison_data(comparison: Comparison) -> dict[str, Any]:
    runs = (comparison.before, comparison.after)
    nodes = [finding.node for run in runs for finding in run.summary.findings]
    spans = _split_into_spans([number for run in runs for number in run.summary.history.rounds], len(nodes))
    metrics = _affordable_metrics(comparison.metrics, len(nodes), spans)

    rows = []
    for row in comparison.rows:
        findings = (row.before, row.after)
        by_metric = []
        for metric in metrics:
            curves = [_curve_data(finding.node.curve(metric), spans) if finding else [] for finding in findings]
            by_metric.append({"cells": [*row.cells(metric), row.mean_change(metric)], "curves": curves})
        verdicts = [_verdict_data(finding, run.summary) for finding, run in zip(findings, runs, strict=True)]
        rows.append({"name": display_name(row.name), "verdicts": verdicts, "metrics": by_metric})
    return {
        "labels": [run.label for run in runs],
        "description": comparison.description(),
        "caveats": comparison.caveats(),
        "spans": spans.tolist(),
        "metrics": [{"name": printable(metric), "limits": _common_limits(metric, nodes)} for metric in metrics],
        "rows": rows,
    }


def _verdict_data(finding: Finding | None, summary: Summary) -> dict[str, str]:
    if finding is None:
        return {"verdict": "unclear", "label": "absent"}
    return {"verdict": finding.verdict, "label": verdict_label(finding, summary)}


# From rounds to spans


def _split_into_spans(round_numbers: Sequence[int], num_nodes: int) -> np.ndarray:
    """Return the first and the last round of each span, with shape (spans, 2)."""
    rounds = np.unique(round_numbers)
    points_per_node = _MAX_POINTS // max(num_nodes, 1)
    span_limit = np.clip(points_per_node, _MIN_SPANS, _MAX_SPANS)
    rounds_per_span = math.ceil(len(rounds) / span_limit)
    spans = []
    for start in range(0, len(rounds), rounds_per_span):
        span = rounds[start : start + rounds_per_span]
        spans.append((span[0], span[-1]))
    return np.array(spans)


def _charts_data(series: Series, spans: np.ndarray) -> dict[str, Any]:
    """Return a node's chart for each column, and its strip of statuses."""
    last_rounds = spans[:, 1]
    span_of_round = np.searchsorted(last_rounds, series.round)
    charts = {}
    for column in COLUMNS:
        charts[column.name] = _mean_percentages(column.values(series), span_of_round, len(spans))
    return {"charts": charts, "strip": _strip_data(series.status, span_of_round, len(spans))}


def _strip_data(status: np.ndarray, span_of_round: np.ndarray, span_count: int) -> dict[str, list[Any]]:
    """Return the code of each span's worst status, and the percentage of its rounds, idle ones aside, that had it."""
    worst = np.full(span_count, IDLE)
    np.maximum.at(worst, span_of_round, status.astype(int))
    had_worst = np.where(status == IDLE, np.nan, status == worst[span_of_round])
    return {"worst": worst.tolist(), "percentages": _mean_percentages(had_worst, span_of_round, span_count)}


def _curve_data(curve: Curve, spans: np.ndarray) -> list[float | None]:
    last_rounds = spans[:, 1]
    means = _means(curve.values, np.searchsorted(last_rounds, curve.rounds), len(spans))
    return [mean and float(format_metric(mean)) for mean in means]


def _mean_percentages(values: np.ndarray, span_of_round: np.ndarray, span_count: int) -> list[int | None]:
    return [_percentage(mean) for mean in _means(values, span_of_round, span_count)]


def _means(values: np.ndarray, span_of_round: np.ndarray, span_count: int) -> list[float | None]:
    """Return the mean of each span's finite values, or None for a span that has none."""
    known = np.isfinite(values)
    totals = np.bincount(span_of_round[known], weights=values[known], minlength=span_count)
    counts = np.bincount(span_of_round[known], minlength=span_count)
    means: list[float | None] = []
    for total, count in zip(totals.tolist(), counts.tolist(), strict=True):
        if count == 0:
            means.append(None)
        else:
            means.append(total / count)
    return means
