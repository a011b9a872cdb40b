"""Honest federations whose sites differ, and what each site is scored on."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from robustagg.cli import main
from robustagg.experiments import (
    Dataset,
    Grid,
    Training,
    attacks,
    load_data,
    load_results,
    rules,
    run_experiment,
    splits,
)
from robustagg.experiments.grid.definition import Experiment
from robustagg.experiments.running.population import Population
from robustagg.experiments.running.training import train

DIGITS = load_data("digits")
LABELS = DIGITS.train_labels.numpy()
UNEVEN_SPLITS = [splits.Shifted(2, 1.0, "turned"), splits.SoleHolders(2), splits.UnequalSizes(3)]


def first_round(training, split=None, data=DIGITS, model="mlp"):
    """Return the updates and the weights that a rule is given, in a run of one round."""
    seen = {}

    class RecordingRule:
        def __deepcopy__(self, memo):
            return self

        def __call__(self, updates, f, weights=None):
            seen.update(updates=updates, weights=weights)
            return updates.mean(0)

    grid = Grid(
        rules=[RecordingRule()],
        splits=[split or splits.IID()],
        clients=6,
        faulty=[0],
        training=training,
        data=data,
        model=model,
    )
    experiment = Experiment(grid)
    train(experiment, experiment.run_specs()[0])
    return seen


@pytest.mark.parametrize("split", UNEVEN_SPLITS)
def test_every_example_has_one_owner(split):
    partitions = split(LABELS, 9, np.random.default_rng(0))
    assert sorted(np.concatenate(partitions)) == list(range(len(LABELS)))
    assert min(map(len, partitions)) > 0


def test_sole_holders_alone_hold_their_classes_and_are_scored_on_them():
    def always_nine(inputs):
        return torch.full([len(inputs)], 9)

    population = Population(splits.SoleHolders(2), DIGITS, 6, np.random.default_rng(0))
    classes_held = [set(LABELS[partition]) for partition in population.partitions]
    assert classes_held == [{8, 9}] * 2 + [set(range(8))] * 4
    share_of_nines = (LABELS == 9).sum() / (LABELS >= 8).sum()
    assert population.accuracies(always_nine) == pytest.approx({"minority": share_of_nines, "majority": 0})


def test_a_shifted_minority_trains_and_is_tested_on_changed_inputs():
    def right_unless_negated(inputs):
        return inputs[:, 0].long() - 1

    inputs = torch.tensor([[1.0], [2.0]]).repeat(30, 1)
    labels = torch.tensor([0, 1]).repeat(30)
    data = Dataset(inputs, labels, inputs, labels)
    population = Population(splits.Shifted(1, change="negated"), data, 3, np.random.default_rng(0))
    signs = [float(population.data.train_inputs[partition].sign().mean()) for partition in population.partitions]
    assert signs == [-1, 1, 1]
    assert population.accuracies(right_unless_negated) == pytest.approx({"minority": 0, "majority": 1})


@pytest.mark.parametrize("with_minority", [True, False])
def test_the_servers_examples_are_in_no_partition(with_minority):
    population = Population(splits.SoleHolders(2), DIGITS, 6, np.random.default_rng(0))
    taken = population.take_for_server(100, with_minority, np.random.default_rng(0))
    assert sorted([*taken, *np.concatenate(population.partitions)]) == list(range(len(LABELS)))
    assert (LABELS[taken] >= 8).any() == with_minority


def test_an_epoch_takes_as_many_steps_as_the_partition_needs():
    """Every example has the same gradient, so a tiny rate makes each update's length proportional to its steps."""
    inputs = torch.ones(600, 1)
    labels = torch.zeros(600, dtype=torch.int64)
    data = Dataset(inputs, labels, inputs[:2], torch.tensor([0, 1]))
    training = Training("local", rounds=1, batch_size=10, learning_rate=1e-4, local_epochs=1, weighted=True)
    seen = first_round(training, splits.UnequalSizes(), data=data, model=lambda shape, classes: nn.Linear(1, 2))
    steps = (seen["weights"] / training.batch_size).ceil()
    lengths = seen["updates"].norm(dim=1).double()
    assert seen["weights"].sum() == 600
    torch.testing.assert_close(lengths / lengths.sum(), steps / steps.sum(), rtol=0.02, atol=0)


def test_adams_first_step_is_the_rate_in_every_coordinate():
    training = Training("local", rounds=1, learning_rate=0.01, decay=1, local_steps=1, optimizer="adam")
    steps = first_round(training)["updates"].abs()
    assert float(steps[steps > 0].median()) == pytest.approx(0.01, rel=1e-3)


def test_noise_has_the_length_asked_for():
    plain = first_round(Training("local", rounds=1, noise=0))["updates"]
    noisy = first_round(Training("local", rounds=1, noise=4))["updates"]
    np.testing.assert_allclose((noisy - plain).norm(dim=1), 4 * plain.norm(dim=1).median(), rtol=0.06)


def test_every_uneven_split_combines_with_attacks_and_rules(tmp_path):
    grid = Grid(
        rules=[rules.Reputation(reference=20), rules.ServerAlone(), rules.DnC(f=3)],
        attacks=[attacks.AgreeingPush(sees_reference=True), attacks.LabelFlip(), attacks.Absent()],
        splits=UNEVEN_SPLITS,
        clients=7,
        faulty=[2],
        training=Training("local", rounds=2, weighted=True),
    )
    runs = run_experiment(grid, tmp_path, progress=False)
    # The first two splits are scored by minority and majority, and the third by its five honest clients.
    assert [len(run.sites) for run in runs] == [2] * 18 + [5] * 9


def test_a_messy_table_gives_a_report_for_each_hospital(tmp_path):
    grid = Path(__file__).parents[3] / "examples" / "hospitals.toml"
    assert main(["experiment", str(grid), "--out", str(tmp_path), "--jobs", "1"]) == 0
    assert {len(run.sites) for run in load_results(tmp_path) if run.attack == "none"} == {5}
    assert "Cedar Hill" in (tmp_path / "report.html").read_text("utf-8")
