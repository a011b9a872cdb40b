"""A few entries with unknown names that dwarf the rest of the model must not hide a faulty client."""

import io
import json
import pickle

import numpy as np
import pytest
import torch
from flwr.app import MetricRecord, RecordDict

from robustagg import Reputation, aggregate, geometric_median
from robustagg.flower import FedGeometricMedian
from tests.support.federation import LocalGrid, to_arrays, to_record
from tests.support.oracle import exact_median

LAYERS = {"w1": (20, 16), "b1": (16,), "w2": (16, 5), "b2": (5,)}
SHAPES = LAYERS | {"mu": (20,), "sigma": (20,)}
LARGE = {"mu": 30, "sigma": 1000}
WARNING = "A few entries look like statistics"


def zeros(shapes=SHAPES):
    return {key: np.zeros(shape) for key, shape in shapes.items()}


def make_updates(scales=LARGE, shapes=SHAPES, count=7, seed=0):
    """Each value is 1 with noise of 0.5, times its entry's scale."""
    generator = np.random.default_rng(seed)
    updates = []
    for _ in range(count):
        updates.append({key: scales.get(key, 1) * generator.normal(1, 0.5, shape) for key, shape in shapes.items()})
    return updates


def with_reverser(updates):
    """The first client reverses its layers tenfold, and sends honest statistics."""
    reversed_layers = {key: -10 * updates[0][key] for key in LAYERS}
    return [updates[0] | reversed_layers, *updates[1:]]


def flat(update, keys):
    return np.concatenate([update[key].ravel() for key in keys])


def test_a_plain_function_warns_and_stays_exact():
    updates = with_reverser(make_updates())
    with pytest.warns(RuntimeWarning, match=f"{WARNING}.*'mu', 'sigma'.*coordinatewise"):
        median = geometric_median(updates)
    expected = exact_median([flat(update, SHAPES) for update in updates])
    np.testing.assert_allclose(flat(median, SHAPES), expected, atol=1e-2)
    assert list(aggregate(updates, coordinatewise=["mu", "sigma"]).suspects) == [0]


def test_an_explicit_choice_stands():
    updates = make_updates()
    with pytest.warns(RuntimeWarning, match=f"{WARNING}.*: 'sigma'. List them"):
        result = aggregate(updates, coordinatewise=["mu"], reputation=Reputation())
    assert result.distances.min() > 1000


def test_a_reputation_does_as_with_named_statistics_and_says_so_once(tmp_path):
    found = Reputation()
    named = Reputation()
    with pytest.warns(RuntimeWarning, match=f"{WARNING}.*From now on"):
        aggregate(with_reverser(make_updates()), reputation=found, audit=tmp_path)
    aggregate(with_reverser(make_updates()), reputation=named, coordinatewise=list(LARGE))
    assert WARNING in json.loads((tmp_path / "rounds.jsonl").read_text())["notes"][0]

    stream = io.BytesIO()
    torch.save(found.state_dict(), stream)
    restored = Reputation()
    restored.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    # They stay statistics in a round in which they dwarf nothing.
    for seed, scales in enumerate([LARGE, {}, LARGE], 1):
        updates = with_reverser(make_updates(scales, seed=seed))
        result = aggregate(updates, reputation=restored)
        expected = aggregate(updates, reputation=named, coordinatewise=list(LARGE))
        np.testing.assert_array_equal(flat(result.value, SHAPES), flat(expected.value, SHAPES))
        assert list(result.suspects) == [0]


def with_steady_statistic(seed=0):
    """The layers' step of about 21 is a third of their noise. All clients move sigma alike, by about 67."""
    generator = np.random.default_rng(seed)
    updates = []
    for _ in range(15):
        update = {key: generator.normal(1, 3, shape) for key, shape in LAYERS.items()}
        updates.append(update | {"sigma": generator.normal(33, 0.1, 4)})
    return updates


