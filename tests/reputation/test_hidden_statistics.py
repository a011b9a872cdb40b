"""Small statistics under unknown names must not mislead the tests, and trained entries must not escape them."""

import numpy as np
import pytest

from robustagg import Reputation, aggregate


def zeros(shapes):
    return {key: np.zeros(shape) for key, shape in shapes.items()}


def suspects_after_training(frozen, trained, statistic, sends_deltas=False):
    """The first of eight clients reverses its noisy steps in the trained entries, and sends an honest running mean.

    That mean has under half of an update's length, but it follows the data twenty times as fast as the weights do.
    """
    generator = np.random.default_rng(0)
    shapes = frozen | trained | statistic
    model = zeros(shapes)
    reputation = Reputation()
    for number in range(8):
        steps = []
        for client in range(8):
            step = zeros(frozen)
            for key, shape in trained.items():
                step[key] = 0.04 * (1 - model[key]) + 0.01 * generator.normal(size=shape)
                step[key] *= -1 if client == 0 else 1
            for key, shape in statistic.items():
                step[key] = 0.8 * (0.08 * (-1) ** number - model[key]) + 0.001 * generator.normal(size=shape)
            steps.append(step)
        if sends_deltas:
            result = aggregate(steps, reputation=reputation)
            model = {key: model[key] + result.value[key] for key in shapes}
        else:
            updates = [{key: model[key] + step[key] for key in shapes} for step in steps]
            result = aggregate(updates, origin=model, reputation=reputation)
            model = result.value
    assert not reputation.state_dict()["dominant_entries"]
    return result.suspects


@pytest.mark.parametrize("sends_deltas", [False, True])
@pytest.mark.parametrize(
    ("frozen", "trained", "statistic"),
    [
        ({}, {"w1": (40, 25), "b1": (25,), "w2": (25, 8), "b2": (8,)}, {"mu": (25,)}),
        ({}, {"hidden.weight": (40, 25), "head.weight": (25, 8)}, {"prototypes": (5, 5)}),
        ({"body.weight": (80, 50)}, {"prompt": (40, 30)}, {"mu": (25,)}),
        ({"w": (80, 50)}, {"scale": (1000,), "shift": (200,)}, {}),
    ],
    ids=["unknown names", "a matrix beside known names", "only unknown names are trained", "only vectors are trained"],
)
def test_small_statistics_hide_no_reverser(frozen, trained, statistic, sends_deltas):
    suspects = suspects_after_training(frozen, trained, statistic, sends_deltas)
    assert list(suspects) == [0]
    assert "wrong way round" in suspects[0]


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="The statistic is taken for the last layer's bias.")
@pytest.mark.parametrize("sends_deltas", [False, True])
def test_a_small_statistic_in_the_place_of_a_bias_hides_no_reverser(sends_deltas):
    suspects = suspects_after_training({}, {"w1": (40, 25), "w2": (25, 8)}, {"mu": (25,)}, sends_deltas)
    assert list(suspects) == [0]
    assert "wrong way round" in suspects[0]


def test_a_minority_cannot_turn_the_sign_flip_test_to_a_frozen_layer():
    generator = np.random.default_rng(0)
    reputation = Reputation()
    model = {"body.weight": np.zeros((80, 50)), "prompt": np.zeros(300)}
    for _ in range(8):
        steps = 0.1 * (1 - model["prompt"]) + 0.02 * generator.normal(size=(7, 300))
        steps[:3] *= -0.5
        updates = [model | {"prompt": model["prompt"] + step} for step in steps]
        for update in updates[:3]:
            update["body.weight"] = 1e-6 * generator.normal(size=(80, 50))
        result = aggregate(updates, origin=model, reputation=reputation)
        model = model | {"prompt": result.value["prompt"]}
    assert list(result.suspects) == [0, 1, 2]


def trust_under_names(names):
    """Seven clients train two layers with noise. The biases hold most of the signal, and the first client reverses."""
    generator = np.random.default_rng(0)
    shapes = dict(zip(names, [(12, 20), (12,), (5, 12), (5,)], strict=True))
    rates = dict(zip(names, [0.01, 0.1, 0.01, 0.1], strict=True))
    model = zeros(shapes)
    reputation = Reputation()
    trust = []
    for _ in range(6):
        steps = []
        for sign in (-1, 1, 1, 1, 1, 1, 1):
            noise = {key: 0.02 * generator.normal(size=shape) for key, shape in shapes.items()}
            steps.append({key: sign * rates[key] * (1 - model[key]) + noise[key] for key in names})
        result = aggregate(steps, reputation=reputation)
        model = {key: model[key] + result.value[key] for key in names}
        trust.append(result.trust)
    return np.array(trust)


@pytest.mark.parametrize(
    "names",
    [
        ["0", "1", "2", "3"],
        ["dense_nvf_0", "dense_nvf_1", "dense_1_nvf_0", "dense_1_nvf_1"],
        ["input.weight", "input.bias", "gru.weight_hh_l0_reverse", "gru.bias_hh_l0_reverse"],
    ],
)
def test_ordinary_layers_are_tested_whole_under_any_names(names):
    expected = trust_under_names(["a.weight", "a.bias", "b.weight", "b.bias"])
    np.testing.assert_array_equal(trust_under_names(names), expected)


LAYERS = {"a.weight": (10, 20), "b.weight": (10, 10)}


def train_beside(key, change, push=0.0):
    """Seven clients step a fifth of the way to their optima in LAYERS. Returns the last round's result.

    `change(values, number)` gives all their steps in one further entry, which has 100 values. From the second round
    on, the last client adds `push` to its steps in the layers.
    """
    generator = np.random.default_rng(0)
    optima = {name: generator.normal(1, 0.5, (7, *shape)) for name, shape in LAYERS.items()}
    model = zeros(LAYERS | {key: (10, 10)})
    reputation = Reputation()
    for number in range(20):
        steps = {name: 0.2 * (optima[name] - model[name]) for name in LAYERS}
        for step in steps.values():
            step[-1] += push * (number > 0)
        steps[key] = change(model[key], number)
        updates = [{name: step[client] for name, step in steps.items()} for client in range(7)]
        result = aggregate(updates, reputation=reputation)
        model = {name: model[name] + result.value[name] for name in model}
    assert not reputation.state_dict()["dominant_entries"]
    return result


def running_mean(*sizes):
    """Each client's features grow towards its size as the model learns."""

    def change(values, number):
        features = (1 - 0.7 ** (number + 1)) * np.reshape(sizes, (7, 1, 1))
        return 0.2 * (features - values)

    return change


def test_an_honest_site_keeps_its_weight_while_the_others_draw_a_statistic_away_from_it():
    result = train_beside("prototypes", running_mean(*[2.5] * 6, -2.5))
    assert not result.suspects
    assert result.trust[-1] > 0.9


def test_progress_in_a_statistic_does_not_cover_for_a_push_against_the_others():
    result = train_beside("prototypes", running_mean(*[4] * 7), push=-0.5)
    assert list(result.suspects) == [6]
    assert "its loss has risen" in result.suspects[6]


def test_a_steady_push_in_an_entry_with_an_unknown_name_is_held_back():
    def drift(values, number):
        steps = np.zeros((7, *values.shape))
        steps[-1] = number > 0
        return steps

    result = train_beside("prompt", drift)
    assert result.trust[-1] < 0.25
    assert "larger fall in its loss" in result.reasons[6]
