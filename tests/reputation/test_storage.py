"""A reputation is saved whole, and whatever a release has saved still loads.

Each stored file is from twelve rounds of `Quadratics()` in which client 0 reversed. None may ever be regenerated.
"""

import copy
import io
import pickle
import pickletools
import uuid
from pathlib import Path

import numpy as np
import pytest
import torch

from robustagg import Reputation
from tests.support.quadratics import Quadratics, scaled
from tests.support.stored import load_pickle

FOLDER = Path(__file__).parent


class Annotated(Reputation):
    """A user's subclass."""


def through_torch_save(reputation):
    stream = io.BytesIO()
    torch.save(reputation.state_dict(), stream)
    loaded = Reputation()
    loaded.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    return loaded


def through_pickle(reputation):
    return pickle.loads(pickle.dumps(reputation))


def load_stored(name):
    if name.endswith(".pickle"):
        return load_pickle(FOLDER / name)
    reputation = Reputation()
    reputation.load_state_dict(torch.load(FOLDER / name, weights_only=True))
    return reputation


@pytest.mark.parametrize("save_and_load", [through_torch_save, through_pickle, copy.deepcopy])
def test_a_resumed_run_gives_the_same_bits(save_and_load):
    ids = [2**64 - 1, "node", ("site", np.int64(1)), *np.arange(9)]
    whole = Quadratics()
    whole.run(14, scaled(0, -1), ids=ids)

    resumed = Quadratics()
    resumed.run(7, scaled(0, -1), ids=ids)
    resumed.reputation = save_and_load(resumed.reputation)
    resumed.run(7, scaled(0, -1), ids=ids)
    assert np.array_equal(resumed.model, whole.model)


@pytest.mark.parametrize("name", ["1.pt", "1.pickle", "2.pt", "2.pickle", "3.pt", "3.pickle", "4.pt", "4.pickle"])
def test_a_stored_reputation_keeps_its_distrust(name):
    task = Quadratics()
    task.reputation = load_stored(f"reputation_format_{name}")
    assert task.reputation.state_dict()["rounds"] == 12

    result = task.round()
    assert list(result.suspects) == [0]
    assert "wrong way round" in result.suspects[0]
    assert result.trust[2:].min() > 0.7


@pytest.mark.parametrize("name", ["2.pt", "2.pickle", "3.pt", "3.pickle", "4.pt", "4.pickle"])
def test_a_stored_reputation_keeps_its_ban_and_vouching(name):
    task = Quadratics()
    task.reputation = load_stored(f"reputation_format_{name}")
    assert task.reputation.state_dict()["standing"] == {"1": "ban", "2": "vouch"}
    assert list(task.round().rejected) == [1]


def test_the_one_progress_of_format_3_starts_both():
    stored = torch.load(FOLDER / "reputation_format_3.pt", weights_only=True)
    loaded = load_stored("reputation_format_3.pt").state_dict()
    for prefix in ("", "whole_"):
        assert loaded["records"][f"{prefix}progress"].equal(stored["records"]["progress"])
        assert loaded["records"][f"{prefix}lead"].equal(stored["records"]["lead"])
        assert loaded["scales"][f"{prefix}peak_progress"] == stored["scales"]["peak_progress"]


def test_a_pickle_keeps_strict():
    assert pickle.loads(pickle.dumps(load_stored("reputation_format_2.pickle"))).__getstate__()["strict"]


def test_distrust_of_the_earlier_rule_holds_a_client_back_but_is_not_called_reversal():
    state = torch.load(FOLDER / "reputation_format_2.pt", weights_only=True)
    state["records"]["trust"][state["ids"].index(5)] = 0
    state["names"] = {105: "Alder"}
    task = Quadratics()
    task.reputation.load_state_dict(state)
    assert task.reputation.state_dict()["names"] == {105: "Alder"}

    first = task.round()
    assert first.trust[5] < 0.05
    assert 5 not in first.suspects
    assert task.run(8).trust[5] > 0.9


def test_a_pickle_names_nothing_private_and_takes_any_id():
    task = Quadratics()
    task.round(ids=[uuid.UUID(int=index) for index in range(12)])
    texts = {argument for _, argument, _ in pickletools.genops(pickle.dumps(task.reputation))}
    assert {text for text in texts if str(text).startswith("robustagg")} == {"robustagg.pickling"}


def test_a_subclass_keeps_its_attributes():
    reputation = Annotated()
    reputation.note = "spring run"
    loaded = copy.deepcopy(reputation)
    assert type(loaded) is Annotated
    assert loaded.note == "spring run"


@pytest.mark.parametrize(
    ("change", "message"), [({"format": 5}, "upgrade"), ({"format": None}, "state_dict"), ({"ids": []}, "damaged")]
)
def test_a_state_that_cannot_be_read_changes_nothing(change, message):
    task = Quadratics()
    task.run(2)
    with pytest.raises(ValueError, match=message):
        task.reputation.load_state_dict(task.reputation.state_dict() | change)
    assert task.reputation.state_dict()["ids"] == list(range(12))


def test_an_id_that_cannot_be_saved_is_named():
    task = Quadratics()
    task.round(ids=[uuid.UUID(int=index) for index in range(12)])
    with pytest.raises(TypeError, match="use its str"):
        task.reputation.state_dict()
