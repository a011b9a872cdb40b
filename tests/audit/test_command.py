"""`robustagg audit` on constructed trails, in which a node's story has a letter for its status in each round."""

import errno
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from robustagg import Reputation, aggregate
from robustagg.audit import decisions, trail
from tests.support.trails import page_data, row, write_trail


def waiting_decisions(folder):
    waiting, _ = decisions.waiting(folder)
    return [(decision.action, decision.name) for decision in waiting]


@pytest.mark.parametrize(
    ("story", "verdict"),
    [
        ("o" * 20, "fine"),
        ("s" + "o" * 3, "fine"),
        ("sss" + "o" * 9, "fine"),
        ("ooooosooooooooorooo", "fine"),
        ("d" * 10 + "o" * 20, "fine"),
        ("i" * 5, "idle"),
        ("ooooi", "fine"),
        ("h" * 10, "held back"),
        ("ohhh" + "o" * 9, "fine"),
        ("oooooh", "too early to say"),
        ("s" * 10 + "h" * 15, "held back"),
        ("oooshh", "held back"),
        ("hhhhshshs", "misbehaves"),
        ("s", "too early to say"),
        ("o" * 19 + "s", "too early to say"),
        ("o" * 50 + "srs", "misbehaves"),
        ("roo" * 10, "misbehaves"),
        ("siiiiiiiii" * 3, "misbehaves"),
        ("sssnnnn", "misbehaves"),
        ("s" * 10 + "o" * 90, "misbehaved earlier"),
        ("ss" + "d" * 10, "differs"),
        ("d" * 10 + "s", "differs"),
        ("ooonninn", "silent"),
        ("oooon", "too early to say"),
        ("ooono", "fine"),
    ],
)
def test_a_verdict_rests_on_many_or_recent_rounds(tmp_path, audit, story, verdict):
    write_trail(tmp_path, {"site": story, "other": "o" * len(story)})
    assert row(audit(), "site")["verdict"] == verdict


@pytest.mark.parametrize(
    ("story", "progress_gap", "verdict"),
    [
        ("ohhsss" + "h" * 30, -1.8, "misbehaves"),
        ("ohhsss" + "h" * 30, -0.9, "held back"),
        ("o" * 7 + "h" * 8, -2.1, "misbehaves"),
        ("o" * 7 + "hhhohhhh", -2.1, "misbehaves"),
        ("o" * 90 + "ssshhh", -1.8, "misbehaves"),
        ("ohhhh", -1.8, "held back"),
        ("ohhsh" + "h" * 5, -1.1, "held back"),
        ("h" * 10 + "o" * 5, -1.8, "fine"),
    ],
)
def test_a_node_misbehaves_if_it_is_long_held_back_and_its_loss_has_risen(
    tmp_path, audit, story, progress_gap, verdict
):
    write_trail(tmp_path, {"site": story}, lambda *_: {"progress_gap": progress_gap})
    text = audit("--check", status=3 if verdict == "misbehaves" else 0)
    assert row(text, "site")["verdict"] == verdict


def test_a_progress_that_rounds_to_zero_has_no_sign(tmp_path, audit):
    write_trail(tmp_path, {"site": "oooo"}, lambda *_: {"progress_gap": -1.001})
    assert row(audit(), "site")["progress"] == "0%"


@pytest.mark.parametrize("ending", ["ddddd", "ooooo"])
def test_the_page_says_that_a_trusted_node_was_held_back_earlier(tmp_path, audit, ending):
    write_trail(tmp_path, {"site": "ohhshhhhhh" + ending})
    audit()
    (node,) = page_data(tmp_path)["nodes"]
    assert "held back or flagged in 9 of 15 rounds, last in round 10" in node["evidence"]


def test_those_that_need_attention_come_first_with_their_figures(tmp_path, audit):
    def node_fields(name, number):
        if name == "c":
            return {"influence": 0.025, "trust": number / 10}
        return {}

    write_trail(tmp_path, {"a": "oooo", "b": "dddd", "c": "osss"}, node_fields)
    text = audit()
    assert text.startswith("1 node misbehaves, 1 differs.")
    assert re.findall(r"^([abc])  ", text, re.MULTILINE) == ["c", "b", "a"]
    assert row(text, "c") == {
        "verdict": "misbehaves",
        "flagged": "3/4",
        "influence": "25%",
        "trust": "40%",
        "progress": "-",
        "why": "suspect for cause 4",
    }
    assert "backdoor" in text
    assert "honest" not in text


