"""A decision is applied exactly once, or someone is told that it was not."""

import errno
import itertools
import json
import logging
import os
import pickle
import re
import shutil
import stat
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters

from robustagg import Reputation, aggregate
from robustagg.audit import decisions, trail
from robustagg.audit.command import run_audit
from robustagg.cli import main
from robustagg.flower import legacy
from tests.support.federation import LocalProxy

NAMES = ["a", "b", "c", "d", "e"]
UPDATES = 1 + np.random.default_rng(0).normal(size=(5, 8))
FORMAT_1 = Path(__file__).with_name("format_1")
NO_GAP = [(number, None) for number in range(1, 5)]
SERVER = 49_999
OPERATOR = 50_000
SHARED_GROUP = 50_001


def run_round(folder, reputation, names=NAMES):
    """Run a round, and return the names of the clients that were left out."""
    result = aggregate(UPDATES, ids=names, reputation=reputation, audit=folder)
    return [names[index] for index in result.rejected]


def run_round_without_a(folder, reputation):
    """Run a round that gives client a no new record."""
    return run_round(folder, reputation, ["z", *NAMES[1:]])


def recorded(folder):
    return [(decision["action"], decision["name"]) for line in trail.read(folder) for decision in line["decisions"]]


def knows(reputation, name):
    return name in reputation.state_dict()["ids"]


def refuse(*_, **__):
    raise OSError(errno.EACCES, "Permission denied")


def from_state_dict(state):
    reputation = Reputation()
    reputation.load_state_dict(state)
    return reputation


@pytest.fixture(params=["state dict", "pickle"])
def checkpoint(request):
    """A function that saves a reputation, and returns a function that loads it."""

    def save(reputation):
        if request.param == "pickle":
            pickled = pickle.dumps(reputation)
            return lambda: pickle.loads(pickled)
        state = reputation.state_dict()
        return lambda: from_state_dict(state)

    return save


@pytest.fixture
def reputation(tmp_path):
    """A reputation after one round, with tmp_path as its audit."""
    reputation = Reputation()
    run_round(tmp_path, reputation)
    return reputation


# Kills and restarts


class Killed(BaseException):
    pass


