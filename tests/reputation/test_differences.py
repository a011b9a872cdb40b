"""Difference is not guilt: minorities, unequal sites, the reference, and the operator's word."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robustagg import Reputation, aggregate
from robustagg.geometry import review
from tests.support.oracle import exact_median, norms
from tests.support.quadratics import Quadratics, no_fault, scaled


class Minority(Quadratics):
    """The first two clients alone care about the last 50 coordinates, and want them at 3.

    With `warm_start` the model already suits the others, as a pretrained one would.
    """

    def __init__(self, warm_start=False, **options):
        super().__init__(**options)
        self.optima = 0.3 * self.optima
        self.optima[:2, 150:] += 3
        self.model = np.zeros(200) if warm_start else self.model / 2
        self.model[150:] = 0

    def round(self, fault=no_fault, **options):
        def indifferent(steps):
            steps[2:, 150:] = 0
            fault(steps)

        return super().round(indifferent, **options)

    def learnt(self):
        return self.model[150:].mean() / 3


def learnt_by_averaging(rounds, n=12):
    """Each round closes a fifth of the gap, at the minority's share of the weight."""
    return 1 - (1 - 0.2 * 2 / n) ** rounds


def test_a_minority_is_learnt_from_and_not_accused():
    task = Minority()
    results = [task.round() for _ in range(80)]
    assert task.learnt() > learnt_by_averaging(80) - 0.1
    assert not any(result.suspects for result in results)
    assert all(results[5].reasons[client].startswith("differs from the others") for client in (0, 1))


def test_a_minority_is_not_locked_out_of_a_model_that_already_suits_the_others():
    task = Minority(warm_start=True)
    results = [task.round() for _ in range(80)]
    assert task.learnt() > learnt_by_averaging(80) / 2
    assert not any(result.suspects for result in results[1:])


def test_a_vouched_minority_is_served_as_by_averaging():
    task = Minority(warm_start=True)
    for client in (0, 1):
        task.reputation.vouch(client)
    assert not task.run(40).suspects
    assert task.learnt() == pytest.approx(learnt_by_averaging(40), abs=0.02)


def test_a_late_joiner_starts_level_with_the_others():
    task = Quadratics()
    task.run(30, ids=["early", *range(11)])
    result = task.run(5, ids=["late", *range(11)])
    assert result.trust[0] > 0.9


def test_strict_shuts_it_out_until_the_operator_vouches():
    task = Minority(strict=True)
    assert list(task.run(30).suspects) == [0, 1]
    assert task.learnt() < 0.01
    for client in (0, 1):
        task.reputation.vouch(client)
    assert not task.run(80).suspects
    assert task.learnt() > 0.8


def test_a_minority_is_learnt_from_while_others_reverse():
    task = Minority()
    assert list(task.run(80, scaled(slice(9, 12), -1)).suspects) == [9, 10, 11]
    assert task.learnt() > 0.85


def test_a_steady_push_against_the_others_loses_most_of_its_force():
    task = Quadratics(n=16, d=2000)
    push = 3 * norms(0.2 * task.optima).mean() * task.model / norms(task.model)

    def pushing(steps):
        steps[:4] += push

    task.run(80, pushing)
    # The mean would come to rest where its pull of 0.2 balances a quarter of the push.
    assert (task.model - task.optima.mean(0)) @ push / norms(push) < 0.6 * norms(push) / 4 / 0.2


@pytest.mark.parametrize("weights", [[510, 490], [550, 250, 200], [700, 100, 100, 100]])
def test_a_site_with_most_of_the_weight_does_not_take_everything(weights):
    task = Quadratics(n=len(weights))
    result = task.run(80, weights=weights)
    assert norms(task.model - np.average(task.optima, 0, weights)) < 0.2 * norms(task.optima).mean()
    assert not result.suspects


def test_the_lighter_of_two_sites_cannot_widen_its_own_reach():
    updates = np.array([[1.0, 0, 0], [0, 1e9, 0]])
    assert norms(aggregate(updates, [51, 49], reputation=Reputation()).value - updates[0]) <= 3 * 2 * 1.0001


