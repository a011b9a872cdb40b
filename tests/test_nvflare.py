"""The NVFlare adapter: on NVFlare's own objects, and in its simulator."""

import importlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from nvflare.apis.fl_constant import FLContextKey
from nvflare.apis.fl_context import FLContext
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.aggregators.weighted_aggregation_helper import WeightedAggregationHelper
from nvflare.app_common.app_constant import AppConstants
from nvflare.app_common.utils.fl_model_utils import FLModelUtils
from nvflare.app_common.workflows.fedavg import FedAvg
from nvflare.app_opt.pt import PTFileModelPersistor
from nvflare.job_config.fed_job_config import FedJobConfig

import robustagg
from robustagg import AdaptiveClipping, Bucketing, Reputation, geometric_median
from robustagg.cli import main
from robustagg.experiments import run_offline
from robustagg.nvflare import RobustAggregator
from tests.support.federation import MODEL, flat, trained
from tests.support.oracle import exact_median
from tests.support.trails import read_lines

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


@pytest.mark.parametrize("steps", [[None] * 5, [None, 2, np.int64(3), torch.tensor(2), None]])
def test_a_site_that_reports_no_steps_counts_as_one_step(steps, caplog):
    aggregator = RobustAggregator(client_weights="reported")
    for _ in range(2):
        replies = [FLModel(params=site) for site in SITES]
        for reply, count in zip(replies, steps, strict=True):
            if count is not None:
                reply.meta["NUM_STEPS_CURRENT_ROUND"] = count
        params = one_round(replies, aggregator).params
    weights = [int(count or 1) for count in steps]
    np.testing.assert_allclose(flat(params), exact_median(POINTS, weights), rtol=1e-5)
    assert caplog.text.count("report no steps") == 1


def running(controller):
    """The context of a job in which this controller runs."""
    return {FLContextKey.RUNNER: SimpleNamespace(current_wf=SimpleNamespace(controller=controller))}


CALLS = []


def reference_in_torch(number, params):
    step = {key: value.add_(1) for key, value in params.items()}
    CALLS.append(number)
    return step


def reference_in_numpy(number, params):
    step = {key: value.copy() + 1 for key, value in params.items()}
    CALLS.append(number)
    return step


def reference_in_either(number, params):
    CALLS.append(type(params["fc.bias"]))
    return {key: value + 1 for key, value in params.items()}


@pytest.mark.parametrize(("persistor", "kind"), [(PTFileModelPersistor(), torch.Tensor), (None, np.ndarray)])
def test_a_reference_gets_the_arrays_of_the_jobs_framework(persistor, kind, caplog):
    controller = FedAvg()
    controller.persistor = persistor
    CALLS.clear()
    one_round(SITES, RobustAggregator(reputation=True, reference=reference_in_either), context=running(controller))
    assert [kind] == CALLS
    assert "without its reference" not in caplog.text


@pytest.mark.parametrize("function", [reference_in_torch, reference_in_numpy])
@pytest.mark.parametrize("convert", [np.array, torch.tensor])
def test_a_reference_runs_in_either_form_on_a_copy_and_its_rounds_count_from_one(function, convert, caplog):
    aggregator = RobustAggregator(reputation=True, reference=function)
    sent = converted(MODEL, convert)
    CALLS.clear()
    one_round(SITES, aggregator, sent)
    one_round(SITES, aggregator, sent, context={AppConstants.CURRENT_ROUND: 6})
    assert CALLS == [1, 7]
    assert "without its reference" not in caplog.text
    np.testing.assert_equal(converted(sent, np.asarray), MODEL)


def export(aggregator, folder):
    return json.loads(json.dumps(FedJobConfig("job", 1)._get_args(aggregator, str(folder))))


def test_numpy_and_torch_values_are_exported_as_plain_ones(tmp_path):
    aggregator = RobustAggregator(
        client_weights={np.str_("site-1"): np.int64(3), "site-2": torch.tensor(0.5)},
        min_usable_replies=np.int32(2),
        pre=AdaptiveClipping(np.int64(1)),
        coordinatewise=np.array([0, 1]),
        tol=np.float32(0.5),
    )
    assert export(aggregator, tmp_path) == {
        "client_weights": {"site-1": 3, "site-2": 0.5},
        "min_usable_replies": 2,
        "pre": [["AdaptiveClipping", 1]],
        "coordinatewise": [0, 1],
        "tol": 0.5,
    }


@pytest.mark.parametrize(
    "make_step", [lambda: Bucketing(2), lambda: Bucketing(2, torch.Generator().manual_seed(7))], ids=["default", "seed"]
)
def test_bucketing_shuffles_on_the_server_as_it_would_have_here(make_step, tmp_path):
    exported = export(RobustAggregator(pre=[make_step()]), tmp_path)
    params = one_round(SITES, RobustAggregator(**exported)).params
    np.testing.assert_allclose(flat(params), geometric_median(np.array(POINTS), pre=[make_step()]), rtol=1e-5)


