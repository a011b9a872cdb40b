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
FAILING = client(0, content=lambda _: Error(1, "down"))


def far(arrays):
    return arrays | {"fc.bias": np.full(2, 1e9, np.float32)}


def claiming(count):
    return lambda metrics: {"loss": 1.0} | ({} if count is None else {"num-examples": count})


def test_it_takes_fedavgs_arguments():
    ours, theirs = (inspect.signature(kind).parameters for kind in (FedGeometricMedian, FedAvg))
    assert [(p.name, p.default) for p in ours.values()][: len(theirs)] == [(p.name, p.default) for p in theirs.values()]
    assert isinstance(FedGeometricMedian(), FedAvg)


def test_the_report_by_node():
    strategy = FedGeometricMedian()
    metrics = run(strategy, HONEST).train_metrics_clientapp[1]
    distances = norms(POINTS - exact_median(POINTS))
    assert strategy.last_round.distances == pytest.approx(dict(enumerate(distances, 100)), rel=1e-5)
    assert strategy.last_round.influence == pytest.approx(
        dict(enumerate(1 / distances / sum(1 / distances), 100)), rel=1e-5
    )
    assert metrics["median-residual"] < 1e-6
    assert metrics["median-steps"] > 0
    assert metrics["recall"] == pytest.approx([0.3, 1.0])
    assert "num-examples" not in metrics


@pytest.mark.parametrize(("kind", "weights"), [("uniform", None), ("reported", np.arange(1, 8))])
def test_client_weights(kind, weights):
    result = run(FedGeometricMedian(client_weights=kind), HONEST)
    assert error_in_spreads(flat(to_arrays(result.arrays)), POINTS, weights) <= 1e-5


def test_capped_weights_follow_counts_that_are_safe():
    result = run(FedGeometricMedian(client_weights="capped", max_faulty=1), HONEST)
    assert error_in_spreads(flat(to_arrays(result.arrays)), POINTS, np.arange(1, 8)) <= 1e-5


@pytest.mark.parametrize("kind", ["uniform", "capped", "reported"])
@pytest.mark.parametrize("count", [0, -5, float("nan"), float("inf"), [1, 2], None, 1e12, 10**400])
def test_no_claimed_count_stops_a_round_or_steers_an_untrusting_one(count, kind):
    liars = [client(9, arrays=far, metrics=claiming(count))] * 6
    result = run(FedGeometricMedian(client_weights=kind), [*liars, *HONEST])
    steered = norms(flat(to_arrays(result.arrays)) - POINTS.mean(0)) > 20
    assert steered == (kind == "reported" and count == 1e12)


@pytest.mark.parametrize("kind", ["capped", "reported"])
def test_all_zero_counts_mean_equal_weights(kind):
    result = run(FedGeometricMedian(client_weights=kind), [client(i, metrics=claiming(0)) for i in range(7)])
    assert error_in_spreads(flat(to_arrays(result.arrays)), POINTS) <= 1e-5