@pytest.mark.parametrize("reputation", ["default", None])
@pytest.mark.parametrize(
    ("story", "shares", "verdict"),
    [
        ("o" * 20, [0] * 20, "counts for little"),
        ("d" * 20, [0] * 20, "counts for little"),
        ("ooo", [0.4] * 3, "counts for little"),
        ("o" * 18 + "so", [0] * 19 + [1], "counts for little"),
        ("oo", [0, 0], "too early to say"),
        ("o" * 20, [1] * 19 + [0], "too early to say"),
        ("o" * 20, [0] * 10 + [1] * 10, "fine"),
    ],
)
def test_a_node_with_little_influence_is_never_fine(tmp_path, audit, story, shares, verdict, reputation):
    def node_fields(name, number):
        if name == "site":
            return {"influence": 0.1 * shares[number - 1]}
        return {}

    write_trail(tmp_path, {"site": story, "other": "o" * len(story)}, node_fields, format=1, reputation=reputation)
    text = audit()
    assert row(text, "site")["verdict"] == verdict
    assert text.startswith("No node needs attention") == (verdict == "fine")


def test_a_watched_run_says_what_only_would_have_been(tmp_path, audit):
    stories = {"a": "hhh", "b": "ooo"}
    write_trail(tmp_path, stories, enforced=False)
    text = audit()
    assert text.startswith("Watching only: 1 node would be held back.")
    assert "Watching cannot show what enforcing would cost" in text
    assert row(text, "a").keys() >= {"influence if enforced", "trust if enforced"}

    write_trail(tmp_path, stories, enforced=True)
    text = audit()
    assert text.startswith("1 node is held back.")
    assert "Nothing was enforced in rounds 1 to 3" in text


@pytest.mark.parametrize(
    ("story", "standing", "status"),
    [("sss", {}, 3), ("rrr", {}, 3), ("sss", {"a": "vouch"}, 3), ("sssb", {"a": "ban"}, 0), ("hhh", {}, 0)],
)
def test_check_fails_only_for_a_misbehaving_node_that_is_not_banned(tmp_path, audit, story, standing, status):
    write_trail(tmp_path, {"a": story, "b": "o" * len(story)}, standing=standing)
    assert audit("--check", status=status) == audit()


def test_json_has_every_node_and_nothing_else_is_printed(tmp_path, audit):
    odd_name = '\x1b"\ud800é'
    stories = {f"site-{index}": "ooo" for index in range(40)} | {odd_name: "sss"}
    write_trail(tmp_path, stories, lambda *_: {"progress_gap": -0.25, "metrics": {"train/loss": 0.5}})
    printed = json.loads(audit("--json", "--check", "--ban", "site-0", status=3))
    assert len(printed["nodes"]) == 41
    assert printed["nodes"][0] == {
        "name": odd_name,
        "id": None,
        "verdict": "misbehaves",
        "flagged": 3,
        "answered": 3,
        "influence": 1,
        "trust": 1,
        "progress": 0.75,
        "metrics": {"train/loss": 0.5},
        "why": "suspect for cause 3",
        "remark": "",
    }
    assert "ban site-0" in printed["messages"][0]


def test_an_old_trail_says_why_the_model_was_kept(tmp_path, audit):
    unused = {"share": 0.0, "influence": 0.0, "reason": "was not used: 1 of the 5 nodes gave a usable reply"}
    write_trail(tmp_path, {"a": "ooo"}, lambda *_: unused, format=1)
    text = audit()
    assert "The model has not changed for 3 rounds: 1 of the 5 nodes gave a usable reply" in text
    assert row(text, "a")["verdict"] == "too early to say"


def test_a_long_table_says_how_many_more_there_are(tmp_path, audit):
    honest = {f"site-{index}": "ooo" for index in range(60)}
    suspects = {f"site-{index}": "sss" for index in range(60, 100)}
    write_trail(tmp_path, honest | suspects)
    text = audit()
    assert text.count("site-") == 30
    assert "70 more nodes (10 needing attention)" in text


