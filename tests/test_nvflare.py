"""The NVFlare adapter: on NVFlare's own objects, and in its simulator."""

import json
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from nvflare.apis.fl_constant import FLContextKey
from nvflare.apis.fl_context import FLContext
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.app_constant import AppConstants
from nvflare.app_common.utils.fl_model_utils import FLModelUtils
from nvflare.job_config.fed_job_config import FedJobConfig

from robustagg import AdaptiveClipping, Reputation
from robustagg.cli import main
from robustagg.experiments import run_offline
from robustagg.nvflare import RobustAggregator
from tests.support.federation import MODEL, flat, trained
from tests.support.oracle import exact_median

SITES = [trained(MODEL, number) for number in range(5)]
POINTS = [flat(site) for site in SITES]


def one_round(replies, aggregator=None, sent=MODEL, context=()):
    """Return the next global model, as NVFlare's controller makes it. A reply is an FLModel, or its parameters."""
    aggregator = aggregator or RobustAggregator()
    aggregator.fl_ctx = FLContext()
    for key, value in {AppConstants.GLOBAL_MODEL: {"weights": sent}, **dict(context)}.items():
        aggregator.fl_ctx.set_prop(key, value, private=True, sticky=False)
    aggregator.reset_stats()
    for number, reply in enumerate(replies, 1):
        if not isinstance(reply, FLModel):
            reply = FLModel(params=reply, metrics={"accuracy": np.float32(number)})
        reply.meta["client_name"] = f"site-{number}"
        aggregator.accept_model(reply)
    return FLModelUtils.update_model(FLModel(params=dict(sent)), aggregator.aggregate_model())


def converted(params, convert):
    return {key: convert(value) for key, value in params.items()}


def as_difference(params, sent):
    return FLModel(ParamsType.DIFF, {key: params[key] - sent[key] for key in sent})


def offloaded(value):
    """A stand-in for NVFlare's reference to a tensor on disk."""
    return SimpleNamespace(materialize=lambda: value)


@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor])
@pytest.mark.parametrize("differences", [0, 2, 5])
def test_the_result_is_the_median(convert, differences):
    sent = converted(MODEL, convert)
    sites = [converted(site, convert) for site in SITES]
    replies = [as_difference(site, sent) for site in sites[:differences]] + sites[differences:]
    params = one_round(replies, sent=sent).params
    assert type(params["fc.weight"]) is type(sent["fc.weight"])

    params = converted(params, np.asarray)
    np.testing.assert_allclose(flat(params), exact_median(POINTS), rtol=1e-5)
    variances = [site["bn.running_var"] for site in SITES]
    np.testing.assert_allclose(params["bn.running_var"], np.median(variances, axis=0), rtol=1e-5)
    assert params["bn.num_batches_tracked"] == 5
    assert params["bn.num_batches_tracked"].dtype == np.int64


@pytest.mark.parametrize(
    "make_reply",
    [
        lambda: SITES[0] | {"fc.bias": np.full(2, np.nan)},
        lambda: SITES[0] | {"fc.bias": np.ones(3)},
        lambda: FLModel(params=["text"], metrics={"accuracy": "high"}),
        lambda: FLModel(ParamsType.DIFF, SITES[0] | {"fc.bias": np.ones(1)}),
        lambda: FLModel(ParamsType.DIFF, {"other": np.ones(1)}),
    ],
)
def test_a_malformed_reply_is_rejected_alone_and_metrics_are_medians(make_reply):
    aggregator = RobustAggregator()
    model = one_round([*SITES, make_reply()], aggregator)
    assert list(aggregator.last_round.rejected) == ["site-6"]
    assert model.metrics["accuracy"] == 3
    assert model.metrics["num-rejected"] == 1


def test_sites_are_weighed_by_name_and_offloaded_tensors_are_read():
    aggregator = RobustAggregator(client_weights={f"site-{number}": number for number in range(1, 6)})
    listed_sites = [converted(site, offloaded) for site in SITES]
    params = one_round([*listed_sites, SITES[0]], aggregator).params
    np.testing.assert_allclose(flat(params), exact_median(POINTS, [1, 2, 3, 4, 5]), rtol=1e-5)
    assert "does not list" in aggregator.last_round.rejected["site-6"]


def reference(number, params):
    return trained(params, 0)


@pytest.mark.parametrize(
    "options",
    [
        {"reputation": Reputation(strict=True), "reference": reference, "client_weights": "capped", "max_faulty": 1},
        {"pre": [AdaptiveClipping(1)], "coordinatewise": ("fc.bias",), "groups": "entries", "tol": 1e-3},
    ],
)
def test_options_survive_the_export(options, tmp_path):
    given = RobustAggregator(audit=tmp_path / "audit", **options)
    exported = json.loads(json.dumps(FedJobConfig("job", 1)._get_args(given, str(tmp_path))))
    assert exported.keys() == {"audit", *options}
    replies = [FLModel(params=site, meta={"NUM_STEPS_CURRENT_ROUND": steps}) for steps, site in enumerate(SITES, 10)]
    from_exported = one_round(replies, RobustAggregator(**exported))
    from_given = one_round(replies, RobustAggregator(**options))
    np.testing.assert_equal(from_exported.params, from_given.params)


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ValueError, match="top of a module"):
        RobustAggregator(reputation=True, reference=lambda *_: None)
    with pytest.raises(ValueError, match="homomorphic"):
        one_round([{"w": b"cipher"}] * 3)
    controller = SimpleNamespace(aggregation_weights={"site-1": 2})
    runner = SimpleNamespace(current_wf=SimpleNamespace(controller=controller))
    with pytest.raises(ValueError, match="as client_weights"):
        one_round(SITES, context={FLContextKey.RUNNER: runner})


def test_without_the_extra_the_import_says_what_to_install():
    program = "import sys; sys.modules['nvflare'] = None; import robustagg; robustagg.nvflare"
    process = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "robustagg[nvflare]" in process.stderr


@pytest.mark.xdist_group("torchrun")
def test_the_example_trains_through_a_site_that_sends_noise(tmp_path, capfd):
    job = Path(__file__).parents[1] / "examples" / "nvflare_app" / "job.py"
    assert run_offline([sys.executable, job, "--out", tmp_path], cwd=tmp_path, timeout=300) == 0
    printed = "".join(capfd.readouterr())
    best_accuracies = re.findall(r"new best validation metric at round \d: (\S+)", printed)
    assert float(best_accuracies[-1]) > 0.85
    assert main(["audit", str(tmp_path / "audit")]) == 0
    assert re.findall(r"^(\S+) +misbehaves", capfd.readouterr().out, re.M) == ["site-4"]