@given(st.lists(st.floats(0, 1e300), min_size=1, max_size=15).filter(any), st.data())
def test_no_tolerated_group_holds_half_of_the_capped_weight(counts, data):
    faulty = data.draw(st.integers(0, (len(counts) - 1) // 2))
    capped = cap_counts(np.array(counts), faulty)
    assert 2 * np.sort(capped)[::-1][:faulty].sum() < capped.sum()
    assert np.array_equal(capped, np.minimum(counts, capped.max())) or (capped == 1).all()


@pytest.mark.parametrize("loss", [float("nan"), float("inf"), 1e38, -1e38, [1.0], 10**400, None])
def test_one_client_cannot_move_or_remove_a_metric(loss):
    spoiled = client(
        0, metrics=lambda _: {"extra": 1, "recall": [1.0], "num-rejected": 9} | ({} if loss is None else {"loss": loss})
    )
    result = run(FedGeometricMedian(), [spoiled, *HONEST])
    for metrics in (result.train_metrics_clientapp[1], result.evaluate_metrics_clientapp[1]):
        assert 3.5 <= metrics["loss"] <= 4.5
        assert metrics["recall"] == pytest.approx([0.3, 1.0])
        assert metrics["num-rejected"] <= 1
        assert "extra" not in metrics


def test_the_legacy_loss_is_a_median_too():
    spoiled = [client(0, metrics=lambda m, loss=loss: m | {"loss": loss}) for loss in (float("nan"), 1e38, -1e38)]
    _, history = run_legacy(legacy.FedGeometricMedian(initial_parameters=initial_parameters()), [*spoiled, *HONEST])
    assert history.losses_distributed == [(1, 4.0)]


def test_own_metrics_functions_get_only_accepted_replies():
    def total(records, key):
        return MetricRecord({"examples": sum(record["metrics"][key] for record in records)})

    strategy = FedGeometricMedian(train_metrics_aggr_fn=total, evaluate_metrics_aggr_fn=total)
    broken = client(50, arrays=lambda a: {}, metrics=lambda m: m | {"loss": float("nan")})
    result = run(strategy, [broken, *HONEST])
    assert result.train_metrics_clientapp[1]["examples"] == result.evaluate_metrics_clientapp[1]["examples"] == 280
    for count in (None, float("nan"), -99):
        result = run(
            strategy, [client(3, metrics=lambda m, count=count: {"recall": m["recall"]} | claiming(count)(m)), *HONEST]
        )
        assert result.evaluate_metrics_clientapp[1]["examples"] == 280


def test_a_metrics_function_that_raises_gives_way_to_medians(caplog):
    result = run(FedGeometricMedian(train_metrics_aggr_fn=lambda records, key: 1 / 0), HONEST)
    assert result.train_metrics_clientapp[1]["loss"] == 4
    assert "ZeroDivisionError" in caplog.text


def test_one_of_two_clients_cannot_remove_a_metric():
    result = run(FedGeometricMedian(), [HONEST[0], client(1, metrics=lambda m: m | {"loss": float("nan")})])
    assert result.evaluate_metrics_clientapp[1]["loss"] == 1


def test_dropouts_do_not_use_up_f():
    result = run(FedGeometricMedian(pre=[NearestNeighborMixing(2)]), [*HONEST, FAILING, FAILING, client(8, arrays=far)])
    assert norms(flat(to_arrays(result.arrays)) - POINTS.mean(0)) < 1


def test_a_count_of_zero_cannot_make_f_too_large():
    strategy = FedGeometricMedian(client_weights="reported", pre=[AdaptiveClipping(2)])
    result = run(strategy, [*HONEST[:4], client(5, metrics=claiming(0))])
    assert norms(flat(to_arrays(result.arrays)) - POINTS.mean(0)) < 1


@pytest.mark.parametrize("make", [FedGeometricMedian, lambda: RobustStrategy(FedAdam())])
def test_a_mask_of_minus_infinity_in_the_model_is_no_fault(make):
    mask = {"mask": np.array([0, -np.inf], np.float32)}
    clients = [client(i, arrays=lambda a, i=i: a | {"mask": mask["mask"] * (1 if i else np.nan)}) for i in range(5)]
    arrays = to_arrays(make().start(LocalGrid(clients), to_record(MODEL | mask), 2).arrays)
    np.testing.assert_array_equal(arrays["mask"], mask["mask"])
    assert arrays["bn.num_batches_tracked"] == 10


@pytest.mark.parametrize(
    ("clients", "options"),
    [
        ([FAILING] * 3, {}),
        ([FAILING, FAILING, HONEST[0]], {}),
        ([client(0, arrays=lambda a: {k: v * np.nan for k, v in a.items()})] * 3, {}),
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
    np.testing.assert_allclose(flat(to_arrays(result.arrays)), POINTS[:2].mean(0), rtol=1e-6)
    assert "fewer than three" in caplog.text


def test_late_nodes_are_sampled(monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    grid = LocalGrid(HONEST, arriving=[0, 2, 5])
    run(FedGeometricMedian(min_available_nodes=7), grid)
    assert [len(messages) for messages in grid.sent] == [7, 7]


@pytest.mark.parametrize(
    "options",
    [dict, lambda: {"client_weights": "capped"}, lambda: {"pre": [Bucketing(2)]}, lambda: {"graph": nx.cycle_graph}],
)
def test_order_and_node_ids_change_no_bit(options):
    twin = client(1, metrics=lambda m: m | {"num-examples": 3})
    clients, generator, outcomes = [*HONEST, twin, FAILING, client(8, arrays=far)], random.Random(0), set()
    for _ in range(4):
        nodes = {generator.getrandbits(64): respond for respond in generator.sample(clients, len(clients))}
        result = run(FedGeometricMedian(**options()), nodes, rounds=2)
        outcomes.add(
            (*(array.data for array in result.arrays.values()), result.train_metrics_clientapp[2]["median-residual"])
        )
    assert len(outcomes) == 1


def test_clipping_is_measured_from_the_global_model():
    result = run(FedGeometricMedian(pre=[AdaptiveClipping(2)]), HONEST)
    expected = geometric_median(POINTS, origin=flat(MODEL), pre=[AdaptiveClipping(2)])
    np.testing.assert_allclose(flat(to_arrays(result.arrays)), expected, rtol=1e-6)


@pytest.mark.parametrize("nodes", [5, 9])
def test_a_round_that_does_not_fit_a_fixed_graph_is_solved_centrally(nodes, caplog):
    result = run(FedGeometricMedian(graph=nx.cycle_graph(nodes)), HONEST)
    assert f"the graph has {nodes} nodes, but 7 replied" in caplog.text
    assert error_in_spreads(flat(to_arrays(result.arrays)), POINTS) <= 1e-5


def test_without_a_sent_model_the_majority_sets_the_layout_and_replies_stay_whole():
    grid = LocalGrid([client(0, arrays=lambda a: {"other": np.zeros(1)}), *HONEST])
    replies = grid.send_and_receive(FedAvg().configure_train(1, to_record(MODEL), ConfigRecord(), grid))
    arrays, metrics = FedGeometricMedian().aggregate_train(1, iter(replies))
    assert metrics["rejected-node-ids"] == [100]
    assert error_in_spreads(flat(to_arrays(arrays)), POINTS) <= 1e-5
    np.testing.assert_equal(to_arrays(replies[1].content["arrays"]), trained(MODEL, 0))


@pytest.mark.parametrize("kind", [FedGeometricMedian, legacy.FedGeometricMedian])
@pytest.mark.parametrize(
    "options", [{"client_weights": "trusted"}, {"tolerance": 1}, {"max_faulty": -1}, {"graph": nx.empty_graph(3)}]
)
def test_mistakes_raise_before_the_run(options, kind):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        kind(**options)
