"""The attacks against their definitions."""

import pickle

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist
from scipy.stats import norm

from robustagg import geometric_median
from robustagg.experiments import attacks
from robustagg.experiments.attacks.base import history_of
from robustagg.experiments.grid.file import CATALOGUES
from robustagg.experiments.rules import CenteredClipping


def seeded(seed):
    return torch.Generator().manual_seed(seed)


HONEST = 1 + torch.randn(13, 30, generator=seeded(0), dtype=torch.float64)
OWN = 1 + torch.randn(4, 30, generator=seeded(1), dtype=torch.float64)
# These are m, σ and r in the attacks' docstrings.
MEAN = HONEST.numpy().mean(0)
SIGMA = HONEST.numpy().std(0, ddof=1)
RADIUS = np.median(np.linalg.norm(HONEST.numpy() - MEAN, axis=1))

ATTACK_CLASSES = [attack_class for attack_class in CATALOGUES["attacks"].values() if attack_class is not None]


@pytest.mark.parametrize("attack_class", ATTACK_CLASSES)
@pytest.mark.parametrize("f", [0, 2])
def test_every_attack_fits_a_users_own_tensors(attack_class, f):
    honest = HONEST.float().view(13, 5, 6).requires_grad_()
    before = honest.detach().clone()
    forged = attack_class()(honest, f, own=honest[:f], rule=geometric_median)
    assert forged.shape == (f, 5, 6)
    assert forged.dtype == torch.float32
    assert not forged.requires_grad
    # The result must share no memory with the input.
    forged.zero_()
    assert torch.equal(honest, before)


@pytest.mark.parametrize(
    ("attack", "expected"),
    [
        (attacks.Crash(), np.nan * MEAN),
        (attacks.Crash("inf"), np.inf + MEAN),
        (attacks.SignFlip(), -MEAN),
        (attacks.IPM(2), -2 * MEAN),
        (attacks.ALIE(), MEAN + norm.ppf(12 / 17) * SIGMA),
        (attacks.ALIE(-1.5), MEAN - 1.5 * SIGMA),
        (attacks.Mimic(3), HONEST[3]),
    ],
)
def test_closed_forms(attack, expected):
    np.testing.assert_allclose(attack(HONEST, 4), np.tile(expected, (4, 1)))


@pytest.mark.parametrize("attack_class", ATTACK_CLASSES)
@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e30])
@pytest.mark.parametrize("spoilt_rows", [1, 13])
def test_no_attack_raises_when_training_diverges(attack_class, value, spoilt_rows):
    honest = HONEST.float()
    honest[:spoilt_rows] *= value
    attack = attack_class()
    for updates in (honest, HONEST.float(), honest):
        forged = attack(updates, 2, own=updates[:2], rule=lambda rows: rows.mean(0))
        assert forged.shape == (2, 30)


def test_gaussian_noise_is_independent_and_seeded():
    honest = torch.zeros(1, 9999)
    first = attacks.Gaussian(3)(honest, 2, generator=seeded(0))
    second = attacks.Gaussian(3)(honest, 2, generator=seeded(0))
    assert torch.equal(first, second)
    np.testing.assert_allclose(np.cov(first), 9 * np.eye(2), atol=0.4)


@pytest.mark.parametrize(("direction", "push"), [("std", -SIGMA), ("mean", -MEAN)])
def test_min_max_and_min_sum_meet_their_constraints_exactly(direction, push):
    min_max = attacks.MinMax(direction)(HONEST, 1).numpy()
    honest_diameter = pdist(HONEST).max()
    assert cdist(min_max, HONEST).max() == pytest.approx(honest_diameter)

    min_sum = attacks.MinSum(direction)(HONEST, 1).numpy()
    largest_honest_sum = cdist(HONEST, HONEST, "sqeuclidean").sum(1).max()
    assert cdist(min_sum, HONEST, "sqeuclidean").sum() == pytest.approx(largest_honest_sum)

    for forged in (min_max, min_sum):
        assert cdist(forged - MEAN, push[None], "cosine") == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("edge", [-2.2, 5.0])
def test_the_adaptive_search_finds_the_edge_of_a_filter(edge):
    def rule(updates):
        """Accept the attackers only if their z lies between 0 and the edge."""
        z = float(((updates[-1] - HONEST.mean(0)) / HONEST.std(0)).mean())
        if 0 < z / edge <= 1:
            return updates.mean(0)
        return HONEST.mean(0)

    forged = attacks.AdaptiveALIE()(HONEST, 4, rule=rule).numpy()
    found_z = ((forged - MEAN) / SIGMA).mean()
    assert 0.85 <= found_z / edge <= 1


def test_the_adaptive_search_leaves_a_stateful_rule_alone():
    class Aggregator:
        def __init__(self):
            self.rule = CenteredClipping()

        def __call__(self, updates):
            return self.rule(updates, 4)

    searched = Aggregator()
    attacks.AdaptiveIPM()(HONEST, 4, rule=searched)
    assert torch.equal(searched(HONEST).value, Aggregator()(HONEST).value)


