"""What reputation does about faulty clients, and what it promises whatever the past."""

import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from flwr.serverapp.strategy import FedAvgM
from hypothesis import given
from hypothesis import strategies as st

from robustagg import AdaptiveClipping, Reputation, aggregate
from robustagg.flower import RobustStrategy
from tests.support.clouds import MINORITIES, attacked_cloud
from tests.support.oracle import exact_median, norms
from tests.support.quadratics import Quadratics, scaled
from tests.support.rounds import START, models, near, on_legacy, on_messages

SEEDS = st.integers(0, 2**31)
RANGES = {
    "flip_log_odds": (-4, 6),
    "similarity": (-1, 1),
    "progress": (-50, 50),
    "lead": (-50, 50),
    "first_length": (0, 20),
    "reference_score": (-5, 1),
    "distance": (0, 5),
    "trust": (0, 1),
}


def with_arbitrary_past(generator, n, usual_length):
    """Return a reputation with records that no real past could give."""
    reputation = Reputation()
    aggregate(generator.normal(size=(n, 6)), reputation=reputation)
    state = reputation.state_dict()
    state["lengths"] = [usual_length]
    for name, (low, high) in RANGES.items():
        state["records"][name] = torch.tensor(generator.uniform(low, high, n))
    reputation.load_state_dict(state)
    return reputation


def was_overrun(result):
    return any("left out" in reason for reason in result.suspects.values())


# The bound


@given(st.sampled_from(list(MINORITIES)), SEEDS, st.integers(1, 4), st.none() | st.floats(1e-3, 1e3))
def test_the_result_is_within_three_spreads_of_the_median_or_a_short_step(minority, seed, f, usual_length):
    points = attacked_cloud(minority, seed, n=9, d=6, f=f)
    reputation = Reputation()
    if usual_length is not None:
        reputation = with_arbitrary_past(np.random.default_rng(seed), 9, usual_length)

    result = aggregate(points, reputation=reputation)

    if usual_length and was_overrun(result):
        assert norms(result.value) <= 4 * usual_length
    else:
        median = exact_median(points)
        assert norms(result.value - median) <= 3.0001 * np.median(norms(points - median))
    assert result.influence.min() >= 0
    assert float(result.influence.sum()) == pytest.approx(1)


@given(st.lists(st.floats(allow_nan=True), min_size=5, max_size=5), st.booleans())
def test_the_only_trusted_clients_cannot_move_the_model_far_when_they_turn(sent, together):
    task = Quadratics(n=11, d=5)
    task.run(3)
    state = task.reputation.state_dict()
    state["records"]["trust"][5:] = 0
    state["records"]["flip_log_odds"][5:] = 6
    task.reputation.load_state_dict(state)
    before = task.model

    def turn(steps):
        steps[:5] = np.array(sent) if together else np.diag(sent)

    task.round(turn)

    honest = task.steps[5:]
    mean = honest.mean(0)
    median_error = 2 * norms(honest - mean).sum() / (11 - 2 * 5)
    bound = median_error + 3 * (median_error + norms(honest - mean).max())
    step = task.model - before
    assert norms(step - mean) <= bound or norms(step) <= 4 * max(state["lengths"])


@pytest.mark.parametrize("weights", [None, np.arange(10, 22)])
def test_with_no_attacker_it_finds_the_weighted_mean_of_the_optima(weights):
    task = Quadratics()
    result = task.run(60, weights=weights)
    assert norms(task.model - np.average(task.optima, 0, weights)) < 0.02 * norms(task.optima).mean()
    assert not result.suspects
    assert result.trust.min() > 0.9


# The tests


@pytest.mark.parametrize(("factor", "words"), [(1e4, "as far from the median"), (-1, "wrong way round")])
def test_attackers_are_named_and_lose_their_trust(factor, words):
    result = Quadratics().run(12, scaled(slice(3), factor))
    assert list(result.suspects) == [0, 1, 2]
    assert all(words in reason for reason in result.suspects.values())
    assert result.trust[:3].max() < 0.05
    assert result.trust[3:].min() > 0.9


def test_implied_progress_is_the_fall_in_each_clients_own_loss():
    task = Quadratics()
    losses = []
    for _ in range(15):
        losses.append(norms(task.optima - task.model) ** 2 / 2)
        task.round()
    state = task.reputation.state_dict()
    progress = state["records"]["progress"].numpy() * state["scales"]["initial_length"] ** 2

    # A step is 0.2 × the slope. Leaving out a client's own noise also leaves out a little of the curvature.
    np.testing.assert_allclose(progress, 0.2 * (losses[0] - losses[-1]), rtol=0.03)