@contextmanager
def killed_at(step):
    """Stop the code inside just before one of its syncs, renames or deletions. Yield the names of those so far."""
    steps = []

    def interrupted(function):
        def call(*arguments, **options):
            steps.append(function.__name__)
            if len(steps) > step:
                raise Killed
            return function(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        for name in ("fsync", "replace", "unlink"):
            patch.setattr(os, name, interrupted(getattr(os, name)))
        yield steps


def test_a_kill_at_any_step_loses_and_repeats_nothing(tmp_path):
    for step in itertools.count():
        folder = tmp_path / str(step)
        reputation = Reputation()
        run_round(folder, reputation)
        run_audit(folder, [("pardon", "a"), ("ban", "b")])
        with killed_at(step) as steps:
            run_round_without_a(folder, reputation)

        restarted = Reputation()
        assert run_round_without_a(folder, restarted) == ["b"]
        assert not knows(restarted, "a")
        assert recorded(folder) == [("pardon", "a"), ("ban", "b")]
        assert sorted(path.name for path in folder.rglob("*.*")) == ["report.html", "reputation.pt", "rounds.jsonl"]
        if len(steps) <= step:
            break
    assert step >= 6  # Three syncs, a rename and two deletions.


def test_a_round_syncs_the_trail_then_the_reputation_then_its_name(tmp_path, reputation, monkeypatch):
    synced = []

    def note(descriptor):
        synced.append((os.fstat(descriptor).st_ino, (tmp_path / "reputation.pt").stat().st_ino))

    old = (tmp_path / "reputation.pt").stat().st_ino
    monkeypatch.setattr(os, "fsync", note)
    run_round(tmp_path, reputation)
    new = (tmp_path / "reputation.pt").stat().st_ino
    assert synced == [((tmp_path / trail.NAME).stat().st_ino, old), (new, old), (tmp_path.stat().st_ino, new)]


def test_files_that_cannot_be_deleted_are_applied_once_however_many(tmp_path, reputation, monkeypatch):
    monkeypatch.setattr("robustagg.reputation.overrides._MOST_REMEMBERED", 2)
    run_audit(tmp_path, [("pardon", name) for name in NAMES])
    monkeypatch.setattr(os, "unlink", refuse)
    with pytest.warns(RuntimeWarning, match="was applied, but its file cannot be deleted"):
        run_round(tmp_path, Reputation())
    restarted = Reputation()
    with pytest.warns(RuntimeWarning, match="cannot be deleted") as warnings:
        run_round_without_a(tmp_path, restarted)
    assert len(warnings) == 1
    run_round_without_a(tmp_path, restarted)
    assert knows(restarted, "a")
    assert len(recorded(tmp_path)) == 5
    assert "Waiting" not in run_audit(tmp_path)

    monkeypatch.undo()
    run_round(tmp_path, restarted)
    remembered = restarted.state_dict()["decisions"]
    assert remembered["file_ids"] == []
    assert len(remembered["latest"]) == 2


def test_a_file_name_that_is_used_again_is_a_new_decision(tmp_path, reputation):
    path = tmp_path / "decisions" / "mine.json"
    path.parent.mkdir()
    for second, (action, left_out) in enumerate([("ban", ["a"]), ("pardon", [])]):
        path.write_text(json.dumps({"format": 1, "action": action, "name": "a"}))
        os.utime(path, (second, second))
        assert run_round(tmp_path, reputation) == left_out


def test_bans_that_only_the_trail_remembers_are_warned_of(tmp_path, reputation):
    reputation.ban("a")
    run_round(tmp_path, reputation)
    (tmp_path / "reputation.pt").unlink()
    with pytest.warns(RuntimeWarning, match="no longer in force.*'a'"):
        run_round(tmp_path, Reputation())
    assert "no longer in force" in run_audit(tmp_path)


# Checkpoints


def test_a_checkpoint_catches_up_on_a_pardon_once(tmp_path, reputation, checkpoint):
    load_earlier = checkpoint(reputation)
    decisions.leave(tmp_path, "pardon", "a")
    run_round(tmp_path, reputation)
    load_later = checkpoint(reputation)

    for load, has_record in [(load_later, True), (load_earlier, False)]:
        resumed = load()
        run_round_without_a(tmp_path, resumed)
        assert knows(resumed, "a") == has_record
    assert recorded(tmp_path) == [("pardon", "a")]


def test_a_ban_in_a_checkpoint_holds_until_it_is_lifted_and_no_longer(tmp_path, reputation, checkpoint):
    reputation.ban("a")
    load = checkpoint(reputation)
    resumed = load()
    assert run_round(tmp_path, resumed) == ["a"]
    decisions.leave(tmp_path, "pardon", "a")
    assert run_round(tmp_path, resumed) == []
    assert run_round(tmp_path, load()) == []
    assert recorded(tmp_path) == [("ban", "a"), ("pardon", "a")]


def test_a_checkpoint_that_is_ahead_of_the_folder_keeps_its_bans_too(tmp_path, reputation, checkpoint):
    load_early = checkpoint(reputation)
    reputation.ban("a")
    for _ in range(3):
        run_round(tmp_path, reputation)
    load_late = checkpoint(reputation)
    decisions.leave(tmp_path, "ban", "b")
    assert run_round(tmp_path, load_early()) == ["a", "b"]
    assert run_round(tmp_path, load_late()) == ["a", "b"]


def test_the_log_says_what_was_restored(tmp_path, reputation, caplog):
    reputation.ban("a")
    run_round(tmp_path, reputation)
    saved = tmp_path / "reputation.pt"
    with caplog.at_level(logging.INFO, "robustagg"):
        run_round(None, pickle.loads(pickle.dumps(Reputation())))
        run_round(None, pickle.loads(pickle.dumps(reputation)))
        run_round(None, from_state_dict(reputation.state_dict()))
        restarted = Reputation()
        run_round(tmp_path, restarted)
        run_round(tmp_path, restarted)
    assert caplog.messages == [
        f"Restored the reputation from {source}: 2 rounds, 5 clients, 1 ban ('a')."
        for source in ("a pickle", "a state dict", saved)
    ]


# Folders that fail


@pytest.mark.parametrize("blind_rounds", [1, 4])
def test_an_unread_reputation_is_not_overwritten_and_its_bans_return(tmp_path, reputation, monkeypatch, blind_rounds):
    reputation.ban("a")
    run_round(tmp_path, reputation)
    saved = tmp_path / "reputation.pt"
    content = saved.read_bytes()
    read_bytes = Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: refuse() if path == saved else read_bytes(path))

    decisions.leave(tmp_path, "ban", "b")
    restarted = Reputation()
    for _ in range(blind_rounds):
        with pytest.warns(RuntimeWarning) as warnings:
            assert run_round(tmp_path, restarted) == ["b"]
        assert "saved reputation cannot be read" in str(warnings[0].message)
    assert read_bytes(saved) == content
    assert "saved reputation cannot be read" in run_audit(tmp_path)

    monkeypatch.undo()
    assert run_round(tmp_path, restarted) == ["a", "b"]
    assert torch.load(saved, weights_only=True)["rounds"] == max(2, blind_rounds) + 1
    assert recorded(tmp_path) == [("ban", "a"), ("ban", "b")]