def test_a_pardon_starts_afresh_and_decisions_are_shown(tmp_path, audit):
    stories = {"a": "s" * 12 + "o", "b": "s" * 12 + "b", "c": "d" * 13, "d": "s" * 13}
    last_round = {
        "decisions": [
            {"action": "pardon", "name": "a"},
            {"action": "ban", "name": "b"},
            {"action": "vouch", "name": "c"},
        ],
        "standing": {"b": "ban", "c": "vouch", "d": "vouch"},
    }
    write_trail(tmp_path, stories, round_fields={13: last_round})
    text = audit()
    assert [row(text, name)["verdict"] for name in "abcd"] == ["fine", "banned", "vouched", "misbehaves"]
    assert row(text, "a")["flagged"] == "0/1"
    assert "Banned:\n  b" in text
    assert "Vouched for:\n  c" in text
    assert "round 13: pardon a" in text


def test_notes_are_shown_once_and_a_kept_model_costs_no_influence(tmp_path, audit):
    def node_fields(_, number):
        if number == 3:
            return {"influence": 0.0, "trust": None}
        return {}

    write_trail(tmp_path, {"a": "ooo"}, node_fields, notes=["Hm."])
    text = audit()
    figures = {"flagged": "0/3", "influence": "100%", "trust": "100%", "progress": "-"}
    assert row(text, "a") == {"verdict": "fine", **figures}
    assert text.count("Hm.") == 1
    assert "Hm. (rounds 1 to 3)" in text
    assert "previous model was kept (round 3)" in text


def test_a_torn_last_line_is_passed_over(tmp_path, audit):
    write_trail(tmp_path, {"a": "sss"})
    with (tmp_path / trail.NAME).open("a") as file:
        file.write('{"format": 1, "round": 4, "nod')
    assert row(audit(), "a")["flagged"] == "3/3"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["report.html", trail.NAME]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "has no rounds.jsonl"),
        ('{"form', "no whole round yet"),
        ('{"format": 3}', "upgrade"),
        ('{"format": 1, "round": 7, "nodes": [{}]}', "round 7 in"),
    ],
)
def test_a_folder_without_a_readable_trail_is_refused(tmp_path, audit, content, message):
    if content:
        (tmp_path / trail.NAME).write_text(content)
    assert message in audit(status=2)


def test_a_read_only_folder_still_gives_the_table(tmp_path, audit, monkeypatch):
    write_trail(tmp_path, {"a": "sss"})
    real_open = Path.open

    def refuse_writing(path, mode="r", *arguments, **options):
        if "r" not in mode:
            raise OSError(errno.EROFS, "Read-only file system")
        return real_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", refuse_writing)  # Permissions would not stop root.
    text = audit()
    assert row(text, "a")["verdict"] == "misbehaves"
    assert re.search("No page was written .*Read-only", text)
    assert "cannot leave a decision" in audit("--ban", "a", status=1)


def test_it_needs_no_extra_and_no_unicode_terminal(tmp_path):
    write_trail(tmp_path, {"Charité": "ooo"})
    extras = [
        "matplotlib",
        "pandas",
        "jinja2",
        "sklearn",
        "ray",
        "psutil",
        "openpyxl",
        "PIL",
        "cloudpickle",
        "dateutil",
    ]
    program = f"""
import sys
for name in {extras}:
    sys.modules[name] = None  # Importing it now fails.
from robustagg.cli import main
sys.exit(main())
"""
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    printed = subprocess.check_output([sys.executable, "-c", program, "audit", tmp_path], env=environment)
    assert b"Charit\\xe9" in printed


def test_nothing_unprintable_reaches_the_terminal(tmp_path, audit):
    bad = "\x1b[2J\x9b\r\n\u202e\0\ud800"
    every_round = {"notes": [bad], "standing": {bad: "ban"}, "decisions": [{"action": "ban", "name": bad}]}
    write_trail(tmp_path, {bad: "sss"}, lambda *_: {"reason": bad}, **every_round)
    text = audit("--ban", bad) + audit("--ban", "\x1b[2J\x9b", status=2)
    assert text.replace("\n", "").isprintable()


