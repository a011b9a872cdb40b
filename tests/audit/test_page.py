"""The page is one file that loads nothing, and its charts hold what the trail holds."""

import base64
import hashlib
import json
import re
import subprocess
from html.parser import HTMLParser

import pytest

from robustagg.audit import decisions, trail
from robustagg.audit.command import run_audit
from robustagg.cli import main

AWKWARD_NAMES = [
    "</script><img src=x>",
    "\x1b[2J\x9b\r\n",
    "\\x1b[2J\\x9b\\r\\n",
    "a'; $(b) `c`",
    "--",
    "\u202e\0\ud800",
    " a",
    "",
]


def make_page(folder, rounds, **every_round):
    """Write a trail with a list of entries for each round, audit it, and return the page's HTML."""
    for nodes in rounds:
        trail.append(folder, {"reputation": "default", "nodes": nodes} | every_round)
    run_audit(folder)
    return (folder / "report.html").read_text("utf-8")


def data_of(page):
    return json.loads(re.search(r'json">(.*?)</script>', page)[1])


def entry(name, status="ok", influence=0.5, **fields):
    return {"name": name, "status": status, "share": 0.5, "influence": influence, "trust": 0.8} | fields


def tags_of(page):
    """Return each opening tag's name and attributes."""
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda name, attributes: tags.append((name, attributes))
    parser.feed(page)
    return tags


def test_what_clients_chose_stays_text(tmp_path_factory):
    def page_with_everywhere(text):
        node = entry(text, "suspect", reason=text, node=text, metrics={text: 1.0})
        return make_page(tmp_path_factory.mktemp("run"), [[node]], notes=[text], why_kept=text)

    markup = "</script><!--<script><img src=x onerror=alert(1)>$script"
    page = page_with_everywhere(markup)
    assert tags_of(page) == tags_of(page_with_everywhere("a"))
    (node,) = data_of(page)["nodes"]
    assert node["name"] == markup
    assert node["reason"] == markup
    assert data_of(page)["metrics"][0]["name"] == markup
    assert not re.search(r"innerHTML|outerHTML|insertAdjacentHTML|document\.write|eval\(", page)


def test_it_loads_nothing_and_admits_only_its_own_script(tmp_path):
    page = make_page(tmp_path, [[entry("a")]])
    script = re.search(r"<script>(.*)</script>", page, re.DOTALL)[1]
    script_hash = hashlib.sha256(script.encode()).digest()
    assert f"'sha256-{base64.b64encode(script_hash).decode()}'" in page
    assert "default-src 'none'" in page
    for _, attributes in tags_of(page):
        assert dict(attributes).keys().isdisjoint({"src", "href"})


def test_charts_are_in_fair_shares_with_gaps_where_a_node_sat_out(tmp_path):
    no_update = {"share": 0.0, "influence": 0.0, "trust": None}
    rounds = [
        [entry("a", influence=0.25, progress_gap=-1.5), entry("b")],
        [entry("a", "idle", **no_update), entry("b")],
        [entry("b")],
        [entry("a", "rejected", **no_update), entry("b")],
    ]
    data = data_of(make_page(tmp_path, rounds))
    node = next(node for node in data["nodes"] if node["name"] == "a")
    assert node["charts"]["influence"] == [50, None, None, 0]
    assert node["charts"]["progress"] == [-50, None, None, None]
    assert node["charts"]["trust"] == [80, None, None, None]
    assert [data["statuses"][code] for code in node["strip"]["worst"]] == ["ok", "idle", "idle", "rejected"]


def test_a_long_run_is_averaged_without_hiding_or_swelling_a_stray_round(tmp_path):
    rounds = [[entry("a"), entry("b")] for _ in range(480)]
    rounds[5] = [entry("a", "suspect", influence=0.0), entry("b")]
    data = data_of(make_page(tmp_path, rounds))
    node = data["nodes"][0]
    assert data["spans"] == [[first, first + 3] for first in range(1, 481, 4)]
    assert node["charts"]["influence"] == [100, 75] + [100] * 118
    assert node["strip"]["worst"][1] == data["statuses"].index("suspect")
    assert node["strip"]["percentages"][1] == 25


def test_reasons_that_differ_only_in_figures_are_one(tmp_path):
    rounds = [[entry("a", "differs", reason=f"is {times} times as far")] for times in (2, 3.5, 40)]
    (node,) = data_of(make_page(tmp_path, rounds))["nodes"]
    assert node["reasons"] == [{"status": "differs", "text": "is 40 times as far", "when": "rounds 1 to 3"}]


def test_nodes_are_not_grouped_even_if_an_old_trail_pairs_them(tmp_path):
    pair = [entry("a", companion="b", cosine=0.9), entry("b", companion="a", cosine=0.9)]
    page = make_page(tmp_path, [[*pair, *map(entry, "cdef")]] * 10, format=1)
    assert len(data_of(page)["nodes"]) == 6
    assert "together" not in page + run_audit(tmp_path)


@pytest.mark.parametrize("name", AWKWARD_NAMES, ids=range(len(AWKWARD_NAMES)))
def test_a_command_means_its_own_node_in_a_shell(tmp_path, name):
    folder = tmp_path / "it's a run"
    folder.mkdir()
    nodes = [entry(each, "suspect" if each == name else "ok") for each in AWKWARD_NAMES]
    data = data_of(make_page(folder, [nodes] * 3))
    command = f"{data['command']} --ban {data['nodes'][0]['shellName']}"

    # printf prints the words into which the shell splits the command.
    words = subprocess.check_output(["sh", "-c", f"printf '%s\\n' {command}"], text=True).splitlines()
    assert main(words[1:]) == 0
    waiting, _ = decisions.waiting(folder)
    assert [(decision.action, decision.name) for decision in waiting] == [("ban", name)]