def test_a_reputation_is_not_blinded_by_an_entry_that_all_clients_move_alike(recwarn):
    updates = with_steady_statistic()
    aggregate(updates, origin=zeros(LAYERS | {"sigma": (4,)}))
    assert not recwarn  # A median does not mind where its points lie.

    with pytest.warns(RuntimeWarning, match=f"{WARNING}.*: 'sigma'. .*From now on"):
        result = aggregate(updates, reputation=Reputation())
    expected = aggregate(updates, reputation=Reputation(), coordinatewise=["sigma"])
    np.testing.assert_array_equal(flat(result.value, updates[0]), flat(expected.value, updates[0]))


@pytest.mark.parametrize("factor", [0, -1])
def test_a_minority_cannot_make_an_entry_dwarf_the_rest_by_cancelling_their_step(factor):
    """The entry stands out, with half the length of the layers."""
    updates = []
    for number, update in enumerate(with_steady_statistic()):
        layers = {key: update[key] * (factor if number < 7 else 1) for key in LAYERS}
        updates.append(layers | {"sigma": update["sigma"] / 2})
    reputation = Reputation()
    aggregate(updates, reputation=reputation)
    assert not reputation.state_dict()["dominant_entries"]


def test_the_remembered_lengths_leave_them_out_once_they_are_found():
    reputation = Reputation()
    for seed in range(4):
        aggregate(make_updates({"sigma": 4}, seed=seed), reputation=reputation)
    updates = make_updates(seed=4)
    with pytest.warns(RuntimeWarning, match=WARNING):
        aggregate(updates, reputation=reputation)

    typical_length = np.median([np.linalg.norm(flat(update, LAYERS)) for update in updates])
    state = reputation.state_dict()
    assert state["rounds"] == 5
    assert state["lengths"] == pytest.approx([typical_length])
    assert state["scales"]["peak_length"] == pytest.approx(typical_length)


def test_finding_them_late_pardons_nobody_and_keeps_the_peak_length_of_the_rest():
    """The layers' steps shrink to a tenth, until sigma dwarfs them. The first client pushes against the others."""
    reputation = Reputation()
    for number, scale in enumerate([1, 1, 0.5, 0.3]):
        updates = make_updates(dict.fromkeys(LAYERS, scale) | {"sigma": 2.5}, seed=number)
        updates[0] |= {key: updates[0][key] - 2 * scale for key in LAYERS}
        aggregate(updates, reputation=reputation)
    before = reputation.state_dict()
    with pytest.warns(RuntimeWarning, match=WARNING):
        aggregate(make_updates(dict.fromkeys(LAYERS, 0.1) | {"sigma": 2.5}), reputation=reputation)
    after = reputation.state_dict()
    assert before["records"]["lead"][0] < -1
    assert after["records"]["lead"][0] == pytest.approx(before["records"]["lead"][0])

    # Each value's mean square is 1.25 times the square of its scale.
    squares = {"layers": 421 * 0.1**2, "mu": 20, "sigma": 20 * 2.5**2}
    rest = sum(square for key, square in squares.items() if key not in after["dominant_entries"])
    share = (rest / sum(squares.values())) ** 0.5
    assert after["scales"]["peak_length"] == pytest.approx(share * before["scales"]["peak_length"], rel=0.2)


def test_a_peak_length_from_rounds_that_were_too_small_to_search_is_corrected():
    reputation = Reputation()
    for seed in range(4):
        aggregate(make_updates(count=2, seed=seed), reputation=reputation)
    with pytest.warns(RuntimeWarning, match=WARNING):
        aggregate(make_updates(), reputation=reputation)
    length_of_layers = (421 * 1.25) ** 0.5
    assert reputation.state_dict()["scales"]["peak_length"] == pytest.approx(length_of_layers, rel=0.2)


def sending(update):
    def respond(model, training):
        arrays = {key: model[key] + update[key] for key in model}
        return RecordDict({"arrays": to_record(arrays), "metrics": MetricRecord({"num-examples": 1})})

    return respond


