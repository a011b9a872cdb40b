"""Single runs: gradients, sampling, attack schedules, and what a run records."""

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
from robustagg.experiments.running.clients import Trainer, TrainerPool
from robustagg.experiments.running.model import FlatModel, as_rows
from robustagg.experiments.running.training import train


def train_one(rule, attack, model="mlp", **training):
    experiment = Experiment(Grid(rules=[rule], attacks=[attack], model=model, training=Training(**training)))
    return train(experiment, experiment.run_specs()[0])


@pytest.mark.parametrize("make", [cnn, mlp])
def test_batched_gradients_and_statistics_equal_those_of_a_loop(make):
    torch.manual_seed(0)
    module = make((1, 8, 8), 3)
    inputs = torch.randn(4, 6, 1, 8, 8)
    labels = torch.randint(3, (4, 6))
    model = FlatModel(copy.deepcopy(module), is_mlp=make is mlp)
    parameters, buffers = model.replicate(4)
    gradients = as_rows(model.gradients(parameters, buffers, inputs, labels))
    for client in range(4):
        own = copy.deepcopy(module)
        nn.functional.cross_entropy(own(inputs[client]), labels[client]).backward()
        expected_gradient = torch.cat([parameter.grad.flatten() for parameter in own.parameters()])
        torch.testing.assert_close(gradients[client], expected_gradient)
        client_buffers = {name: value[client] for name, value in buffers.items()}
        torch.testing.assert_close(client_buffers, dict(own.named_buffers()))


@pytest.mark.parametrize(
    ("model", "method", "rounds"), [("mlp", "momentum", 200), ("mlp", "local", 30), ("cnn", "local", 15)]
)
def test_the_median_learns_where_the_mean_does_not(model, method, rounds):
    median = train_one(rules.GeometricMedian(), attacks.IPM(5), model, method=method, rounds=rounds)
    mean = train_one(rules.Mean(), attacks.IPM(5), model, method=method, rounds=rounds)
    assert median.final_accuracy > 0.85
    assert mean.final_accuracy < 0.3
    honest_influence = median.influence[-1][:7]
    faulty_influence = median.influence[-1][7:]
    assert max(faulty_influence) < min(honest_influence)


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
    spec = experiment.run_specs()[0]
    state = torch.get_rng_state()
    first = train(experiment, spec._replace(seed=0))
    other = train(experiment, spec._replace(seed=1))
    again = train(experiment, spec._replace(seed=0))
    assert first == again
    assert again != replace(other, seed=0)
    assert torch.equal(torch.get_rng_state(), state)


def train_recording_calls(attack=None, rounds=6, **settings):
    """Return the run, and the `updates`, `f` and `ids` that its rule was given in each round."""
    calls = []

    def rule(updates, f, ids):
        calls.append(SimpleNamespace(updates=updates.clone(), f=f, ids=list(ids)))
        return rules.Mean()(updates, f)

    experiment = Experiment(Grid(rules=[rule], attacks=[attack], training=Training(rounds=rounds), **settings))
    run = train(experiment, experiment.run_specs()[0])
    return run, calls


def test_only_the_sampled_clients_train(monkeypatch):
    trained_counts = []
    real_replicate = FlatModel.replicate

    def recording_replicate(self, clients):
        trained_counts.append(clients)
        return real_replicate(self, clients)

    monkeypatch.setattr(FlatModel, "replicate", recording_replicate)
    run, calls = train_recording_calls(attacks.Idle(), clients=1000, faulty=[250], sampled=20)
    for call, trained_count in zip(calls, trained_counts, strict=True):
        assert len(call.updates) == 20
        assert call.f == 5
        assert len(set(call.ids)) == 20
        is_honest = [client_id < 750 for client_id in call.ids]
        assert call.updates.any(dim=1).tolist() == is_honest
        assert trained_count == is_honest.count(True)
    assert len({tuple(call.ids) for call in calls}) == 6
    assert np.flatnonzero(run.influence[-1]).tolist() == calls[-1].ids


def test_a_round_of_attackers_alone():
    _, calls = train_recording_calls(attacks.IPM(1), rounds=20, clients=3, faulty=[1], sampled=1)
    assert {len(call.updates) for call in calls} == {1}
    assert {tuple(call.ids) for call in calls} == {(0,), (1,), (2,)}


def test_schedules():
    _, calls = train_recording_calls(attacks.Idle(from_round=3, on_off=2, new_id_every=4), rounds=8)
    last_client_is_idle = [not call.updates[-1].any() for call in calls]
    assert last_client_is_idle == [False, False, True, True, False, False, True, True]
    assert [call.ids[-4:] for call in calls] == [[6, 7, 8, 9]] * 4 + [[6, 17, 18, 19]] * 4


def test_absent_attackers_leave_the_same_honest_clients():
    _, absent_calls = train_recording_calls(attacks.Absent(), rounds=1)
    _, idle_calls = train_recording_calls(attacks.Idle(), rounds=1)
    assert torch.equal(absent_calls[0].updates, idle_calls[0].updates[:7])


def test_balanced_batches_draw_a_rare_class_as_often_as_a_common_one():
    labels = (torch.arange(1000) % 100 == 0).long()
    inputs = labels[:, None].float()
    data = Dataset(inputs, labels, inputs, labels)
    training = Training(balanced=True, batch_size=4000)
    pool = TrainerPool(data, [Trainer(np.arange(1000))], training, np.random.default_rng(0))
    _, batch_labels = next(pool._batches([0], steps=1))
    assert float(batch_labels.float().mean()) == pytest.approx(0.5, abs=0.04)


def test_fltrust_gets_the_servers_own_update():
    assert train_one(rules.FLTrust(), attacks.IPM(50), method="local", rounds=30).final_accuracy > 0.8


def test_hits_and_false_alarms_are_counted_by_client_and_round():
    def first_and_last(updates, f):
        return SimpleNamespace(value=updates.mean(0), suspects={0: "", len(updates) - 1: ""})

    run = train_one(first_and_last, attacks.Idle(from_round=3), rounds=5)
    hits, attackers, false_alarms, honest = run.suspects
    # Three clients attack in the last three rounds, and seven are honest in all five.
    assert hits == 3
    assert attackers == 3 * 3
    assert false_alarms == 5
    assert honest == 5 * 7
