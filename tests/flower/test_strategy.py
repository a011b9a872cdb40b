"""`FedGeometricMedian` in place of FedAvg: its result, its weights, its metrics and its quorum."""

import inspect
import random

import networkx as nx
import numpy as np
import pytest
from flwr.app import ConfigRecord, Error, MetricRecord
from flwr.serverapp.strategy import FedAdam, FedAvg
from hypothesis import given
from hypothesis import strategies as st

from robustagg import AdaptiveClipping, Bucketing, NearestNeighborMixing, geometric_median
from robustagg.federation.client_weights import cap_counts
from robustagg.flower import FedGeometricMedian, RobustStrategy, legacy
from tests.support.federation import (
    MODEL,
    LocalGrid,
    client,
    flat,
    initial_parameters,
    run,
    run_legacy,
    to_arrays,
    to_record,
    trained,
)
from tests.support.oracle import error_in_spreads, exact_median, norms

HONEST = [client(number) for number in range(7)]
POINTS = np.array([flat(trained(MODEL, number)) for number in range(7)])
"""The honest clients' parameters after the first round. Their numbers of examples are in proportion to 1, ..., 7."""
FAILING = client(0, content=lambda _: Error(1, "down"))
NAN = float("nan")


def far_off(arrays):
    return arrays | {"fc.bias": np.full(2, 1e9, np.float32)}


def all_nan(arrays):
    return {key: values * np.nan for key, values in arrays.items()}


def with_metrics(changes):
    """A function that spoils a client's metrics. A change to None removes that metric."""

    def spoil(metrics):
        return {name: value for name, value in (metrics | changes).items() if value is not None}

    return spoil


def claiming(count):
    return with_metrics({"num-examples": count, "loss": 1.0, "recall": None})


def parameters_of(result):
    return flat(to_arrays(result.arrays))


def distance_from_honest_mean(result):
    return norms(parameters_of(result) - POINTS.mean(0))


def test_it_takes_fedavgs_arguments():
    ours = [(each.name, each.default) for each in inspect.signature(FedGeometricMedian).parameters.values()]
    fedavgs = [(each.name, each.default) for each in inspect.signature(FedAvg).parameters.values()]
    assert ours[: len(fedavgs)] == fedavgs
    assert isinstance(FedGeometricMedian(), FedAvg)


def test_the_report_by_node():
    strategy = FedGeometricMedian()
    metrics = run(strategy, HONEST).train_metrics_clientapp[1]
    distances = norms(POINTS - exact_median(POINTS))
    influence = (1 / distances) / sum(1 / distances)
    assert strategy.last_round.distances == pytest.approx(dict(enumerate(distances, 100)), rel=1e-5)
    assert strategy.last_round.influence == pytest.approx(dict(enumerate(influence, 100)), rel=1e-5)
    assert metrics["median-residual"] < 1e-6
    assert metrics["median-steps"] > 0
    assert metrics["recall"] == pytest.approx([0.3, 1.0])
    assert "num-examples" not in metrics


@pytest.mark.parametrize(("client_weights", "weights"), [("uniform", None), ("reported", np.arange(1, 8))])
def test_client_weights(client_weights, weights):
    result = run(FedGeometricMedian(client_weights=client_weights), HONEST)
    assert error_in_spreads(parameters_of(result), POINTS, weights) <= 1e-5


def test_capped_weights_follow_counts_that_are_safe():
    result = run(FedGeometricMedian(client_weights="capped", max_faulty=1), HONEST)
    assert error_in_spreads(parameters_of(result), POINTS, np.arange(1, 8)) <= 1e-5


@pytest.mark.parametrize("client_weights", ["uniform", "capped", "reported"])
@pytest.mark.parametrize("count", [0, -5, NAN, float("inf"), [1, 2], None, 1e12, 10**400])
def test_no_claimed_count_stops_a_round_or_steers_an_untrusting_one(count, client_weights):
    liars = [client(9, arrays=far_off, metrics=claiming(count))] * 6
    result = run(FedGeometricMedian(client_weights=client_weights), [*liars, *HONEST])
    was_steered = distance_from_honest_mean(result) > 20
    assert was_steered == (client_weights == "reported" and count == 1e12)


@pytest.mark.parametrize("client_weights", ["capped", "reported"])
def test_all_zero_counts_mean_equal_weights(client_weights):
    clients = [client(number, metrics=claiming(0)) for number in range(7)]
    result = run(FedGeometricMedian(client_weights=client_weights), clients)
    assert error_in_spreads(parameters_of(result), POINTS) <= 1e-5