def test_a_watching_strategy_says_that_they_are_still_averaged(caplog):
    grid = LocalGrid([sending(update) for update in make_updates()])
    FedGeometricMedian(fraction_evaluate=0, enforce=False).start(grid, to_record(zeros()), num_rounds=1)
    (warning,) = [message for message in caplog.messages if WARNING in message]
    assert "still averaged" in warning
    assert "median" not in warning


def test_a_strategy_sets_them_aside_and_says_so_once(tmp_path, caplog):
    updates = with_reverser(make_updates())
    grid = LocalGrid([sending(update) for update in updates])
    strategy = FedGeometricMedian(fraction_evaluate=0, audit=tmp_path)
    model = to_arrays(strategy.start(grid, to_record(zeros()), num_rounds=1).arrays)
    np.testing.assert_allclose(model["sigma"], np.median([update["sigma"] for update in updates], axis=0))
    expected = exact_median([flat(update, LAYERS) for update in updates])
    np.testing.assert_allclose(flat(model, LAYERS), expected, atol=1e-4)

    strategy = pickle.loads(pickle.dumps(strategy))
    strategy.start(grid, to_record(model), num_rounds=2)
    assert list(strategy.last_round.suspects) == [100]
    assert caplog.text.count(WARNING) == 1
    assert (tmp_path / "rounds.jsonl").read_text().count(WARNING) == 1


def many_layers(count):
    shapes = {}
    for layer in range(count):
        shapes[f"{layer}_0"] = (8, 8)
        shapes[f"{layer}_1"] = (8,)
    return shapes


@pytest.mark.parametrize(
    ("shapes", "scales"),
    [
        (SHAPES, {"sigma": 30}),
        (LAYERS | {"moments": (2, 10)}, {"moments": 300}),
        (LAYERS | {"total": ()}, {"total": 1000}),
        (LAYERS | {"per channel": (1, 16, 1, 1)}, {"per channel": 30}),
        (many_layers(10) | {"x": (8,), "y": (8,), "z": (8,)}, {"x": 20, "y": 200, "z": 2000}),
        (many_layers(200) | {"x": (8,)}, {"x": 1000}),
        ({f"{key}.weight": shape for key, shape in LAYERS.items()} | {"x": (8,)}, {"x": 30}),
    ],
)
@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_they_are_found_in_any_shape_and_at_any_scale(shapes, scales, unit):
    updates = make_updates({key: unit * scales.get(key, 1) for key in shapes}, shapes)
    listed = ", ".join(map(repr, scales))
    with pytest.warns(RuntimeWarning, match=f"{WARNING}.*: {listed}. List"):
        aggregate(updates)


ORDINARY = {
    "two entries": ({"a": (50, 50), "b": (7,)}, {"b": 1e4}),
    "a large embedding": (LAYERS | {"table": (3000, 16)}, {"table": 30}),
    "a head beside frozen layers": (LAYERS, {"w1": 0, "b1": 0, "b2": 1e4}),
    "a head with a higher learning rate": (LAYERS | {"w1": (500, 16)}, {"w2": 30, "b2": 30}),
    "LoRA in its first round": (
        {"base": (200, 200), "a1": (4, 200), "b1": (100, 4), "a2": (4, 200), "b2": (100, 4)},
        {"base": 0, "a1": 1e-4, "a2": 1e-4},
    ),
    "biases": (LAYERS, {"b1": 50, "b2": 200}),
    "biases after all matrices": ({key: LAYERS[key] for key in ("w1", "w2", "b1", "b2")}, {"b2": 200}),
    "a known name": (LAYERS | {"norm.weight": (7,)}, {"norm.weight": 1e4}),
    "many alike": (many_layers(200), {}),
}


@pytest.mark.parametrize("model", ORDINARY)
def test_ordinary_models_are_left_alone(model, recwarn):
    shapes, scales = ORDINARY[model]
    updates = make_updates(scales, shapes)
    aggregate(updates)
    aggregate(updates, reputation=Reputation())
    assert not [warning for warning in recwarn if WARNING in str(warning.message)]


