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
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from robustagg.audit.history import IDLE, STATUSES, History, Node, Series
from robustagg.audit.summary import Summary
from robustagg.audit.table import COLUMNS, Column
from robustagg.audit.verdicts import Finding
from robustagg.files import remove_partial_files, write_atomically
from robustagg.text import display_name, printable

NAME = "report.html"
_SCRIPTS = ("elements.js", "charts.js", "page.js")
_PAGE_COLUMNS = [column for column in COLUMNS if column.on_page]

_MIN_SPANS = 10
_MAX_SPANS = 120
_MAX_POINTS = 300_000
"""In one column's charts, for all nodes together. It keeps the file to a few megabytes."""
_MAX_REASON_LENGTH = 300


def write_page(summary: Summary) -> Path:
    """Write report.html into the audit's folder, and return its path.

    Raises:
        OSError: If it cannot be written.
    """
    path = summary.folder / NAME
    remove_partial_files(summary.folder, NAME)
    write_atomically(path, _render(summary).encode(), durable=False)
    return path


def _render(summary: Summary) -> str:
    script = "\n".join(_read_asset(name) for name in _SCRIPTS)
    # The page's security policy lets only the script with this hash run.
    script_hash = hashlib.sha256(script.encode()).digest()
    data = json.dumps(_page_data(summary), separators=(",", ":"), allow_nan=False)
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


def _page_data(summary: Summary) -> dict[str, Any]:
    spans = _split_into_spans(summary.history)
    return {
        "headline": summary.headline(),
        "subtitle": summary.subtitle(),
        "reputation": summary.history.reputation,
        "command": summary.command(),
        "notes": summary.notes,
        "decisions": summary.decisions_by_heading(),
        "statuses": STATUSES,
        "spans": spans.tolist(),
        "columns": [_column_data(column) for column in _PAGE_COLUMNS],
        "nodes": _nodes_data(summary, spans),
        "groups": _groups_data(summary),
    }


def _column_data(column: Column) -> dict[str, Any]:
    chart = None
    if column.chart is not None:
        chart = {"top": column.chart.top, "dashedLine": column.chart.dashed_line}
    return {"heading": column.heading, "chart": chart}


def _nodes_data(summary: Summary, spans: np.ndarray) -> list[dict[str, Any]]:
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
                "evidence": finding.evidence,
                "reason": finding.reason,
                "reasons": _reasons_data(node),
                "override": summary.history.overrides.get(node.name),
                "waiting": waiting_actions.get(node.name),
                "cells": {column.heading: _cell_data(column, finding) for column in _PAGE_COLUMNS},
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


def _cell_data(column: Column, finding: Finding) -> str | int | None:
    """Return a cell's text, or its number as a whole percentage."""
    value = column.value(finding)
    if value is None:
        return None
    if isinstance(value, str):
        return printable(value)
    return round(100 * value)


def _groups_data(summary: Summary) -> list[dict[str, Any]]:
    """Return the groups, with each member as its position in the page's list of nodes."""
    positions = {finding.node.index: position for position, finding in enumerate(summary.findings)}
    return [
        {
            "members": sorted(positions[node.index] for node in group.members),
            "fractionClose": group.fraction_close,
            "cosine": group.cosine,
            "usualCosine": group.usual_cosine,
        }
        for group in summary.groups
    ]


# From rounds to spans


def _split_into_spans(history: History) -> np.ndarray:
    """Return the first and the last round of each span, with shape (spans, 2)."""
    rounds = np.unique(history.rounds)
    points_per_node = _MAX_POINTS // max(len(history.nodes), 1)
    span_limit = np.clip(points_per_node, _MIN_SPANS, _MAX_SPANS)
    rounds_per_span = math.ceil(len(rounds) / span_limit)
    spans = []
    for start in range(0, len(rounds), rounds_per_span):
        span = rounds[start : start + rounds_per_span]
        spans.append((span[0], span[-1]))
    return np.array(spans)


def _charts_data(series: Series, spans: np.ndarray) -> dict[str, Any]:
    """Return a node's chart for each column that has one, and its strip of statuses."""
    last_rounds = spans[:, 1]
    span_of_round = np.searchsorted(last_rounds, series.round)
    charts = {}
    for column in _PAGE_COLUMNS:
        if column.chart is not None:
            charts[column.heading] = _mean_percentages(column.chart.values(series), span_of_round, len(spans))
    return {"charts": charts, "strip": _strip_data(series.status, span_of_round, len(spans))}


def _strip_data(status: np.ndarray, span_of_round: np.ndarray, span_count: int) -> dict[str, list[Any]]:
    """Return the code of each span's worst status, and the percentage of its rounds, idle ones aside, that had it."""
    worst = np.full(span_count, IDLE)
    np.maximum.at(worst, span_of_round, status.astype(int))
    had_worst = np.where(status == IDLE, np.nan, status == worst[span_of_round])
    return {"worst": worst.tolist(), "percentages": _mean_percentages(had_worst, span_of_round, span_count)}


def _mean_percentages(values: np.ndarray, span_of_round: np.ndarray, span_count: int) -> list[int | None]:
    """Return the mean of each span's finite values as a whole percentage, or None for a span that has none."""
    known = np.isfinite(values)
    totals = np.bincount(span_of_round[known], weights=values[known], minlength=span_count)
    counts = np.bincount(span_of_round[known], minlength=span_count)
    means: list[int | None] = []
    for total, count in zip(totals.tolist(), counts.tolist(), strict=True):
        if count == 0:
            means.append(None)
        else:
            means.append(round(100 * total / count))
    return means