@pytest.mark.parametrize("case", ["no reputation", "reputation", "restart"])
def test_rounds_that_were_not_written_are_marked_as_a_gap(tmp_path, monkeypatch, case):
    reputation = None if case == "no reputation" else Reputation()
    run_round(tmp_path, reputation)
    if reputation:
        decisions.leave(tmp_path, "ban", "a")
    monkeypatch.setattr(trail, "sync_file", refuse)
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="will have a gap"):
            run_round(tmp_path, reputation)
    monkeypatch.undo()
    folder = tmp_path
    if case == "restart":
        folder = shutil.copytree(tmp_path, tmp_path / "copy")  # This process has counted nothing for the copy.
        reputation = Reputation()
    run_round(folder, reputation)
    run_round(folder, reputation)

    assert [(line["round"], line.get("gap")) for line in trail.read(folder)] == [(1, None), (4, 2), (5, None)]
    assert "gap: 2 rounds could not be written (rounds 2 to 3)" in run_audit(folder)
    assert recorded(folder) == ([("ban", "a")] if reputation else [])


@pytest.mark.parametrize("has_reputation", [False, True])
@pytest.mark.parametrize(
    ("next_number", "expected"), [(5, [(1, None), (2, None), (5, 2), (6, None)]), (3, NO_GAP), (1, NO_GAP)]
)
def test_the_servers_numbers_show_a_gap_after_a_restart(tmp_path, has_reputation, next_number, expected):
    """Rounds that reached neither the trail nor the saved reputation have left nothing else behind."""

    def serve(folder, numbers):
        strategy = legacy.FedGeometricMedian(reputation=Reputation() if has_reputation else None, audit=folder)
        results = []
        for name, update in zip(NAMES, UPDATES, strict=True):
            reply = FitRes(Status(Code.OK, ""), ndarrays_to_parameters([update]), 1, {})
            results.append((LocalProxy(name, None), reply))
        for number in numbers:
            strategy.aggregate_fit(number, results, [])

    serve(tmp_path / "first", [1, 2])
    folder = shutil.copytree(tmp_path / "first", tmp_path / "copy")  # This process has written nothing to the copy.
    serve(folder, [next_number, next_number + 2])  # A running server that skips a number has lost nothing.
    assert [(line["round"], line.get("gap")) for line in trail.read(folder)] == expected


@pytest.mark.parametrize(
    ("content", "remedy"),
    [("{", "Delete it"), ("[]", "Delete it"), ("[" * 100_000, "Delete it"), ('{"format": 3}', "Upgrade")],
    ids=["torn", "a list", "nested", "later"],
)
def test_a_file_that_is_no_decision_is_kept_and_holds_up_no_other(tmp_path, reputation, content, remedy):
    decisions.leave(tmp_path, "ban", "a")
    path = tmp_path / "decisions" / "0.json"
    path.write_text(content)
    with pytest.warns(RuntimeWarning, match=f"is not applied. {remedy}"):
        assert run_round(tmp_path, reputation) == ["a"]
    assert list(path.parent.iterdir()) == [path]


def test_the_command_tells_of_a_decision_that_rounds_have_passed_by(tmp_path, reputation):
    decisions.leave(tmp_path, "ban", "a")
    run_round(tmp_path, None)
    assert "still waiting" not in run_audit(tmp_path)
    run_round(tmp_path, None)
    assert "still waiting although rounds have passed: ban a. Run the server with reputation=" in run_audit(tmp_path)


# Two users


@contextmanager
def as_user(user, umask=0o022, groups=()):
    old_umask = os.umask(umask)
    old_groups = os.getgroups()
    os.setgroups(groups)
    os.setegid(user)
    os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(old_groups)
        os.umask(old_umask)


@pytest.fixture
def volume(tmp_path, reputation):
    """An audit's folder that belongs to the server's user, after one round."""
    if os.geteuid() != 0:
        pytest.skip("only root can act as other users")
    # Others may not be able to read the packages, so all is imported now.
    run_round(tmp_path, Reputation())
    run_audit(tmp_path, [("ban", "a")])
    with tempfile.TemporaryDirectory() as top:
        os.chown(top, SERVER, SERVER)
        os.chmod(top, 0o755)
        serve(Path(top) / "audit")
        yield Path(top) / "audit"


def serve(folder):
    """Start a server under its own user, and run a round."""
    with as_user(SERVER):
        return run_round(folder, Reputation())


