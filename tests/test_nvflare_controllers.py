"""NVFlare's controllers: FedOptRecipe's, on NVFlare's own objects and in its simulator, and those that are refused."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from nvflare.apis.client import Client
from nvflare.apis.event_type import EventType
from nvflare.apis.fl_constant import FLContextKey, ReservedKey, ServerCommandKey
from nvflare.apis.fl_context import FLContext
from nvflare.apis.shareable import Shareable
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.app_constant import AppConstants
from nvflare.app_common.utils.fl_model_utils import FLModelUtils
from nvflare.app_common.workflows.cross_site_model_eval import CrossSiteModelEval
from nvflare.app_common.workflows.cyclic import Cyclic
from nvflare.app_common.workflows.fedavg import FedAvg
from nvflare.app_common.workflows.scaffold import Scaffold
from nvflare.app_common.workflows.scatter_and_gather import ScatterAndGather
from nvflare.app_common.workflows.scatter_and_gather_scaffold import ScatterAndGatherScaffold
from nvflare.app_opt.pt.fedopt import PTFedOptModelShareableGenerator
from nvflare.app_opt.pt.fedopt_ctl import FedOpt

from robustagg.experiments import run_offline
from robustagg.nvflare import RobustAggregator
from tests.support.federation import MODEL, flat, trained
from tests.support.oracle import exact_median

SITES = {f"site-{number}": trained(MODEL, number) for number in range(5)}
POINTS = [flat(params) for params in SITES.values()]


def context(sent=MODEL, controller=None, peer=None):
    """The server's context in NVFlare's round 4."""
    fl_ctx = FLContext()
    fl_ctx.set_prop(AppConstants.GLOBAL_MODEL, {"weights": sent}, sticky=False)
    fl_ctx.set_prop(AppConstants.CURRENT_ROUND, 4, sticky=False)
    if controller:
        runner = SimpleNamespace(current_wf=SimpleNamespace(controller=controller))
        fl_ctx.set_prop(FLContextKey.RUNNER, runner, sticky=False)
    if peer:
        peer_ctx = FLContext()
        peer_ctx.set_prop(ReservedKey.IDENTITY_NAME, peer, private=False, sticky=False)
        fl_ctx.set_peer_context(peer_ctx)
    return fl_ctx


def as_reply(params, answered_round=4, meta=None):
    differences = {key: params[key] - MODEL[key] for key in MODEL}
    reply = FLModelUtils.to_shareable(FLModel(ParamsType.DIFF, differences, meta=meta))
    reply.add_cookie(AppConstants.CONTRIBUTION_ROUND, answered_round)
    return reply


def accept_all(aggregator):
    for site, params in SITES.items():
        assert aggregator.accept(as_reply(params), context(peer=site))


def next_model(aggregator):
    result = FLModelUtils.from_shareable(aggregator.aggregate(context()))
    assert result.params_type == ParamsType.DIFF
    return FLModelUtils.update_model(FLModel(params=dict(MODEL)), result).params


def test_sites_are_weighed_by_name():
    weights = [1, 2, 3, 4, 5]
    aggregator = RobustAggregator(client_weights=dict(zip(SITES, weights, strict=True)))
    accept_all(aggregator)
    np.testing.assert_allclose(flat(next_model(aggregator)), exact_median(POINTS, weights), rtol=1e-5)


def test_a_site_is_named_by_the_server_before_its_own_machine_and_never_by_its_script():
    aggregator = RobustAggregator(reputation=True)
    accept_all(aggregator)
    claims = {"client_name": "in its meta", "site_name": "in its meta"}
    aggregator.accept(as_reply(trained(MODEL, 5), meta=claims), context(peer="site-5"))
    reply = as_reply(trained(MODEL, 6))
    reply.set_header(ServerCommandKey.FL_CLIENT, Client("site-6", "token"))
    aggregator.accept(reply, context(peer="in its context"))
    next_model(aggregator)
    assert set(aggregator.last_round.trust) == {*SITES, "site-5", "site-6"}


def test_late_and_second_replies_are_dropped_without_blame_and_an_unreadable_one_is_rejected_alone():
    aggregator = RobustAggregator()
    far = trained(trained(MODEL, 0), 0)
    assert not aggregator.accept(as_reply(far, answered_round=3), context(peer="site-0"))
    accept_all(aggregator)
    assert not aggregator.accept(as_reply(far), context(peer="site-1"))
    aggregator.accept(Shareable(), context(peer="site-5"))
    np.testing.assert_allclose(flat(next_model(aggregator)), exact_median(POINTS), rtol=1e-5)
    assert aggregator.last_round.rejected == {"site-5": "holds no model that NVFlare can read"}


def test_a_round_without_replies_gives_a_difference_of_zero():
    np.testing.assert_equal(next_model(RobustAggregator()), MODEL)


def fedopt_recipe(network, optimiser):
    """FedOptRecipe's controller, and its step from the global model and the aggregate to the next model."""
    controller = ScatterAndGather()
    generator = PTFedOptModelShareableGenerator(device="cpu")
    generator.model = network
    generator.optimizer = optimiser
    controller.shareable_gen = generator
    return controller, lambda sent, result: generator.shareable_to_learnable(result, context(sent))["weights"]