def test_a_push_against_the_others_is_named_although_its_signs_are_right():
    task = Quadratics()
    push = 0.3 * task.model

    def pushing(steps):
        steps[:2] += 1.5 * push

    result = task.run(30, pushing)
    assert list(result.suspects) == [0, 1]
    assert "its loss has risen, while the others' fell" in result.suspects[0]
    assert norms(task.model - task.optima[2:].mean(0)) < 0.05 * norms(task.optima).mean()


def test_a_drift_that_no_loss_explains_dies_away():
    task = Quadratics()
    task.optima[:, -1] = 0

    def drifting(steps):
        steps[:, -1] = 0  # No honest client cares about this coordinate, so none would push it back.
        steps[:3, -1] = 6

    task.run(100, drifting)
    before = task.model[-1]
    result = task.run(50, drifting)
    # The mean would move on by a quarter of the push in each round.
    assert task.model[-1] - before < 0.2 * 50 * 6 / 4
    assert all("larger fall in its loss" in result.reasons[client] for client in range(3))


def test_a_long_first_update_buys_no_room_for_making_the_model_oscillate():
    task = Quadratics()

    def overshooting(steps):
        steps[:3] = 45 * steps[3:].mean(0) + task.generator.normal(size=(3, 200))

    task.round(scaled(slice(3), 8))
    result = task.run(60, overshooting)
    assert result.trust[:3].max() < 0.5
    assert norms(task.model - task.optima[3:].mean(0)) < 0.2 * norms(task.optima).mean()


def test_reversal_is_seen_through_noise():
    task = Quadratics(n=8, d=3000)
    task.optima = 0.2 * task.optima

    def noisy(steps):
        steps += 2 * abs(steps).mean() * task.generator.normal(size=steps.shape)
        steps[:2] *= -1

    trust = task.run(15, noisy).trust
    assert trust[:2].max() < 0.1
    assert trust[2:].min() > 0.7


def test_noisy_reversed_updates_are_held_back_from_the_second_round_but_not_named():
    generator = np.random.default_rng(0)
    reputation = Reputation()
    for _ in range(2):
        updates = 0.3 + generator.normal(size=(8, 5000))
        updates[:2] *= -1
        result = aggregate(updates, reputation=reputation)
    assert result.influence[:2].sum() < 0.25 / 3
    assert not result.suspects
    assert "pulls against the direction that most" in result.reasons[0]


def noisy_updates_along(shares, generator):
    """Each update is noise of length 1, plus its share of a unit vector that is at right angles to all the noise."""
    noise = generator.normal(size=(len(shares), 5000))
    return np.column_stack([shares, noise / norms(noise)[:, None]])


def test_slight_opposition_is_excused_where_clients_differ_by_more_than_they_agree():
    def share_of_the_last(others):
        generator = np.random.default_rng(0)
        reputation = Reputation()
        for _ in range(2):
            result = aggregate(noisy_updates_along([*others, -0.1], generator), reputation=reputation)
        return result.influence[-1] * (len(others) + 1)

    assert share_of_the_last([0.2] * 40) < 0.25
    assert share_of_the_last([*np.linspace(-0.1, 0.5, 40)]) > 0.4


def test_agreement_is_the_cosine_with_the_clipped_mean_of_the_others():
    updates = 0.2 + np.random.default_rng(0).normal(size=(6, 300))
    reputation = Reputation()
    aggregate(updates, reputation=reputation)

    distances = norms(updates - exact_median(updates))
    clipped = updates * np.minimum(np.sort(distances)[3] / distances, 1)[:, None]
    others = clipped.sum(0) - clipped
    cosines = (updates * others).sum(1) / norms(updates) / norms(others)
    np.testing.assert_allclose(reputation.state_dict()["records"]["agreement"], cosines, atol=1e-5)


def test_an_ordinary_client_may_oppose_the_others_a_little():
    """Cancelling such opposition makes FedDyn oscillate."""
    updates = noisy_updates_along([0.5] * 6 + [-0.3], np.random.default_rng(0))
    result = aggregate(updates, reputation=Reputation())
    np.testing.assert_allclose(result.value, updates.mean(0), atol=1e-6)


def test_right_signs_in_half_of_the_rounds_earn_little_trust():
    task = Quadratics()
    for number in range(12):
        # The steps shrink by a fifth each round. This client's is reversed, and shorter and longer by turns.
        result = task.round(scaled(0, -1.3 if number % 2 else -0.7))
    assert result.trust[0] < 0.1
    assert result.trust[1:].min() > 0.9


def test_a_client_that_leaves_a_plateau_is_not_taken_for_a_reverser():
    task = Quadratics()
    hilltop = 1.1 * task.model

    def on_a_hill(steps):
        steps[0] = 0.1 * (task.model - hilltop)  # Its loss falls ever faster as the others move the model away.

    results = [task.round(on_a_hill) for _ in range(10)]
    assert not any(result.suspects for result in results)
    assert results[-1].trust[0] > 0.3