@pytest.mark.parametrize("umask", [0o000, 0o022, 0o077, 0o777])
@pytest.mark.parametrize("old_subfolder", [False, True])
def test_a_ban_by_root_is_applied_and_deleted_under_any_umask(volume, umask, old_subfolder):
    if old_subfolder:
        (volume / "decisions").mkdir(0o700)
    with as_user(0, umask):
        run_audit(volume, [("ban", "a")])
    assert serve(volume) == ["a"]
    assert list((volume / "decisions").iterdir()) == []


def test_an_operator_in_the_folders_group_needs_no_root_and_lets_in_nobody_else(volume):
    os.chown(volume, SERVER, SHARED_GROUP)
    volume.chmod(0o775)
    with as_user(OPERATOR, 0o077, [SHARED_GROUP]):
        decisions.leave(volume, "ban", "a")
    with as_user(SERVER, groups=[SHARED_GROUP]):
        assert run_round(volume, Reputation()) == ["a"]
    assert list((volume / "decisions").iterdir()) == []
    assert stat.S_IMODE((volume / "decisions").stat().st_mode) == 0o775


def test_an_operator_who_cannot_write_is_told_what_to_do(volume):
    with as_user(OPERATOR), pytest.raises(OSError, match=r"Permission denied.*Run this as"):
        run_audit(volume, [("ban", "a")])


@pytest.mark.parametrize(("closed", "warning"), [("decisions", "cannot be listed"), ("decisions/*", "cannot be read")])
def test_a_decision_that_the_server_cannot_reach_is_reported_to_both(volume, closed, warning):
    run_audit(volume, [("ban", "a")])
    (path,) = volume.glob(closed)
    path.chmod(0)
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match=warning):
            assert serve(volume) == []
    text = run_audit(volume)
    assert warning in text
    assert "still waiting although rounds have passed: ban a" in text
    path.chmod(0o755)
    assert serve(volume) == ["a"]


def test_training_starts_in_a_closed_folder_and_catches_up_when_it_opens(volume):
    run_audit(volume, [("ban", "a")])
    serve(volume)
    volume.chmod(0)
    reputation = Reputation()
    with as_user(SERVER):
        with pytest.warns(RuntimeWarning):
            assert run_round(volume, reputation) == []
        volume.chmod(0o755)
        assert run_round(volume, reputation) == ["a"]
    assert trail.latest(volume)["gap"] == 1


# Reasons


def test_the_reason_user_and_time_are_kept_and_stay_text(tmp_path, reputation, monkeypatch, capsys):
    monkeypatch.setenv("SUDO_USER", "ada")
    reason = "</script><b>étiquettes\x1b[2J\n\udc80"
    shown = r"ban a \(ada, [\d-]+ [\d:]+ UTC\): " + re.escape(r"</script><b>étiquettes\x1b[2J\n\udc80")
    before = trail.now()
    assert main(["audit", str(tmp_path), "--ban", "a", "--reason", reason]) == 0
    assert re.search(shown, capsys.readouterr().out)
    (path,) = (tmp_path / "decisions").iterdir()
    in_file = json.loads(path.read_text())
    assert in_file["format"] == 2

    run_round(tmp_path, reputation)
    (in_trail,) = trail.latest(tmp_path)["decisions"]
    for stored in (in_file, in_trail):
        assert stored["reason"] == reason
        assert stored["user"] == "ada"
        assert before <= stored["time"] <= trail.now()
    assert re.search(f"round 2: {shown}", run_audit(tmp_path))
    page = (tmp_path / "report.html").read_text()
    assert "tiquettes" in page
    assert "</script><b>" not in page


@pytest.mark.parametrize(
    ("flags", "message"), [(["--reason", "why"], "goes with"), (["--ban", "a", "--reason", "x" * 501], "Shorten it")]
)
def test_a_reason_alone_or_too_long_is_refused(tmp_path, reputation, capsys, flags, message):
    assert main(["audit", str(tmp_path), *flags]) == 2
    assert message in capsys.readouterr().err
    assert decisions.waiting(tmp_path) == ([], [])


def test_a_server_of_an_earlier_release_gets_the_format_that_it_reads(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "audit")
    assert "keeps no reason" in run_audit(folder, [("ban", "2")], reason="why")
    assert [json.loads(path.read_text())["format"] for path in (folder / "decisions").iterdir()] == [1, 1]
    aggregate(np.eye(12, 20), reputation=Reputation(), audit=folder)
    reasons = {decision["name"]: decision.get("reason") for decision in trail.latest(folder)["decisions"]}
    assert reasons == {"1": None, "2": "why"}