def fedopt_controller(network, optimiser):
    """The same for the FedOpt controller, which takes any aggregate for a difference."""
    controller = FedOpt(source_model=network, device="cpu")
    controller.torch_model = network
    controller.optimizer = optimiser
    controller.fl_ctx = FLContext()

    def step(sent, result):
        return controller.update_model(FLModel(params=sent), FLModelUtils.from_shareable(result)).params

    return controller, step


@pytest.mark.parametrize("set_up", [fedopt_recipe, fedopt_controller])
def test_the_optimiser_steps_on_whole_models_and_stands_still_in_a_kept_round(set_up):
    network = torch.nn.BatchNorm1d(2, track_running_stats=True)
    controller, step = set_up(network, torch.optim.SGD(network.parameters(), lr=1, momentum=0.5))
    aggregator = RobustAggregator()
    model = {key: value.numpy().copy() for key, value in network.state_dict().items()}
    biases = []
    means = []
    for change in [1, np.nan, 1]:
        params = model | {"bias": model["bias"] + change, "running_mean": model["running_mean"] + 1}
        for site in SITES:
            aggregator.accept(FLModelUtils.to_shareable(FLModel(params=params)), context(peer=site))
        stepped = step(model, aggregator.aggregate(context(model, controller)))
        model = {key: np.array(value) for key, value in stepped.items()}
        biases.append(model["bias"][0])
        means.append(model["running_mean"][0])
    assert biases == [1, 1, 2.5]  # The last step is 1, and half of the first.
    assert means == [1, 1, 2]


def refusals_at_start(runner):
    aggregator = RobustAggregator()
    refusals = []
    aggregator.system_panic = lambda reason, fl_ctx: refusals.append(reason)
    fl_ctx = FLContext()
    fl_ctx.set_prop(FLContextKey.RUNNER, runner, sticky=False)
    aggregator.handle_event(EventType.START_RUN, fl_ctx)
    return " ".join(refusals)


def server_with(*controllers):
    workflows = [SimpleNamespace(controller=controller) for controller in controllers]
    return SimpleNamespace(current_wf=None, config=SimpleNamespace(workflows=workflows))


class OwnScaffold(ScatterAndGatherScaffold):
    pass


class OwnFedAvg(FedAvg):
    pass


@pytest.mark.parametrize("controller_class", [Scaffold, Cyclic, ScatterAndGatherScaffold, OwnScaffold])
def test_other_controllers_are_refused_by_name(controller_class):
    refusal = f"does not support the controller {controller_class.__name__}"
    assert refusal in refusals_at_start(server_with(controller_class()))
    with pytest.raises(ValueError, match=refusal):
        RobustAggregator().aggregate(context(controller=controller_class()))


def test_a_job_that_would_not_be_defended_is_refused_at_its_start():
    assert "SwarmClientController" in refusals_at_start(SimpleNamespace())
    assert "FedAvg would take its own average" in refusals_at_start(server_with(FedAvg()))
    assert "exclude_vars" in refusals_at_start(server_with(FedAvg(aggregator=RobustAggregator(), exclude_vars="bn")))


def test_a_subclass_and_a_further_controller_are_not_refused():
    assert not refusals_at_start(server_with(OwnFedAvg(aggregator=RobustAggregator())))
    assert not refusals_at_start(server_with(ScatterAndGather(), CrossSiteModelEval()))


@pytest.mark.xdist_group("torchrun")
def test_fedopt_recipe_in_the_simulator(tmp_path):
    job = Path(__file__).with_name("nvflare_job") / "job.py"
    assert run_offline([sys.executable, job], cwd=tmp_path, timeout=600) == 0

    # Each step is 1 and half of the step before. Round 3 keeps the model, and BatchNorm's mean has no momentum.
    sent = [torch.load(tmp_path / f"site-1-{number}.pt") for number in range(1, 6)]
    np.testing.assert_allclose([model["weight"].mean() for model in sent], [10, 11, 12.5, 12.5, 14.25], atol=0.1)
    np.testing.assert_allclose([model["running_mean"].mean() for model in sent], [0, 1, 2, 2, 3], atol=0.1)
    assert torch.equal(sent[2]["weight"], sent[3]["weight"])
    assert (tmp_path / "reference.txt").read_text().splitlines() == [f"{number} Tensor" for number in range(1, 6)]

    rounds = []
    for line in (tmp_path / "audit" / "rounds.jsonl").read_text().splitlines():
        rounds.append({node["name"]: node for node in json.loads(line)["nodes"]})
    assert all(sorted(sites) == [f"site-{number}" for number in range(1, 6)] for sites in rounds)
    assert [sites["site-4"]["status"] for sites in rounds] == ["suspect", "suspect", "rejected", "banned", "banned"]
    assert rounds[1]["site-4"]["trust"] < rounds[1]["site-1"]["trust"]
    assert all("client_weights does not list" in sites["site-5"]["reason"] for sites in rounds)
