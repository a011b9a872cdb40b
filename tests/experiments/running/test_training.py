import copy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from robustagg.experiments import Dataset, Grid, Training, attacks, rules
from robustagg.experiments.grid.definition import Experiment
from robustagg.experiments.grid.models import cnn, mlp
from robustagg.experiments.running.clients import Trainer, Trainers
from robustagg.experiments.running.model import FlatModel, as_rows
from robustagg.experiments.running.training import train


def train_one(rule, attack, model="mlp", **training):
    experiment = Experiment(Grid(rules=[rule], attacks=[attack], model=model, training=Training(**training)))
    return train(experiment, experiment.cells()[0])


@pytest.mark.parametrize("make", [cnn, mlp])
def test_batched_gradients_and_statistics_equal_those_of_a_loop(make):
    torch.manual_seed(0)
    module, inputs, labels = make((1, 8, 8), 3), torch.randn(4, 6, 1, 8, 8), torch.randint(3, (4, 6))
    model = FlatModel(copy.deepcopy(module), is_mlp=make is mlp)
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


def watched(attack=None, rounds=6, **settings):
    """The run, and the updates, f and ids that its rule was given in each round."""
    calls = []

    def rule(updates, f, ids):
        calls.append((updates.clone(), f, list(ids)))
        return rules.Mean()(updates, f)

    experiment = Experiment(Grid(rules=[rule], attacks=[attack], training=Training(rounds=rounds), **settings))
    return train(experiment, experiment.cells()[0]), calls


def test_only_the_sampled_clients_train(monkeypatch):
    sizes, copies = [], FlatModel.copies
    monkeypatch.setattr(FlatModel, "copies", lambda self, count: (sizes.append(count), copies(self, count))[1])
    run, calls = watched(attacks.Idle(), clients=1000, faulty=[250], sampled=20)
    for (updates, f, ids), size in zip(calls, sizes, strict=True):
        assert (len(updates), f, len(set(ids))) == (20, 5, 20)
        assert updates.any(1).tolist() == [client < 750 for client in ids]
        assert size == sum(client < 750 for client in ids)
    assert len({tuple(ids) for _, _, ids in calls}) == 6
    assert np.flatnonzero(run.influence[-1]).tolist() == calls[-1][2]


def test_a_round_of_attackers_alone():
    _, calls = watched(attacks.IPM(1), rounds=20, clients=3, faulty=[1], sampled=1)
    assert {(len(updates), *ids) for updates, _, ids in calls} == {(1, 0), (1, 1), (1, 2)}


def test_schedules():
    _, calls = watched(attacks.Idle(from_round=3, on_off=2, new_id_every=4), rounds=8)
    assert [not updates[-1].any() for updates, _, _ in calls] == [False, False, True, True, False, False, True, True]
    assert [ids[-4:] for _, _, ids in calls] == [[6, 7, 8, 9]] * 4 + [[6, 17, 18, 19]] * 4


def test_absent_attackers_leave_the_same_honest_clients():
    absent, idle = (watched(attack, rounds=1)[1][0][0] for attack in (attacks.Absent(), attacks.Idle()))
    assert torch.equal(absent, idle[:7])


def test_balanced_batches_draw_a_rare_class_as_often_as_a_common_one():
    labels = (torch.arange(1000) % 100 == 0).long()
    data = Dataset(*[labels[:, None].float(), labels] * 2)
    training = Training(balanced=True, batch_size=4000)
    trainers = Trainers(data, [Trainer(np.arange(1000))], training, np.random.default_rng(0))
    assert float(next(trainers._batches([0], 1))[1].float().mean()) == pytest.approx(0.5, abs=0.04)


def test_fltrust_gets_the_servers_own_update():
    assert train_one(rules.FLTrust(), attacks.IPM(50), method="local", rounds=30).final_accuracy > 0.8


def test_hits_and_false_alarms_are_counted_by_client_and_round():
    def first_and_last(updates, f):
        return SimpleNamespace(value=updates.mean(0), suspects={0: "", len(updates) - 1: ""})

    assert train_one(first_and_last, attacks.Idle(from_round=3), rounds=5).suspects == [3, 3 * 3, 5, 5 * 7]
