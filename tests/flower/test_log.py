"""What the operator reads in the log."""

import logging
from types import SimpleNamespace

import pytest
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters
from flwr.server import SimpleClientManager
from flwr.server.strategy import DifferentialPrivacyServerSideFixedClipping as LegacyPrivacy
from flwr.serverapp import strategy as flower

from robustagg.flower import FedGeometricMedian, RobustStrategy, legacy
from tests.support.federation import LocalProxy, initial_parameters
from tests.support.rounds import START, models, near, on_messages


def test_a_far_node_is_named_everywhere(federate, caplog):
    caplog.set_level(logging.INFO, "flwr")
    result = federate(START, models(near(1, 6) + near(100, 1)), rounds=3)
    assert result.metrics["num-suspects"] == 1
    assert result.metrics["suspect-node-ids"] == [106]
    ((node, reason),) = result.strategy.last_round.suspects.items()
    assert "as far from the median" in reason
    assert caplog.text.count(f"Suspect node {node!r}") == 3

    _, table = caplog.text.split("Nodes in the training rounds")
    # Each line starts with the log's level and its source. The columns are: node, rounds, rejected, suspect, idle.
    first_row = table.splitlines()[2].split()[2:7]
    assert first_row == [repr(node), "3", "0", "3", "0"]


@pytest.mark.parametrize(
    ("nodes", "sampled", "chance"), [(2, 2, "100%"), (20, 2, "10%"), (10, 4, "13%"), (1000, 4, None), (10, 5, None)]
)
def test_a_small_sample_is_warned_of_once(nodes, sampled, chance, caplog):
    on_messages(START, models(near(1, nodes)), rounds=2, fraction_train=1e-6, min_train_nodes=sampled)
    assert caplog.text.count("Little or no protection") == bool(chance)
    if chance:
        assert f"in {chance} of the rounds" in caplog.text


def test_secure_aggregation_is_not_called_a_defended_round(caplog):
    caplog.set_level(logging.INFO, "flwr")
    strategy = legacy.FedGeometricMedian()
    mean = ndarrays_to_parameters(near(1, 1))
    results = [(SimpleNamespace(cid=str(node)), FitRes(Status(Code.OK, ""), mean, 10, {})) for node in range(5)]
    for server_round in (1, 2):
        parameters, _ = strategy.aggregate_fit(server_round, results, [])
        assert parameters.tensors == mean.tensors
    assert caplog.text.count("under secure aggregation") == 1
    assert "Accepted" not in caplog.text


def test_a_privacy_wrapper_is_noticed_on_both_apis(caplog):
    private = flower.DifferentialPrivacyServerSideFixedClipping(FedGeometricMedian(fraction_evaluate=0), 0.1, 1.0, 5)
    on_messages(START, models(near(1, 5)), rounds=2, strategy=private)
    manager = SimpleClientManager()
    for node in "abcde":
        manager.register(LocalProxy(node, None))
    LegacyPrivacy(legacy.FedGeometricMedian(), 0.1, 1.0, 5).configure_fit(1, initial_parameters(), manager)
    assert caplog.text.count("No differential privacy guarantee") == 2


def test_the_privacy_warning_speaks_of_no_median_while_watching(caplog):
    watching = FedGeometricMedian(fraction_evaluate=0, enforce=False)
    private = flower.DifferentialPrivacyServerSideFixedClipping(watching, 0.1, 1.0, 5)
    on_messages(START, models(near(1, 5)), strategy=private)
    (warning,) = [message for message in caplog.messages if "No differential privacy guarantee" in message]
    assert "median" not in warning


@pytest.mark.parametrize(("weights", "mentions"), [("uniform", 0), ("capped", 2)])
def test_the_banner_mentions_example_counts_only_if_they_are_used(weights, mentions, caplog):
    caplog.set_level(logging.INFO, "flwr")
    FedGeometricMedian(client_weights=weights).summary()
    RobustStrategy(flower.FedAdam(), client_weights=weights).summary()
    assert caplog.text.count("Weighted by") == mentions


@pytest.mark.parametrize(
    "make_strategy", [lambda: FedGeometricMedian(fraction_fit=0.5), lambda: RobustStrategy(legacy.FedAvg())]
)
def test_legacy_arguments_point_to_the_legacy_class(make_strategy):
    with pytest.raises(TypeError, match=r"flower\.legacy"):
        make_strategy()
