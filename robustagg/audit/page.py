"""report.html: one file, whose script draws what it is given as data. Nothing from a client becomes markup."""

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

from robustagg.audit.findings import Finding
from robustagg.audit.history import IDLE, STATUSES, Columns
from robustagg.audit.printable import label, printable
from robustagg.audit.summary import Summary, when
from robustagg.files import write_atomically

NAME = "report.html"
_MOST_SPANS, _FEWEST_SPANS = 120, 10
_MOST_POINTS = 300_000
"""Of one kind, in the charts of all nodes together. It keeps the file to a few megabytes."""


def write_page(summary: Summary) -> Path:
    """A browser that reloads sees the old page or the new one, even while two commands write it."""
    path = summary.folder / NAME
    write_atomically(path, _html(summary).encode())
    return path


def _html(summary: Summary) -> str:
    script = "\n".join(map(_asset, ("elements.js", "charts.js", "page.js")))
    return Template(_asset("page.html")).substitute(
        style=_asset("page.css"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        # Without a "<", nothing can end the element that holds the data.
        data=json.dumps(_content(summary), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )


def _asset(name: str) -> str:
    return (files("robustagg.audit") / "assets" / name).read_text("utf-8")


def _content(summary: Summary) -> dict[str, Any]:
    history = summary.history
    rounds = np.unique(history.rounds)
    most = np.clip(_MOST_POINTS // max(len(history.nodes), 1), _FEWEST_SPANS, _MOST_SPANS)
    step = math.ceil(len(rounds) / most)
    spans = np.array([(span[0], span[-1]) for span in np.split(rounds, range(step, len(rounds), step))])
    waiting = {name: action for action, name, _ in summary.waiting}
    places = {finding.node.index: place for place, finding in enumerate(summary.findings)}
    return {
        "headline": summary.headline(),
        "scope": summary.scope(),
        "reputation": history.reputation,
        "command": summary.command(),
        "notes": summary.notes,
        "decisions": summary.decisions(),
        "statuses": STATUSES,
        "spans": spans.tolist(),
        "nodes": [
            _node(finding)
            | {"standing": history.standing.get(finding.node.name), "waiting": waiting.get(finding.node.name)}
            | {"series": _series(finding.node.columns(), spans[:, 1])}
            for finding in summary.findings
        ],
        "groups": [
            group._asdict() | {"members": sorted(places[node.index] for node in group.members)}
            for group in summary.groups
        ],
    }


def _node(finding: Finding) -> dict[str, Any]:
    node = finding.node
    return {
        "name": label(node.name),
        "quoted": shlex.quote(label(node.name)),
        "id": node.id and label(node.id),
        "kind": finding.kind,
        "evidence": finding.evidence,
        "reason": finding.reason,
        "influence": None if finding.influence is None else round(100 * finding.influence),
        "trust": None if finding.trust is None else round(100 * finding.trust),
        "reasons": [
            (status, printable(remark.text, 300), when(remark))
            for (status, _), remark in reversed(node.reasons.items())
        ],
    }


def _series(own: Columns, ends: np.ndarray) -> dict[str, list[Any]]:
    """In percent, for each span of rounds. Its worst status comes with how much of the span had it."""
    span, worst = np.searchsorted(ends, own.round), np.full(len(ends), IDLE)
    np.maximum.at(worst, span, own.status.astype(int))

    def means(values: np.ndarray) -> list[int | None]:
        known = np.isfinite(values)
        sums, counts = (np.bincount(span[known], each, len(ends)).tolist() for each in (values[known], None))
        return [round(100 * total / count) if count else None for total, count in zip(sums, counts, strict=True)]

    return {
        "influence": means(own.influence),
        "trust": means(own.trust),
        "status": worst.tolist(),
        "extent": means(np.where(own.status == IDLE, np.nan, own.status == worst[span])),
    }