@pytest.mark.parametrize("is_vouched", [False, True])
def test_a_reverser_whose_updates_grow_as_it_drives_the_model_away_is_named(is_vouched):
    task = Quadratics()
    task.model = task.optima.mean(0)
    if is_vouched:
        task.reputation.vouch(0)
    result = task.run(20, scaled(0, -2))
    assert "wrong way round" in result.suspects[0]
    assert result.trust[0] < 0.05


def test_rounding_is_no_sign():
    reputation = Reputation()
    updates = 1 + torch.randn(10, 500, generator=torch.Generator().manual_seed(0))
    for _ in range(40):
        aggregate(updates, reputation=reputation)
    assert not reputation.state_dict()["records"]["flip_log_odds"].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_reversal_is_seen_in_a_small_adapter_of_a_frozen_model(dtype):
    reputation = Reputation()
    model = {"frozen": torch.ones(300, 1000, dtype=dtype).T, "adapter": torch.full((200,), 3.0, dtype=dtype)}
    optima = torch.randn(8, 200, generator=torch.Generator().manual_seed(0)).to(dtype)
    signs = torch.tensor([-1] + [1] * 7)[:, None]
    for _ in range(10):
        steps = 0.1 * (optima - model["adapter"]) * signs
        updates = [model | {"adapter": model["adapter"] + step} for step in steps]
        result = aggregate(updates, origin=model, reputation=reputation)
        model = result.value
    assert list(result.suspects) == [0]
    assert (model["frozen"] == 1).all()


@pytest.mark.parametrize("factor", [1e9, -1e9, 30, 0])
def test_a_client_recovers_from_a_bad_round(factor):
    task = Quadratics()
    task.run(5)
    task.round(scaled(4, factor))
    result = task.run(4)
    assert result.trust[4] > 0.9
    assert not result.suspects


# Copies


@pytest.mark.parametrize("weights", [None, [1] * 7 + [3] + [1] * 4])
def test_copying_a_client_neither_names_it_nor_changes_the_result(weights):
    def copying(steps):
        steps[:3] = steps[7]

    task = Quadratics()
    result = task.run(60, copying, weights=weights)

    honest_weights = None if weights is None else weights[3:]
    assert norms(task.model - np.average(task.optima[3:], 0, honest_weights)) < 0.02 * norms(task.optima).mean()
    assert not result.suspects
    assert all("same update as 3 other" in result.reasons[client] for client in (0, 1, 2, 7))


def test_copies_among_hundreds_of_clients_share_one_weight():
    updates = 1 + np.random.default_rng(0).normal(size=(260, 300))
    updates[:120] = -0.5
    assert aggregate(updates, reputation=Reputation()).influence[:120].sum() < 0.01


def test_sparse_updates_that_miss_the_sampled_columns_are_no_copies():
    updates = np.zeros((6, 1_000_000), np.float32)
    updates[range(6), range(6)] = np.linspace(1, 1.5, 6)
    updates[:4, 1000:] += 1e-3 * np.random.default_rng(0).normal(size=(4, 1))
    result = aggregate(updates, reputation=Reputation())
    assert not any("same update" in reason for reason in result.reasons.values())


# A faulty majority


@pytest.mark.parametrize("rounds_before", [0, 5])
def test_a_sample_with_a_huge_majority_does_not_ruin_the_model(rounds_before):
    task = Quadratics(n=10)
    for _ in range(rounds_before):
        task.round()
    before = task.model

    def noise(steps):
        steps[:6] = 1e4 * task.generator.normal(size=steps[:6].shape)

    assert list(task.round(noise).suspects) == list(range(6))
    assert norms(task.model - before) <= norms(task.steps[6:]).max()


@pytest.mark.parametrize("attackers", [0, 2])
def test_updates_that_grow_to_either_side_of_the_limit_are_no_faulty_majority(attackers):
    """A new network's updates can grow about fourfold from one round to the next."""
    generator = np.random.default_rng(0)
    reputation = Reputation()
    for growth in (np.ones(10), np.linspace(6, 3, 10)):
        updates = growth[:, None] * (1 + 0.3 * generator.normal(size=(10, 200)))
        updates[:attackers] *= -100
        result = aggregate(updates, reputation=reputation)
    assert list(result.suspects) == list(range(attackers))
    assert result.influence[attackers:].min() > 0.05


def test_one_round_with_a_faulty_majority_sets_no_lasting_scale():
    task = Quadratics(n=10)
    task.run(5)
    before = task.reputation.state_dict()["scales"]["peak_length"]
    task.round(scaled(slice(9), 1e3))
    assert task.reputation.state_dict()["scales"]["peak_length"] == before