@pytest.mark.parametrize("n", [12, 300])
@settings(max_examples=8)
@given(st.integers(0, 2**31), st.sampled_from([0.1, 1, 10]))
def test_no_history_and_no_reference_takes_the_result_beyond_three_spreads(n, seed, size):
    task = Quadratics(n=n, d=20, seed=seed)
    push = size * task.generator.normal(size=20)
    for _ in range(7):
        before = task.model

        def pushing(steps):
            steps[: 2 * n // 5] += push

        result = task.round(pushing, reference=before + push)
    if not any("left out" in reason for reason in result.suspects.values()):
        median = exact_median(task.steps)
        assert norms(result.value - before - median) <= 3.001 * np.sort(norms(task.steps - median))[n // 2]
    assert result.influence.min() >= 0
    assert float(result.influence.sum()) == pytest.approx(1)
    np.testing.assert_allclose(result.distances, norms(before + task.steps - result.value), rtol=1e-4)


def test_many_clients_fare_as_on_the_exact_route(monkeypatch):
    def error():
        task = Quadratics(n=300, d=400)
        result = task.run(25, scaled(slice(60), -1))
        assert list(result.suspects) == list(range(60))
        return norms(task.model - task.optima[60:].mean(0)) / norms(task.optima).mean()

    by_passes = error()
    monkeypatch.setattr(review, "MOST_CLIENTS_FOR_GRAM", 1000)
    assert by_passes == pytest.approx(error(), abs=1e-4)
    assert by_passes < 0.05


def test_more_clients_than_a_matrix_could_hold():
    updates = 1 + np.random.default_rng(0).normal(size=(3000, 30))
    updates[:500] *= 1000
    result = aggregate(updates, reputation=Reputation())
    assert list(result.suspects) == list(range(500))
    assert norms(result.value - updates[500:].mean(0)) < 0.1


def test_a_reference_steers_towards_its_own_optimum_without_being_averaged_in():
    def distance(steered):
        task = Quadratics()
        wanted = task.optima[:4].mean(0)
        for _ in range(60):
            before = task.model
            task.round(reference=before + 0.2 * (wanted - before) if steered else None)
        step = task.model - before
        assert norms(task.steps.T @ np.linalg.lstsq(task.steps.T, step, rcond=None)[0] - step) < 1e-6
        return norms(task.model - wanted)

    assert distance(True) < 0.7 * distance(False)


def test_agreeing_with_the_reference_at_most_triples_a_weight():
    task = Quadratics()
    push = 0.1 * task.generator.normal(size=200)

    def pushing(steps):
        steps[0] += push

    for _ in range(30):
        result = task.round(pushing, reference=task.model + push)
    assert result.influence[0] / result.influence[1:].max() > 1.5
    assert task.reputation.state_dict()["records"]["reference_score"].max().exp() < 3.01


@pytest.mark.usefixtures("backend")
def test_a_reference_takes_no_further_pass(passes_made):
    task = Quadratics(d=20_000)
    task.round(reference=task.model + 1)
    assert passes_made == ["products", "combine"]


@pytest.mark.parametrize(
    "change",
    [lambda m: m * np.nan, lambda m: m * 0, lambda m: m, lambda m: m[:5], lambda m: "text", lambda m: {"w": m}],
)
def test_an_unusable_reference_costs_only_itself(change):
    plain, task = Quadratics(), Quadratics()
    with pytest.warns(RuntimeWarning, match="without its reference"):
        task.round(reference=change(task.model))
    assert np.array_equal(task.model, plain.round().value)


def test_a_reference_needs_a_reputation():
    with pytest.raises(ValueError, match="reputation=Reputation"):
        aggregate(np.eye(3), reference=np.ones(3))


def test_a_banned_client_has_no_part_in_anything():
    generator, reputation = np.random.default_rng(0), Reputation()
    honest = [{"w": generator.normal(size=9), "running_var": generator.random(2)} for _ in range(3)]
    for name in "xyzw":
        reputation.ban(name)
    result = aggregate([*honest, *[{"other": np.ones(2)}] * 4], ids=[*"abcxyzw"], reputation=reputation)
    expected = aggregate(honest, reputation=Reputation())
    assert all(np.array_equal(result.value[key], expected.value[key]) for key in honest[0])
    assert result.rejected == dict.fromkeys(range(3, 7), "is banned by the operator")


def test_vouching_does_not_excuse_reversal_and_a_pardon_forgets_it():
    task = Quadratics()
    task.reputation.vouch(0)
    assert task.run(12, scaled(0, -1)).trust[0] < 0.05
    task.reputation.ban(np.int64(0))
    assert list(task.round().rejected) == [0]
    task.reputation.pardon("0")
    result = task.round()
    assert not result.rejected
    assert result.trust[0] > 0.3


def test_a_misspelt_name_and_a_reputation_that_knows_nobody_are_warned_of():
    task, names = Quadratics(n=3), ["Alder", "Birch", "Cedar"]
    task.reputation.ban("Birc")
    with pytest.warns(RuntimeWarning, match="Did you mean 'Birch'"):
        task.round(ids=names)
    task.reputation.load_state_dict(task.reputation.state_dict())
    with pytest.warns(RuntimeWarning, match="knows none.*names="):
        task.round()
    task.round()


def test_a_short_update_gains_no_influence_by_being_opposed():
    assert Minority().run(30, scaled(5, 0.06)).influence[5] < 2 / 12


def test_a_huge_weight_is_no_error():
    task = Minority()
    assert np.isfinite(task.run(10, weights=[1] * 11 + [1e200]).value).all()
