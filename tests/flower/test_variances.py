"""Entries that look like variances stay positive, against a minority and against a server optimiser."""

from functools import partial

import numpy as np
import pytest
from flwr.serverapp import strategy as flower

from robustagg.flower import RobustStrategy
from tests.support.oracle import error_in_spreads
from tests.support.rounds import START, models, near, on_messages


def keras_layer(seed):
    """A kernel and a bias, then BatchNorm's scale, shift, mean and variance, then the next kernel."""
    generator = np.random.default_rng(seed)
    arrays = [generator.normal(size=shape) for shape in [(30, 4), 4, 4, 4, 4]]
    arrays += [generator.uniform(0.01, 0.02, 4), generator.normal(size=(4, 2))]
    return {str(position): array.astype("f4") for position, array in enumerate(arrays)}


def test_keras_statistics_need_no_option(federate):
    replies = [keras_layer(seed) for seed in range(7)]
    replies[0]["5"] = np.full(4, -1000, "f4")
    model = federate(keras_layer(9), replies).model
    for key in ("4", "5"):
        np.testing.assert_array_equal(model[key], np.median([reply[key] for reply in replies], axis=0))


@pytest.mark.parametrize("sent", [-1000, -1, -0.2])
def test_a_variance_of_any_name_survives_a_minority(federate, sent):
    generator = np.random.default_rng(0)
    variances = [sent] + [0.01] * 6
    replies = [{"w": generator.normal(size=40), "sigma": np.full(3, variance)} for variance in variances]
    assert federate(START | {"sigma": np.ones(3)}, replies).model["sigma"].min() >= 0.005


@pytest.mark.parametrize("optimiser", [flower.FedAdam, flower.FedYogi, partial(flower.FedAvgM, server_learning_rate=3)])
def test_a_server_step_leaves_a_variance_positive(optimiser):
    replies = [{"w": row, "sigma": np.full(3, 0.01, "f4")} for row in near(1, 5)]
    strategy = RobustStrategy(optimiser(fraction_evaluate=0))
    result = on_messages(START | {"sigma": np.full(3, 0.011, "f4")}, replies, rounds=4, strategy=strategy)
    assert result.model["sigma"].min() > 0


class InheritsStep(flower.FedAvgM):
    pass


class InheritsStepTwice(InheritsStep):
    pass


@pytest.mark.parametrize("optimiser", [flower.FedAvgM, InheritsStep, InheritsStepTwice])
def test_flowers_step_is_guarded_wherever_it_is_inherited(optimiser, caplog):
    """From 1 towards 0.25, a threefold step would end at −1.25."""
    replies = [{"w": row, "sigma": np.full(3, 0.25, "f4")} for row in near(1, 5)]
    strategy = RobustStrategy(optimiser(fraction_evaluate=0, server_learning_rate=3))
    result = on_messages(START | {"sigma": np.ones(3, "f4")}, replies, strategy=strategy)
    assert result.model["sigma"].tolist() == [0.25] * 3
    assert "The step of" not in caplog.text  # That would blame the subclass.


def test_weights_may_still_change_sign(federate):
    model = federate({"w": np.ones(40, "f4")}, models(near(-1, 4) + near(1, 3))).model
    assert error_in_spreads(model["w"], near(-1, 4) + near(1, 3)) <= 1e-5
