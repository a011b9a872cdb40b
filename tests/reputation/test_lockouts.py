"""Honest sites that reputation must not shut out, in federations that train real models."""

from functools import partial

import numpy as np
import pytest

from benchmarks.accuracy import data
from benchmarks.accuracy.faults import FAULTS
from benchmarks.accuracy.federations import images, recommender, sole_holders
from benchmarks.accuracy.rules import RULES
from benchmarks.accuracy.simulation import Simulation


def points_below_fedavg(make_federation, seed, fault=None):
    def score(rule):
        rng = np.random.default_rng(seed)
        simulation = Simulation(make_federation(rng), fault and FAULTS[fault](), rng)
        return simulation.run(RULES[rule]()).score

    return score("fedavg") - score("reputation")


@pytest.mark.parametrize("seed", [6, 13])
def test_a_site_whose_loss_the_others_raise_at_first_gets_its_weight_back(seed):
    """It alone holds two classes, and its momenta answer late."""
    training = {"optimizer": "momentum", "local_steps": 1, "learning_rate": 0.4, "rounds": 150}
    federation = partial(sole_holders, 1, partial(images, data.digits, 6, 1, 3, **training))
    assert points_below_fedavg(federation, seed) < 10


def test_a_recommenders_site_is_not_shut_out_as_a_reverser_and_left_to_the_attackers():
    assert points_below_fedavg(recommender, seed=108, fault="alie") < 10