def test_longer_steps_get_through_although_one_client_keeps_to_short_ones():
    reputation = Reputation()
    generator = np.random.default_rng(0)
    for number in range(22):
        updates = 1 + generator.normal(size=(9, 100))
        if number >= 10:
            updates[1:] *= 50
        result = aggregate(updates, reputation=reputation)
    assert result.value.mean() > 35


@pytest.mark.parametrize(("hostile", "rounds_lost"), [(1, 0), (3, 0), (8, 1)])
def test_a_minority_that_keeps_to_short_steps_takes_one_round_at_most(hostile, rounds_lost):
    reputation = Reputation()
    generator = np.random.default_rng(0)
    steps = []
    for number in range(16):
        updates = 0.1 + 0.01 * generator.normal(size=(20, 100))
        if number >= 10:
            updates[:hostile] *= -3.5
            updates[hostile:] *= 6
        steps.append(aggregate(updates, reputation=reputation).value.mean())
    # The honest send 0.6 and the hostile −0.35. The median lies among the honest, whose spread is under 0.1.
    assert min(steps[10 + rounds_lost :]) > 0.3


def test_three_clients_of_many_do_not_take_the_first_round():
    updates = 0.1 + 0.1 * np.random.default_rng(0).normal(size=(50, 100))
    updates[:3] *= -0.02
    assert aggregate(updates, reputation=Reputation()).value.mean() > 0.08


# Scale, ids and cost


@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
def test_any_scale(scale):
    plain = Reputation()
    extreme = Reputation()
    for seed in range(4):
        points = attacked_cloud("identical inside", seed, n=9, d=30, f=3)
        expected = aggregate(points, reputation=plain).value
        np.testing.assert_allclose(aggregate(points * scale, reputation=extreme).value / scale, expected, rtol=1e-5)


def test_ids_and_not_positions_carry_the_record():
    ordered = Quadratics()
    shuffled = Reputation()
    for number in range(8):
        before = ordered.model
        expected = ordered.round(scaled(slice(3), -1))
        order = np.random.default_rng(number).permutation(12)
        result = aggregate((before + ordered.steps)[order], origin=before, reputation=shuffled, ids=torch.tensor(order))
        np.testing.assert_allclose(result.trust, expected.trust[order], atol=1e-5)


@pytest.mark.usefixtures("backend")
def test_it_takes_no_further_pass(passes_made):
    task = Quadratics(d=20_000)
    task.round()
    passes_made.clear()
    task.round()
    assert passes_made == ["products", "combine"]


def test_the_memory_stays_bounded_as_ids_come_and_go():
    reputation = Reputation()
    points = np.random.default_rng(0).normal(size=(2500, 3))
    sizes = []
    for number in range(10):
        first_id = 10**6 + 2500 * number
        aggregate(points, reputation=reputation, ids=range(first_id, first_id + 2500))
        sizes.append(len(pickle.dumps(reputation)))
    assert sizes[9] < 1.01 * sizes[4] < 2e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pre": [AdaptiveClipping(1)]}, "cannot be combined with pre"),
        ({"graph": nx.cycle_graph}, "cannot be combined with graph"),
        ({"groups": "entries"}, "cannot be combined with groups"),
        ({"ids": [1] * 12}, "1 more than once"),
        ({"ids": [1]}, "each of the 12"),
        ({"ids": [[1]] * 12}, "hashable"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Quadratics().round(**options)


# In the strategies


def on_wrapped_strategy(start, replies, rounds, **options):
    return on_messages(start, replies, rounds=rounds, strategy=RobustStrategy(FedAvgM(fraction_evaluate=0), **options))


@pytest.mark.parametrize("federate", [on_messages, on_legacy, on_wrapped_strategy])
def test_every_strategy_remembers_its_nodes(federate):
    def client(optimum, sign):
        return lambda model: {"w": (model["w"] + sign * 0.2 * (optimum - model["w"])).astype("f4")}

    optima = 3 + np.random.default_rng(0).normal(size=(9, 40))
    result = federate(START, list(map(client, optima, [1] * 8 + [-1])), rounds=12, reputation=Reputation())
    assert result.metrics["suspect-node-ids"] == [108]
    assert [int(node) for node, trust in result.strategy.last_round.trust.items() if trust < 0.5] == [108]


def test_a_round_that_keeps_the_previous_model_teaches_nothing():
    reputation = Reputation()
    on_messages(START, models(near(1, 7)), reputation=reputation)
    before = reputation.state_dict()
    kept = on_messages(START, models(near(1e6, 3) + near(np.nan, 4)), reputation=reputation)
    assert kept.strategy.last_round.trust == {}
    torch.testing.assert_close(reputation.state_dict(), before, rtol=0, atol=0)