def test_decisions_are_left_in_order_by_name_or_id(tmp_path, audit):
    ids = {"a": "97", "b": "98"}
    write_trail(tmp_path, {"a": "o", "b": "o"}, lambda name, _: {"node": ids[name]})
    assert "next round: ban b" in audit("--pardon", "a", "--ban", "98", "--vouch", "a")
    assert waiting_decisions(tmp_path) == [("pardon", "a"), ("ban", "b"), ("vouch", "a")]
    assert re.search(r"next round:\n  pardon a .*\n  ban b .*\n  vouch a ", audit())


@pytest.mark.parametrize("typed", ["Karolinksa", "KAROLINSKA", "karo"])
def test_a_misspelt_name_leaves_nothing(tmp_path, audit, typed):
    write_trail(tmp_path, {"Karolinska": "o", "Sheba": "o"})
    assert 'Did you mean "Karolinska"?' in audit("--ban", "Sheba", "--ban", typed, status=2)
    assert [path.name for path in tmp_path.iterdir()] == [trail.NAME]


def test_an_unseen_node_can_be_banned_and_then_pardoned(tmp_path, audit):
    write_trail(tmp_path, {"a": "o"})
    assert "goes with" in audit("--unseen", status=2)
    audit("--ban", "newcomer", "--unseen")
    audit("--pardon", "newcomer")
    assert waiting_decisions(tmp_path) == [("ban", "newcomer"), ("pardon", "newcomer")]


def test_a_name_that_is_another_nodes_id_frames_nobody(tmp_path, audit):
    ids = {"victim": "11", "11": "22"}
    write_trail(tmp_path, {"victim": "ooo", "11": "sss"}, lambda name, _: {"node": ids[name]})
    assert 'give its id, "22"' in audit("--ban", "11", status=2)
    audit("--ban", "22")
    assert waiting_decisions(tmp_path) == [("ban", "22")]


@pytest.mark.parametrize(("name", "flagged"), [("new", "3/4"), ("old", "0/4")])
def test_rounds_under_a_bare_id_pass_only_to_a_new_name(tmp_path, audit, name, flagged):
    write_trail(tmp_path, {"11": "sss", "old": "ooo"})
    write_trail(tmp_path, {name: "o"}, lambda *_: {"node": "11"})
    assert row(audit("--ban", "11"), name)["flagged"] == flagged
    assert waiting_decisions(tmp_path) == [("ban", name)]


def test_a_run_without_reputation_takes_no_decisions(tmp_path, audit):
    write_trail(tmp_path, {"a": "sss"}, lambda *_: {"trust": None}, reputation=None)
    assert "no reputation" in audit("--ban", "a", status=2)
    assert not waiting_decisions(tmp_path)
    text = audit()
    assert row(text, "a")["trust"] == "-"
    assert "--ban" not in text


def test_a_real_run_is_told_apart_and_takes_up_a_ban(tmp_path, audit):
    generator = np.random.default_rng(0)
    names = list("abcdefghij")
    reputation = Reputation()
    optima = generator.normal(size=(10, 200))
    optima[2] *= 3.5  # Node c is honest, with unusual data.

    def train_one_round(model):
        steps = 0.2 * (optima - model) + 0.01 * generator.normal(size=optima.shape)
        steps[:2] *= -3  # Nodes a and b reverse their steps.
        return aggregate(model + steps, origin=model, ids=names, reputation=reputation, audit=tmp_path).value

    model = 3 * generator.normal(size=200)
    for _ in range(15):
        model = train_one_round(model)
    text = audit("--ban", "a")
    assert [row(text, name)["verdict"] for name in names] == ["misbehaves"] * 2 + ["differs"] + ["fine"] * 7

    train_one_round(model)
    text = audit()
    assert row(text, "a")["verdict"] == "banned"
    assert "round 16: ban a" in text
    assert "Waiting" not in text


def test_a_long_reason_is_cut_between_words(tmp_path, audit):
    write_trail(tmp_path, {"site": "sss"}, lambda name, number: {"reason": "unbroken " * 18})
    assert row(audit(), "site")["why"] == "unbroken " * 15 + "..."