@given(st.lists(st.floats(0, 1e300), min_size=1, max_size=15).filter(any), st.data())
def test_no_tolerated_group_holds_half_of_the_capped_weight(counts, data):
    faulty = data.draw(st.integers(0, (len(counts) - 1) // 2))
    capped = cap_counts(np.array(counts), faulty)
    largest = np.sort(capped)[::-1][:faulty]
    assert 2 * largest.sum() < capped.sum()
    is_truncation = np.array_equal(capped, np.minimum(counts, capped.max()))
    assert is_truncation or (capped == 1).all()


@pytest.mark.parametrize("loss", [NAN, float("inf"), 1e38, -1e38, [1.0], 10**400, None])
def test_one_client_cannot_move_or_remove_a_metric(loss):
    changes = {"loss": loss, "num-examples": None, "extra": 1, "recall": [1.0], "num-rejected": 9}
    result = run(FedGeometricMedian(), [client(0, metrics=with_metrics(changes)), *HONEST])
    for metrics in (result.train_metrics_clientapp[1], result.evaluate_metrics_clientapp[1]):
        assert 3.5 <= metrics["loss"] <= 4.5
        assert metrics["recall"] == pytest.approx([0.3, 1.0])
        assert metrics["num-rejected"] <= 1
        assert "extra" not in metrics


def test_the_legacy_loss_is_a_median_too():
    spoiled = [client(0, metrics=with_metrics({"loss": loss})) for loss in (NAN, 1e38, -1e38)]
    _, history = run_legacy(legacy.FedGeometricMedian(initial_parameters=initial_parameters()), [*spoiled, *HONEST])
    assert history.losses_distributed == [(1, 4.0)]


def test_own_metrics_functions_get_only_accepted_replies():
    def total_examples(records, count_key):
        return MetricRecord({"examples": sum(record["metrics"][count_key] for record in records)})

    strategy = FedGeometricMedian(train_metrics_aggr_fn=total_examples, evaluate_metrics_aggr_fn=total_examples)
    broken = client(50, arrays=lambda _: {}, metrics=with_metrics({"loss": NAN}))
    result = run(strategy, [broken, *HONEST])
    assert result.train_metrics_clientapp[1]["examples"] == 280
    assert result.evaluate_metrics_clientapp[1]["examples"] == 280

    for count in (None, NAN, -99):
        without_usable_count = client(3, metrics=with_metrics({"num-examples": count}))
        result = run(strategy, [without_usable_count, *HONEST])
        assert result.evaluate_metrics_clientapp[1]["examples"] == 280


def test_a_metrics_function_that_raises_gives_way_to_medians(caplog):
    result = run(FedGeometricMedian(train_metrics_aggr_fn=lambda records, count_key: 1 / 0), HONEST)
    assert result.train_metrics_clientapp[1]["loss"] == 4
    assert "ZeroDivisionError" in caplog.text


def test_one_of_two_clients_cannot_remove_a_metric():
    result = run(FedGeometricMedian(), [HONEST[0], client(1, metrics=with_metrics({"loss": NAN}))])
    assert result.evaluate_metrics_clientapp[1]["loss"] == 1


def test_dropouts_do_not_use_up_f():
    clients = [*HONEST, FAILING, FAILING, client(8, arrays=far_off)]
    result = run(FedGeometricMedian(pre=[NearestNeighborMixing(2)]), clients)
    assert distance_from_honest_mean(result) < 1


def test_a_count_of_zero_cannot_make_f_too_large():
    strategy = FedGeometricMedian(client_weights="reported", pre=[AdaptiveClipping(2)])
    result = run(strategy, [*HONEST[:4], client(5, metrics=claiming(0))])
    assert distance_from_honest_mean(result) < 1


@pytest.mark.parametrize("make_strategy", [FedGeometricMedian, lambda: RobustStrategy(FedAdam())])
def test_a_mask_of_minus_infinity_in_the_model_is_no_fault(make_strategy):
    mask = np.array([0, -np.inf], np.float32)
    spoiled = client(0, arrays=lambda arrays: arrays | {"mask": mask * np.nan})
    honest = [client(number, arrays=lambda arrays: arrays | {"mask": mask}) for number in range(1, 5)]
    result = make_strategy().start(LocalGrid([spoiled, *honest]), to_record(MODEL | {"mask": mask}), 2)
    arrays = to_arrays(result.arrays)
    np.testing.assert_array_equal(arrays["mask"], mask)
    assert arrays["bn.num_batches_tracked"] == 10


@pytest.mark.parametrize(
    ("clients", "options"),
    [
        ([FAILING] * 3, {}),
        ([FAILING, FAILING, HONEST[0]], {}),
        ([client(0, arrays=all_nan)] * 3, {}),
        (HONEST, {"min_usable_replies": 8}),
        (HONEST, {"pre": [NearestNeighborMixing(4)]}),
    ],
)
def test_too_few_usable_replies_keep_the_model(clients, options, caplog):
    result = run(FedGeometricMedian(**options), clients, rounds=2)
    np.testing.assert_equal(to_arrays(result.arrays), MODEL)
    assert "Keeping the previous model" in caplog.text
    arrays, _ = run_legacy(legacy.FedGeometricMedian(initial_parameters=initial_parameters(), **options), clients)
    np.testing.assert_equal(arrays, MODEL)


def test_two_clients_bring_a_warning(caplog):
    result = run(FedGeometricMedian(), HONEST[:2])
    np.testing.assert_allclose(parameters_of(result), POINTS[:2].mean(0), rtol=1e-6)
    assert "fewer than three" in caplog.text


def test_late_nodes_are_sampled(monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    grid = LocalGrid(HONEST, arriving=[0, 2, 5])
    run(FedGeometricMedian(min_available_nodes=7), grid)
    assert [len(messages) for messages in grid.sent] == [7, 7]


@pytest.mark.parametrize(
    "make_options",
    [dict, lambda: {"client_weights": "capped"}, lambda: {"pre": [Bucketing(2)]}, lambda: {"graph": nx.cycle_graph}],
)
def test_order_and_node_ids_change_no_bit(make_options):
    same_model_as_another = client(1, metrics=with_metrics({"num-examples": 3}))
    clients = [*HONEST, same_model_as_another, FAILING, client(8, arrays=far_off)]
    generator = random.Random(0)
    outcomes = set()
    for _ in range(4):
        shuffled = generator.sample(clients, len(clients))
        by_node_id = {generator.getrandbits(64): respond for respond in shuffled}
        result = run(FedGeometricMedian(**make_options()), by_node_id, rounds=2)
        model_bytes = tuple(array.data for array in result.arrays.values())
        outcomes.add((model_bytes, result.train_metrics_clientapp[2]["median-residual"]))
    assert len(outcomes) == 1


def test_clipping_is_measured_from_the_global_model():
    result = run(FedGeometricMedian(pre=[AdaptiveClipping(2)]), HONEST)
    expected = geometric_median(POINTS, origin=flat(MODEL), pre=[AdaptiveClipping(2)])
    np.testing.assert_allclose(parameters_of(result), expected, rtol=1e-6)


@pytest.mark.parametrize("graph_size", [5, 9])
def test_a_round_that_does_not_fit_a_fixed_graph_is_solved_centrally(graph_size, caplog):
    result = run(FedGeometricMedian(graph=nx.cycle_graph(graph_size)), HONEST)
    assert f"the graph has {graph_size} nodes, but 7 replied" in caplog.text
    assert error_in_spreads(parameters_of(result), POINTS) <= 1e-5


def test_without_a_sent_model_the_majority_sets_the_layout_and_replies_stay_whole():
    grid = LocalGrid([client(0, arrays=lambda _: {"other": np.zeros(1)}), *HONEST])
    replies = grid.send_and_receive(FedAvg().configure_train(1, to_record(MODEL), ConfigRecord(), grid))
    arrays, metrics = FedGeometricMedian().aggregate_train(1, iter(replies))
    assert metrics["rejected-node-ids"] == [100]
    assert error_in_spreads(flat(to_arrays(arrays)), POINTS) <= 1e-5
    np.testing.assert_equal(to_arrays(replies[1].content["arrays"]), trained(MODEL, 0))


@pytest.mark.parametrize("strategy_class", [FedGeometricMedian, legacy.FedGeometricMedian])
@pytest.mark.parametrize(
    ("keyword", "value"),
    [("client_weights", "trusted"), ("tolerance", 1), ("max_faulty", -1), ("graph", nx.empty_graph(3))],
)
def test_mistakes_raise_before_the_run(keyword, value, strategy_class):
    with pytest.raises((ValueError, TypeError), match=keyword):
        strategy_class(**{keyword: value})
