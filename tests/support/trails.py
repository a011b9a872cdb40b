"""Constructed audit trails, in which a node's story has a letter for its status in each round."""

import json
import re

from robustagg.audit import trail

STATUSES = {
    "o": "ok",
    "d": "differs",
    "h": "held back",
    "s": "suspect",
    "r": "rejected",
    "b": "banned",
    "i": "idle",
    "n": "no reply",
}


def write_trail(folder, stories, node_fields=None, round_fields=None, **every_round):
    """Append a round to the trail for each letter of the stories.

    Args:
        folder: The audit's folder.
        stories: For each node's name, a key of STATUSES for each round.
        node_fields: A function from a node's name and a round's number to fields that override those of its entry.
        round_fields: For some rounds' numbers, fields that override those of their lines.
        **every_round: Fields that override those of every line.
    """
    folder.mkdir(exist_ok=True)
    for number, letters in enumerate(zip(*stories.values(), strict=True), start=1):
        nodes = []
        for name, letter in zip(stories, letters, strict=True):
            entry = _make_entry(name, STATUSES[letter], number)
            if node_fields:
                entry |= node_fields(name, number)
            nodes.append(entry)
        line = {"reputation": "default", "decisions": [], "standing": {}, "nodes": nodes} | every_round
        if round_fields:
            line |= round_fields.get(number, {})
        trail.append(folder, line)


def _make_entry(name, status, round_number):
    entry = {"name": name, "status": status, "trust": 1.0, "share": 0.0, "influence": 0.0}
    if status in ("ok", "differs", "held back", "suspect"):
        entry |= {"share": 0.1, "influence": 0.1}
    if status in ("differs", "held back", "suspect", "rejected", "idle"):
        entry["reason"] = f"{status} for cause {round_number}"
    return entry


def read_lines(folder):
    """Return the trail's rounds, read as any program would that expects JSON on every line."""
    return [json.loads(line) for line in (folder / trail.NAME).read_text().splitlines()]


def row(text, name):
    """Return a node's row of the printed table, as its cells by their headings. An empty last cell is left out."""
    table = text[text.index("\nnode  ") + 1 :].split("\n\n")[0]
    headings, *rows = [re.split(r"  +", line) for line in table.splitlines()]
    cells = next(cells for cells in rows if cells[0] == name)
    return dict(zip(headings[1:], cells[1:], strict=False))


def page_data(folder):
    """Return the data in the folder's report.html."""
    page = (folder / "report.html").read_text("utf-8")
    return json.loads(re.search(r'json">(.*?)</script>', page)[1])
