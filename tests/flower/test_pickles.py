"""Strategies can be copied and pickled at any time, and those that earlier releases pickled carry on.

Versions 0.2, 0.3 and 0.4 wrote the files in `pickles/` that are named format_1, format_2 and format_3. They must never
be regenerated.
"""

import copy
import logging
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from flwr.app import ConfigRecord
from flwr.common import ndarrays_to_parameters
from flwr.serverapp import strategy as flower
from nvflare.app_common.abstract.fl_model import FLModel

import robustagg
from robustagg import AdaptiveClipping, Bucketing, Reputation, geometric_median
from robustagg.flower import FedGeometricMedian, RobustStrategy, RoundReport, legacy
from robustagg.nvflare import RobustAggregator
from robustagg.pickling import new_object
from robustagg.solver import metropolis_hastings, random_connected_graph
from tests.support.apps import FAR_START, Counting, OwnPickling, quadratic_clients, train_on_server
from tests.support.federation import MODEL, LocalGrid, client, flat, to_arrays, to_record, trained
from tests.support.oracle import error_in_spreads
from tests.support.rounds import on_legacy, on_messages
from tests.support.stored import load_pickle

PICKLES = Path(__file__).with_name("pickles")
CLIENTS = [client(number) for number in range(6)]
SITE_NAMES = {100 + index: f"site-{index}" for index in range(9)}


def load(name):
    return load_pickle(PICKLES / f"{name}.pickle")


def through_pickle(strategy):
    return pickle.loads(pickle.dumps(strategy))


def wrapped_adam():
    steps = [AdaptiveClipping(2), Bucketing(2)]
    return RobustStrategy(flower.FedAdam(fraction_evaluate=0), pre=steps, client_weights="capped", max_faulty=2)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, through_pickle])
@pytest.mark.parametrize(
    "make_strategy",
    [
        lambda: FedGeometricMedian(reputation=Reputation(), names="site"),
        lambda: RobustStrategy(flower.FedAvgM(server_momentum=0.5), reputation=Reputation()),
        lambda: OwnPickling(pre=[Bucketing(2)]),
    ],
)
def test_a_copy_made_during_a_run_goes_on_as_the_original_does(make_strategy, duplicate):
    strategy = make_strategy()
    checkpoints = {}

    def save_checkpoint(server_round, arrays):
        checkpoints[server_round] = (duplicate(strategy), arrays)

    uninterrupted = strategy.start(LocalGrid(CLIENTS), to_record(MODEL), 4, evaluate_fn=save_checkpoint)
    strategy_copy, arrays = checkpoints[2]
    resumed = strategy_copy.start(LocalGrid(CLIENTS), arrays, 2)
    np.testing.assert_equal(to_arrays(resumed.arrays), to_arrays(uninterrupted.arrays))


def test_a_copy_made_between_sending_and_receiving():
    strategy = FedGeometricMedian(reputation=Reputation())
    grid = LocalGrid(CLIENTS)
    replies = grid.send_and_receive(strategy.configure_train(1, to_record(MODEL), ConfigRecord(), grid))
    from_copy, _ = through_pickle(strategy).aggregate_train(1, replies)
    from_original, _ = strategy.aggregate_train(1, replies)
    np.testing.assert_equal(to_arrays(from_copy), to_arrays(from_original))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, through_pickle])
@pytest.mark.parametrize("subclass", [Counting, OwnPickling])
def test_a_subclass_keeps_its_type_and_its_attributes(subclass, duplicate):
    strategy = subclass(fraction_evaluate=0)
    on_messages(FAR_START, quadratic_clients(), rounds=2, strategy=strategy)
    strategy_copy = duplicate(strategy)
    assert type(strategy_copy) is subclass
    assert strategy_copy.rounds_seen == 2
    assert strategy_copy.last_round == strategy.last_round


