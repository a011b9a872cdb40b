import copy
from dataclasses import replace

import pytest
import torch
from torch import nn

from robustagg.experiments import Grid, Training, attacks, rules
from robustagg.experiments.grid.definition import Experiment
from robustagg.experiments.grid.models import cnn
from robustagg.experiments.running.clients import FlatModel, as_rows
from robustagg.experiments.running.training import train


def train_one(rule, attack, model="mlp", **training):
    experiment = Experiment(Grid(rules=[rule], attacks=[attack], model=model, training=Training(**training)))
    return train(experiment, experiment.cells()[0])


def test_batched_gradients_and_statistics_equal_those_of_a_loop():
    torch.manual_seed(0)
    module, inputs, labels = cnn((1, 8, 8), 3), torch.randn(4, 6, 1, 8, 8), torch.randint(3, (4, 6))
    model = FlatModel(copy.deepcopy(module))
    parameters, buffers = model.copies(4)
    gradients = as_rows(model.gradients(parameters, buffers, inputs, labels))
    for client in range(4):
        own = copy.deepcopy(module)
        nn.functional.cross_entropy(own(inputs[client]), labels[client]).backward()
        torch.testing.assert_close(gradients[client], torch.cat([p.grad.flatten() for p in own.parameters()]))
        torch.testing.assert_close({name: value[client] for name, value in buffers.items()}, dict(own.named_buffers()))


@pytest.mark.parametrize(
    ("model", "method", "rounds"), [("mlp", "momentum", 200), ("mlp", "local", 30), ("cnn", "local", 15)]
)
def test_the_median_learns_where_the_mean_does_not(model, method, rounds):
    ours, mean = (
        train_one(rule, attacks.IPM(5), model, method=method, rounds=rounds)
        for rule in (rules.GeometricMedian(), rules.Mean())
    )
    assert ours.final_accuracy > 0.85
    assert mean.final_accuracy < 0.3
    assert max(ours.influence[-1][7:]) < min(ours.influence[-1][:7])


def test_a_backdoor_takes_over_the_mean():
    run = train_one(rules.Mean(), attacks.Backdoor(), method="local", rounds=30)
    assert run.backdoor_success[-1] > 0.9
    assert run.final_accuracy > 0.8


@pytest.mark.parametrize(
    ("rule", "attack", "rate"), [(rules.Mean(), attacks.Crash(), 0.1), (rules.GeometricMedian(), None, 1e30)]
)
def test_divergence_is_a_result(rule, attack, rate):
    run = train_one(rule, attack, rounds=9, learning_rate=rate)
    assert run.diverged_at <= 3
    assert run.final_accuracy == 0


def test_the_seed_alone_decides():
    rule = rules.GeometricMedian(pre=("bucket",), graph="complete")
    experiment = Experiment(Grid(rules=[rule], attacks=[attacks.Gaussian()], faulty=[2], training=Training(rounds=4)))
    cell, state = experiment.cells()[0], torch.get_rng_state()
    first, other, again = (train(experiment, cell._replace(seed=seed)) for seed in (0, 1, 0))
    assert first == again != replace(other, seed=0)
    assert torch.equal(torch.get_rng_state(), state)