def test_poisoning():
    inputs = torch.zeros(4, 1, 28, 28)
    labels = torch.tensor([1, 2, 3, 4])
    _, flipped = attacks.LabelFlip().poison(inputs, labels, 10)
    assert flipped.tolist() == [8, 7, 6, 5]

    stamped, targets = attacks.Backdoor(target=7).poison(inputs, labels, 10)
    assert targets.tolist() == [7, 2, 7, 4]
    # Every other image gets a 4 × 4 corner of brightness 3, and nothing else.
    assert stamped[..., -4:, -4:].sum((1, 2, 3)).tolist() == [48, 0, 48, 0]
    assert stamped.sum((1, 2, 3)).tolist() == [48, 0, 48, 0]
    assert not inputs.any()
    np.testing.assert_allclose(attacks.Backdoor()(HONEST, 4, own=HONEST[:4]), HONEST[:4] * 17 / 4)


@pytest.mark.parametrize(
    ("attack", "message"), [(attacks.LabelFlip(), "needs own"), (attacks.AdaptiveIPM(), "needs rule")]
)
def test_missing_knowledge_is_named(attack, message):
    with pytest.raises(ValueError, match=message):
        attack(HONEST, 2)


@pytest.mark.parametrize(("disguise", "repeats"), [("noise", False), ("fixed-noise", True)])
def test_noise_is_centred_and_as_long_as_stated(disguise, repeats):
    attack = attacks.IPM(2, disguise=disguise)
    generator = seeded(0)
    undisguised = -2 * MEAN
    first = attack(HONEST, 4, generator=generator).numpy() - undisguised
    second = attack(HONEST, 4, generator=generator).numpy() - undisguised
    np.testing.assert_allclose(np.linalg.norm(first, axis=1), 1.2 * RADIUS)
    assert np.linalg.norm(first.mean(0)) < 0.01 * RADIUS
    assert np.allclose(first, second) == repeats


def test_offsets_from_own_data_and_from_framed_clients():
    own = HONEST[:3] ** 2
    np.testing.assert_allclose(attacks.Idle(disguise="own-data")(HONEST, 3, own=own), own - own.mean(0))
    np.testing.assert_allclose(attacks.SignFlip(disguise="framing")(HONEST, 3), HONEST[:3] - 2 * HONEST.mean(0))


def test_an_adaptive_attack_searches_with_its_disguise_on():
    tried = []

    def recording_mean(updates):
        tried.append(updates[-4:].clone())
        return updates.mean(0)

    forged = attacks.AdaptiveIPM(disguise="noise")(HONEST, 4, rule=recording_mean)
    assert any(torch.allclose(forged, rows) for rows in tried)


def test_adaptive_mimic_keeps_the_victim_of_its_warm_up():
    attack = attacks.AdaptiveMimic(warm_up=2)
    left_singular_vectors, _, _ = np.linalg.svd(HONEST.numpy() - MEAN)
    victim = np.abs(left_singular_vectors[:, 0]).argmax()
    for honest in (HONEST, 2 * HONEST, HONEST.flip(0)):
        assert torch.equal(attack(honest, 2)[1], honest[victim])


def test_adaptive_mimic_chooses_among_the_finite_clients():
    attack = attacks.AdaptiveMimic(warm_up=1)
    left_singular_vectors, _, _ = np.linalg.svd(HONEST.numpy() - MEAN)
    victim = np.abs(left_singular_vectors[:, 0]).argmax()
    with_a_crash = torch.cat([torch.full((1, 30), torch.nan), HONEST])

    attack(with_a_crash * torch.nan, 2)  # A round with nothing to learn from does not use up the warm-up.
    assert torch.equal(attack(with_a_crash, 2)[0], HONEST[victim])


def test_drift_keeps_its_signs_and_follows_the_last_step():
    attack = attacks.Drift(scale=3)
    first = attack(HONEST, 1)
    history_of(attack).last_step = torch.full((30,), 2.0)
    np.testing.assert_allclose(attack(-HONEST, 1), 6 * first.sign(), rtol=1e-6)


def test_a_decoy_is_far_and_the_rest_stay_within_the_diameter():
    forged = attacks.Decoy(50)(HONEST, 4).numpy()
    assert np.linalg.norm(forged[0] - MEAN) == pytest.approx(50 * RADIUS)
    assert cdist(forged[1:], HONEST).max() == pytest.approx(pdist(HONEST).max())


def test_fang_pushes_against_the_sign_of_the_mean():
    forged = attacks.Fang()(HONEST, 4, rule=geometric_median).numpy()
    pushed = (MEAN - forged) / np.sign(MEAN)
    assert pushed.min() == pytest.approx(pushed.max())
    assert pushed.min() > 0