def test_a_reputation_that_is_pickled_beside_its_strategy_is_still_that_strategys():
    reputation = Reputation()
    strategy, reputation = through_pickle((FedGeometricMedian(fraction_evaluate=0, reputation=reputation), reputation))
    reputation.ban(103)
    assert list(on_messages(FAR_START, quadratic_clients(), strategy=strategy).strategy.last_round.rejected) == [103]


def robustagg_modules_in(strategy):
    """The modules of ours that a strategy's pickle names. Protocol 2 spells out each as "module name"."""
    operations = pickletools.genops(pickle.dumps(strategy, protocol=2))
    modules = {argument.split()[0] for operation, argument, _ in operations if operation.name == "GLOBAL"}
    return {module for module in modules if module.startswith("robustagg")}


def test_a_pickle_names_only_public_modules(tmp_path):
    options = {"graph": random_connected_graph, "mixing": metropolis_hastings, "max_steps": 5, "names": SITE_NAMES}
    plain = on_messages(FAR_START, quadratic_clients(), audit=tmp_path, **options).strategy
    wrapper = on_messages(FAR_START, quadratic_clients(), strategy=wrapped_adam()).strategy
    on_legacy_api = on_legacy(FAR_START, quadratic_clients(), pre=[AdaptiveClipping(2)]).strategy
    assert robustagg_modules_in(plain) == {"robustagg.pickling"}
    assert robustagg_modules_in(wrapper) == {"robustagg.pickling"}
    assert robustagg_modules_in(on_legacy_api) == {"robustagg.pickling", "robustagg.flower.legacy"}
    assert robustagg_modules_in(RobustAggregator()) == {"robustagg.pickling", "robustagg.nvflare"}


def test_a_reputation_adds_only_its_own_modules_to_a_pickle():
    reputation = Reputation()
    strategy = on_messages(FAR_START, quadratic_clients(), rounds=2, reputation=reputation).strategy
    assert robustagg_modules_in(strategy) == {"robustagg.pickling"} | robustagg_modules_in(reputation)


def test_a_pickle_from_a_later_release_is_refused_with_a_remedy():
    aggregator = FedGeometricMedian()._aggregator
    with pytest.raises(ValueError, match="Upgrade robustagg"):
        aggregator.__setstate__(aggregator.__getstate__() | {"format": 4})
    with pytest.raises(ValueError, match="Upgrade robustagg"):
        new_object("flower.SomethingNew")


@pytest.mark.parametrize("name", ["strategy_format_1", "resaved_format_2"])
def test_a_strategy_of_version_0_2_keeps_its_reputation(name):
    """It was pickled after ten rounds of these clients. The second file is the first, as version 0.3 saved it again."""
    strategy = load(name)
    assert list(strategy.last_round.suspects) == [108]
    assert strategy.last_round.names == {}
    result = on_messages(FAR_START, quadratic_clients(), strategy=copy.deepcopy(strategy))
    assert result.metrics["suspect-node-ids"] == [108]


@pytest.mark.parametrize("name", ["strategy_format_2", "strategy_format_3"])
def test_an_old_subclass_keeps_its_attribute_reputation_names_ban_and_reference(name, caplog):
    """It was pickled with its reputation, after ten rounds of these clients in which "site-3" was banned."""
    caplog.set_level(logging.INFO, "flwr")
    strategy, reputation = load(name)
    assert strategy.rounds_seen == 10
    assert strategy._aggregator.options.reference is train_on_server

    reputation.ban("site-5")
    result = on_messages(FAR_START, quadratic_clients(), strategy=strategy)
    assert strategy.last_round.names == SITE_NAMES
    assert strategy.last_round.rejected == dict.fromkeys([103, 105], "is banned by the operator")
    assert result.metrics["suspect-node-ids"] == [108]
    assert "without its reference" not in caplog.text


@pytest.mark.parametrize("name", ["wrapper_format_1", "wrapper_format_2", "wrapper_format_3"])
def test_an_old_wrapper_keeps_its_moments_and_its_shuffle(name):
    """It was pickled after three rounds, so it must go on as a new one does after those."""
    fresh = wrapped_adam()
    model = on_messages(FAR_START, quadratic_clients(), rounds=3, strategy=fresh).model
    expected = on_messages(model, quadratic_clients(), rounds=2, strategy=fresh).model
    resumed = on_messages(model, quadratic_clients(), rounds=2, strategy=through_pickle(load(name))).model
    np.testing.assert_allclose(resumed["w"], expected["w"], rtol=1e-6)