@pytest.mark.parametrize(("audit", "on_server"), [("~/x", "home/x"), (Path("~/x"), "home/x"), ("x", "x")])
def test_the_server_resolves_the_audits_folder(audit, on_server, tmp_path, monkeypatch):
    exported = export(RobustAggregator(audit=audit), tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    one_round(SITES, RobustAggregator(**exported))
    assert (tmp_path / on_server / "rounds.jsonl").exists()


def test_a_job_carries_none_of_the_code(tmp_path):
    """A copy would be run against whichever release the server has."""
    config = FedJobConfig("job", 1)
    config._copied_source_by_dest = {}
    assert config._get_class_path(RobustAggregator(), str(tmp_path)) == "robustagg.nvflare.RobustAggregator"
    (copy,) = tmp_path.rglob("*.py")
    assert "def " not in copy.read_text()


def test_a_job_does_not_hide_an_editable_install(tmp_path):
    """The install is of the real pyproject.toml, with a stand-in for the package."""
    source = tmp_path / "source"
    (source / "robustagg").mkdir(parents=True)
    (source / "robustagg" / "__init__.py").write_text('__version__ = "1.0"')
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(Path(__file__).parents[1] / name, source)
    build = "from setuptools import build_meta; build_meta.build_editable('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    shutil.unpack_archive(wheel, tmp_path / "installed", "zip")

    config = FedJobConfig("job", 1)
    config._copied_source_by_dest = {}
    config._get_class_path(RobustAggregator(), str(tmp_path / "job"))
    server_code = (
        "import site, sys; site.addsitedir('installed'); sys.path.insert(0, 'job'); "
        "from robustagg import __version__; print(__version__)"
    )
    process = subprocess.run([sys.executable, "-I", "-S", "-c", server_code], cwd=tmp_path, capture_output=True)
    assert process.stdout.split() == [b"1.0"], process.stderr


def test_a_job_of_version_0_3_runs_the_installed_code(tmp_path, monkeypatch):
    """Beside an editable install, Python takes the job's copy of the adapter, and the rest from the install."""
    (tmp_path / "nvflare.py").write_text(
        "from robustagg.federation import Aggregator, Reply, RoundReport, UnusableUpdate, from_json, pack, quote\n"
        "from robustagg.federation import to_json, unpack\n"
        "class RobustAggregator: ...\n"
    )
    monkeypatch.setattr(robustagg, "__path__", [str(tmp_path), *robustagg.__path__])
    monkeypatch.delattr(robustagg, "nvflare")
    monkeypatch.delitem(sys.modules, "robustagg.nvflare")
    with mock.patch.dict(vars(robustagg.federation)):
        assert importlib.import_module("robustagg.nvflare").RobustAggregator is RobustAggregator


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
    exported = export(given, tmp_path)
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
    with pytest.raises(ValueError, match="as client_weights"):
        one_round(SITES, context=running(FedAvg(aggregation_weights={"site-1": 2})))


def test_a_name_that_a_site_states_is_not_taken_for_nvflares():
    aggregator = RobustAggregator(reputation=True)
    for number, site in enumerate(SITES):
        aggregator.accept_model(FLModel(params=site, meta={"site_name": f"site-{number}"}))
    with pytest.raises(ValueError, match="which site sent which reply"):
        aggregator.aggregate_model()


def test_without_the_extra_the_import_says_what_to_install():
    program = "import sys; sys.modules['nvflare'] = None; import robustagg; robustagg.nvflare"
    process = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "robustagg[nvflare]" in process.stderr


@pytest.mark.xdist_group("torchrun")
def test_the_example_trains_through_a_site_that_sends_noise(tmp_path, capfd):
    job = Path(__file__).parents[1] / "examples" / "nvflare_app" / "job.py"
    assert run_offline([sys.executable, job, "--out", "out"], cwd=tmp_path, timeout=300) == 0
    printed = "".join(capfd.readouterr())
    best_accuracies = re.findall(r"new best validation metric at round \d: (\S+)", printed)
    assert float(best_accuracies[-1]) > 0.85
    assert main(["audit", str(tmp_path / "out" / "audit")]) == 0
    assert re.findall(r"^(\S+) +misbehaves", capfd.readouterr().out, re.M) == ["site-4"]


@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor])
@pytest.mark.parametrize("sends_differences", [False, True])
def test_a_watched_round_gives_nvflares_own_average(convert, sends_differences):
    sent = converted(MODEL, convert)
    far_out = SITES[0] | {"fc.bias": np.full(2, 1e3, "f4"), "bn.num_batches_tracked": np.array(90)}
    nvflares = WeightedAggregationHelper()
    replies = []
    # NVFlare counts a missing or an unusable number of steps as 1.
    for params, steps, weight in zip([far_out, *SITES[1:]], [3, 7, None, 0, 20], [3, 7, 1, 1, 20], strict=True):
        params = converted(params, convert)
        nvflares.add(params, float(weight), "site", 0)
        reply = as_difference(params, sent) if sends_differences else FLModel(params=params)
        reply.meta["NUM_STEPS_CURRENT_ROUND"] = steps
        replies.append(reply)

    aggregator = RobustAggregator(reputation=True, enforce=False)
    params = one_round(replies, aggregator, sent).params
    for key, expected in nvflares.get_result().items():
        np.testing.assert_allclose(params[key], expected, rtol=1e-5, atol=1e-7, err_msg=key)
    assert list(aggregator.last_round.suspects) == ["site-1"]


@pytest.mark.parametrize("sends_differences", [False, True])
def test_kerass_small_statistics_take_the_median_under_a_reputation(sends_differences):
    sent = {"dense_nvf_0": np.ones((20, 8))} | {f"norm_nvf_{position}": np.ones(8) for position in range(4)}
    generator = np.random.default_rng(0)
    sites = [{key: generator.normal(0.9, 0.1, value.shape) for key, value in sent.items()} for _ in range(5)]
    replies = [as_difference(site, sent) for site in sites] if sends_differences else sites
    params = one_round(replies, RobustAggregator(reputation=True), sent).params
    for key in ("norm_nvf_2", "norm_nvf_3"):
        np.testing.assert_allclose(params[key], np.median([site[key] for site in sites], axis=0))


def test_the_sites_metrics_reach_the_trail(tmp_path):
    one_round(SITES, RobustAggregator(audit=tmp_path))
    (line,) = read_lines(tmp_path)
    assert [node["metrics"] for node in line["nodes"]] == [{"train/accuracy": number} for number in range(1, 6)]