def spoil(updates, keys, how):
    """Change these entries of the first three of seven clients."""
    for number, update in enumerate(updates[:3], 1):
        for key in keys:
            if how == "copy":
                update[key] = updates[-1][key] * (1 + 1e-9 * number)
            else:
                update[key] = update[key] * how
    return updates


@pytest.mark.parametrize("how", [0, 1e6, 1e300, np.nan, "copy"])
@pytest.mark.parametrize("keys", [LAYERS, LARGE])
def test_a_minority_can_neither_trigger_nor_suppress_it(keys, how):
    def is_found(scales):
        reputation = Reputation()
        aggregate(spoil(make_updates(scales), keys, how), origin=zeros(), reputation=reputation)
        return "sigma" in reputation.state_dict()["dominant_entries"]

    assert not is_found({})
    with pytest.warns(RuntimeWarning, match=WARNING):
        assert is_found(LARGE)


KERAS = {"dense_nvf_0": (20, 16), "dense_nvf_1": (16,)} | {f"norm_nvf_{position}": (16,) for position in range(4)}


def keras_models(count=7, variance=1, shapes=KERAS):
    """No entry is larger than the others. The last one has no negative value, unless `variance` is negative."""
    models = make_updates({}, shapes, count)
    last = list(shapes)[-1]
    return [model | {last: variance * abs(model[last])} for model in models]


def test_a_reputation_knows_batch_norm_by_its_layout_however_small_it_is(recwarn):
    models = keras_models()
    aggregate(models)
    aggregate(models, reputation=Reputation(), coordinatewise=[])
    assert not recwarn

    with pytest.warns(RuntimeWarning, match=f"{WARNING}.*: 'norm_nvf_2', 'norm_nvf_3'. From now on"):
        result = aggregate(models, reputation=Reputation())
    expected = aggregate(models, reputation=Reputation(), coordinatewise=["norm_nvf_2", "norm_nvf_3"])
    np.testing.assert_array_equal(flat(result.value, KERAS), flat(expected.value, KERAS))


@pytest.mark.parametrize(("last_value", "expected"), [(1, ["norm_nvf_2", "norm_nvf_3"]), (0, [])])
def test_a_server_knows_a_variance_by_its_own_model_if_the_clients_send_deltas(last_value, expected):
    """The deltas have both signs. A vector that starts at 0 is the shift of a LayerNorm."""

    def sending_delta(update):
        arrays = to_record({key: 0.01 * (values - 1) for key, values in update.items()})
        return lambda model, training: RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})

    model = {key: np.ones(shape) for key, shape in KERAS.items()} | {"norm_nvf_3": np.full(16, float(last_value))}
    grid = LocalGrid([sending_delta(update) for update in make_updates({}, KERAS)])
    reputation = Reputation()
    FedGeometricMedian(fraction_evaluate=0, reputation=reputation).start(grid, to_record(model), num_rounds=1)
    assert reputation.state_dict()["dominant_entries"] == expected


@pytest.mark.parametrize(
    "models",
    [
        keras_models(3) + keras_models(4, variance=-1),
        keras_models(shapes=dict(list(KERAS.items())[:-2])),
        keras_models(shapes={f"w{layer}": (8, 8) for layer in range(4)} | {f"b{layer}": (8,) for layer in range(4)}),
        keras_models(shapes=KERAS | {"norm.bias": (16,)}),
        keras_models(shapes=dict.fromkeys("abcd", (16,))),
    ],
    ids=["positive in a minority", "LayerNorm", "biases after all matrices", "a known name", "no matrix"],
)
def test_other_runs_of_vectors_are_not_taken_for_batch_norm(models):
    reputation = Reputation()
    aggregate(models, reputation=reputation)
    assert not reputation.state_dict()["dominant_entries"]


def test_looking_takes_no_pass(passes_made):
    updates = make_updates({})
    aggregate([flat(update, SHAPES) for update in updates])
    passes_for_one_entry = list(passes_made)
    passes_made.clear()
    aggregate(updates)
    assert passes_made == passes_for_one_entry