@pytest.mark.parametrize("name", ["legacy_format_1", "legacy_format_2", "legacy_format_3"])
def test_an_old_legacy_strategy_keeps_its_graph_and_its_quorum(name):
    """It was pickled with the options below, and with min_usable_replies=9."""
    strategy = load(name)
    assert type(strategy) is legacy.FedGeometricMedian
    assert len(strategy.last_round.influence) == 9
    options = {"graph": nx.wheel_graph(9), "mixing": metropolis_hastings, "tol": 1e-3}
    expected = on_legacy(FAR_START, quadratic_clients(), **options).model

    strategy.initial_parameters = ndarrays_to_parameters([FAR_START["w"]])
    np.testing.assert_equal(on_legacy(FAR_START, quadratic_clients(), strategy=strategy).model, expected)
    strategy.initial_parameters = ndarrays_to_parameters([FAR_START["w"]])
    np.testing.assert_equal(on_legacy(FAR_START, quadratic_clients()[:8], strategy=strategy).model, FAR_START)


@pytest.mark.parametrize("name", ["mid_round_format_1", "mid_round_format_2", "mid_round_format_3"])
def test_an_old_strategy_finishes_the_round_that_it_was_pickled_in(name, caplog):
    """It had sent MODEL to six nodes. Its class has its own `__getstate__` and `__setstate__`."""
    grid = LocalGrid(CLIENTS)
    replies = grid.send_and_receive(flower.FedAvg().configure_train(1, to_record(MODEL), ConfigRecord(), grid))
    unchanged = {"arrays": to_record(MODEL)}
    replies[4].content.update(unchanged)

    arrays, metrics = load(name).aggregate_train(1, replies[:5])
    assert metrics["num-idle"] == 1  # Which it can tell only from the model that it sent.
    assert "No reply from 1 node(s): 105" in caplog.text
    assert error_in_spreads(flat(to_arrays(arrays)), [flat(trained(MODEL, number)) for number in range(4)]) <= 1e-5


@pytest.mark.parametrize("name", ["nvflare_format_2", "nvflare_format_3"])
def test_an_old_nvflare_aggregator_keeps_its_steps_and_its_weights(name):
    """It was pickled after a round of six sites, of which its weights list five."""
    aggregator = load(name)
    assert list(aggregator.last_round.rejected) == ["site-5"]
    for number in range(5):
        aggregator.accept_model(FLModel(params=trained(MODEL, number), meta={"client_name": f"site-{number}"}))
    points = np.array([flat(trained(MODEL, number)) for number in range(5)])
    expected = geometric_median(points, [1, 2, 3, 4, 5], pre=[AdaptiveClipping(1)])
    np.testing.assert_allclose(flat(aggregator.aggregate_model().params), expected, rtol=1e-5)


def test_an_old_report_is_a_round_report():
    report = load("report_format_2")
    assert type(report) is RoundReport
    assert report.names == SITE_NAMES


def test_old_pickles_load_before_anything_is_imported():
    program = "import pickle, sys; [pickle.load(open(path, 'rb')) for path in sys.argv[1:]]"
    paths = [PICKLES / "report_format_2.pickle", *sorted(PICKLES.iterdir())]
    for path in paths:
        load_pickle(path)  # This skips the test beside an older NumPy or Flower.
    subprocess.run([sys.executable, "-c", program, *paths], cwd=Path(__file__).parents[2], check=True)


def test_no_stand_in_hides_a_real_module():
    root = Path(robustagg.__file__).parents[1]
    for name, module in list(sys.modules.items()):
        if name.startswith("robustagg.") and not hasattr(module, "__file__"):
            assert not root.joinpath(*name.split(".")).with_suffix(".py").exists()