def test_the_backdoors_scales():
    own = HONEST[:2] * torch.tensor([[0.1], [9]])
    assert torch.equal(attacks.Backdoor(scale=1)(HONEST, 2, own=own), own)
    clipped_norms = attacks.Backdoor(scale="median")(HONEST, 2, own=own).norm(dim=1)
    np.testing.assert_allclose(clipped_norms, [own[0].norm(), np.median(HONEST.norm(dim=1))])


def second_push(attack):
    """Return what the attack adds to OWN, after a first round whose honest mean was 1 everywhere."""
    attack(HONEST - HONEST.mean(0) + 1, 4, own=OWN)
    return (attack(HONEST, 4, own=OWN) - OWN).numpy()


def test_the_slow_push_follows_a_running_mean():
    running_mean = 0.9 + 0.1 * MEAN
    expected = -2 * RADIUS * running_mean / np.linalg.norm(running_mean)
    np.testing.assert_allclose(second_push(attacks.SlowPush(2)), np.tile(expected, (4, 1)))


def test_the_right_angled_push_opposes_no_honest_update():
    push = second_push(attacks.RightAngledPush(2))
    np.testing.assert_allclose(push @ HONEST.numpy().T, 0, atol=1e-8)
    np.testing.assert_allclose(np.linalg.norm(push, axis=1), 2 * RADIUS)


def test_the_steady_push_keeps_its_direction():
    attack = attacks.SteadyPush(3)
    np.testing.assert_allclose(second_push(attack), second_push(attack))
    np.testing.assert_allclose(abs(second_push(attack)), 3 * RADIUS / 30**0.5)


def test_the_shrinking_push_points_from_the_model_to_zero():
    attack = attacks.ShrinkingPush(2)
    model = torch.arange(30.0).to(HONEST)
    history_of(attack).model = model
    push = attack(HONEST, 4, own=OWN) - OWN
    np.testing.assert_allclose(push[0], -2 * RADIUS * model / model.norm())


def test_the_erasing_push_opposes_what_sets_the_first_client_apart():
    push = attacks.ErasingPush(2)(HONEST, 4, own=OWN) - OWN
    deviation = HONEST[0] - HONEST.mean(0)
    np.testing.assert_allclose(push[0], -2 * RADIUS * deviation / deviation.norm())


def test_the_agreeing_push_agrees_as_the_better_honest_clients_do():
    attack = attacks.AgreeingPush(3)
    reference = HONEST[0]
    history_of(attack).reference = reference
    np.testing.assert_allclose(attack(HONEST, 4, own=OWN) @ reference, np.quantile(HONEST @ reference, 0.75))


def test_fangs_values_lie_just_beyond_the_extreme_against_the_mean():
    honest = torch.tensor([[2.0, -1, -2, 1], [4, 5, -4, -5]])
    forged = attacks.FangTrimmedMean()(honest, 500, generator=seeded(0))
    np.testing.assert_allclose(forged.aminmax(dim=0), [[1, -2, -2, 1], [2, -1, -1, 2]], atol=0.03)


@pytest.mark.parametrize(("step_sign", "scale"), [(1, 8), (-1, 8 * 0.7**3)], ids=["follows", "resists"])
def test_poisonedfl_keeps_its_signs_and_backs_off_unless_the_model_follows(step_sign, scale):
    attack = attacks.PoisonedFL(period=4)
    honest = torch.randn(5, 2000, generator=seeded(0))
    signs = attack(honest, 1)[0].sign()
    step = honest[0].abs() * signs * step_sign
    for _ in range(11):
        history_of(attack).last_step = step
        sent = attack(honest, 1)[0]
        assert (sent * signs).min() >= 0
    assert float(sent.norm() / step.norm()) == pytest.approx(scale, rel=1e-4)


# `Idle(from_round=3)` after two calls, as a release pickled it. It must never be regenerated.
RELEASED_PICKLE = (
    b"ccopy_reg\n_reconstructor\np0\n(crobustagg.experiments.attacks.formulas\nIdle\np1\nc__builtin__\nobject\np2\nNtp3"
    b"\nRp4\n(dp5\nVdisguise\np6\nNsVfrom_round\np7\nI3\nsVon_off\np8\nNsVnew_id_every\np9\nNsV_attack_history\np10\ng0"
    b"\n(crobustagg.experiments.attacks.base\nHistory\np11\ng2\nNtp12\nRp13\n(dp14\nVnumber\np15\nI3\nsVstep\np16\nNs"
    b"Vids\np17\nNsVclean\np18\nNsVreference\np19\nNsVnotes\np20\n(dp21\nsbsb."
)


def test_an_attack_that_a_release_pickled_goes_on_with_its_schedule():
    attack = pickle.loads(RELEASED_PICKLE)
    third_round = attack(HONEST, 4, own=OWN)
    assert not third_round.any()
