"""`CorruptedNodes` on both of Flower's APIs. The five clients have the node ids 100 to 104."""

import numpy as np
import pytest
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp.strategy import FedAvg

from robustagg.experiments import attacks
from robustagg.experiments.flower import CorruptedNodes, LegacyCorruptedNodes
from robustagg.flower import FedGeometricMedian
from tests.support.federation import MODEL, client, flat, initial_parameters, run, run_legacy, to_arrays, trained

CLIENTS = [client(number, metrics=lambda _: {"num-examples": 1, "loss": 0.0}) for number in range(5)]
# The mean update of the three clients that stay honest when the first two are corrupted.
HONEST_STEP = np.mean([flat(trained(MODEL, number)) for number in (2, 3, 4)], axis=0) - flat(MODEL)


@pytest.mark.parametrize("attack", [attacks.IPM(4), lambda honest, f: -4 * honest.mean(0)])
def test_fedavg_sees_the_attack_on_both_apis(attack):
    # Of five updates, three average to the honest step, and two are −4 times that step.
    expected = flat(MODEL) + (3 - 2 * 4) / 5 * HONEST_STEP

    strategy = CorruptedNodes(FedAvg(), attack, 2)
    arrays = to_arrays(run(strategy, CLIENTS).arrays)
    np.testing.assert_allclose(flat(arrays), expected, atol=1e-5)
    assert strategy.nodes == {100, 101}

    legacy_fedavg = LegacyFedAvg(initial_parameters=initial_parameters(), inplace=False)
    legacy_arrays, _ = run_legacy(LegacyCorruptedNodes(legacy_fedavg, attack, ["100", "101"]), CLIENTS)
    np.testing.assert_allclose(flat(legacy_arrays), expected, atol=1e-5)


def test_the_same_nodes_are_corrupted_every_round():
    result = run(CorruptedNodes(FedGeometricMedian(), attacks.Crash(), [101, 104]), CLIENTS, rounds=2)
    rejected_by_round = [metrics["rejected-node-ids"] for metrics in result.train_metrics_clientapp.values()]
    assert rejected_by_round == [[101, 104]] * 2


def test_an_adaptive_attack_stays_bounded_by_the_median():
    result = run(CorruptedNodes(FedGeometricMedian(), attacks.AdaptiveALIE(), 2), CLIENTS)
    step = flat(to_arrays(result.arrays)) - flat(MODEL)
    assert 0.1 < np.linalg.norm(step - HONEST_STEP) < 3


def test_it_says_so_if_no_honest_node_is_left_to_attack(caplog):
    run(CorruptedNodes(FedAvg(), attacks.Reverse(), len(CLIENTS)), CLIENTS)
    assert "No attack in round 1" in caplog.text


def test_an_attack_on_the_data_is_refused():
    with pytest.raises(ValueError, match="poisoned data"):
        CorruptedNodes(FedAvg(), attacks.LabelFlip(), 1)


@pytest.mark.parametrize("make", [FedAvg, FedGeometricMedian])
def test_statistics_and_counters_are_spared_whatever_is_wrapped(make):
    widths = []

    def recording_attack(honest, f):
        widths.append(honest.shape[1])
        return honest[0]

    run(CorruptedNodes(make(), recording_attack, 2), CLIENTS, rounds=3)
    assert widths == [len(flat(MODEL))] * 3


def test_schedules_and_disguises_reach_flower():
    attack = attacks.Gaussian(1e3, disguise="own-data", from_round=2, new_id_every=2)
    result = run(CorruptedNodes(FedGeometricMedian(), attack, [100, 101]), CLIENTS, rounds=3)
    suspects_by_round = [metrics["suspect-node-ids"] for metrics in result.train_metrics_clientapp.values()]
    before_the_attack, under_old_ids, under_new_ids = suspects_by_round
    assert before_the_attack == []
    assert under_old_ids == [100, 101]
    assert len(under_new_ids) == 2
    assert min(under_new_ids) > 104


def test_absent_nodes_send_nothing():
    arrays = to_arrays(run(CorruptedNodes(FedAvg(), attacks.Absent(), 2), CLIENTS).arrays)
    np.testing.assert_allclose(flat(arrays), flat(MODEL) + HONEST_STEP, atol=1e-5)


def test_an_id_that_is_listed_twice_is_one_node():
    strategy = CorruptedNodes(FedGeometricMedian(), attacks.Crash(), [103, 103])
    result = run(strategy, CLIENTS)
    assert strategy.nodes == {103}
    assert result.train_metrics_clientapp[1]["rejected-node-ids"] == [103]


def test_nodes_that_the_user_adds_bring_no_others_with_them():
    strategy = CorruptedNodes(FedGeometricMedian(), attacks.Crash(), 1)
    strategy.nodes.update({103, 104})
    run(strategy, CLIENTS)
    assert strategy.nodes == {103, 104}


def test_a_lone_string_is_not_taken_for_its_characters():
    with pytest.raises(TypeError, match="put it in a list"):
        LegacyCorruptedNodes(LegacyFedAvg(), attacks.Crash(), "103")


def test_the_legacy_results_may_be_an_iterator():
    class GivenAnIterator(LegacyCorruptedNodes):
        def aggregate_fit(self, server_round, results, failures):
            return super().aggregate_fit(server_round, iter(results), failures)

    fedavg = LegacyFedAvg(initial_parameters=initial_parameters(), inplace=False)
    arrays, _ = run_legacy(GivenAnIterator(fedavg, attacks.Absent(), 2), CLIENTS)
    np.testing.assert_allclose(flat(arrays), flat(MODEL) + HONEST_STEP, atol=1e-5)
