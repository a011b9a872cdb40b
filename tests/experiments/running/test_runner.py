"""Whole experiments: from a grid to its report, resuming by run keys, and the command's errors."""

import csv
import json
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch
from torch import nn

from robustagg.cli import main
from robustagg.experiments import Dataset, Grid, Training, attacks, load_results, run_experiment, run_offline
from robustagg.experiments.grid.definition import Experiment
from robustagg.experiments.grid.file import read_grid
from robustagg.experiments.running import runner
from robustagg.experiments.running.fingerprint import _contents, fingerprint

GRID = """
seeds = [0, 1]
rules = ["mean", { name = "geometric-median", pre = ["clip", "mix"], label = "médiane" }]
attacks = ["crash", { name = "backdoor", target = 1 }]
[training]
rounds = 4
"""
STORED_FOLDERS = Path(__file__).parents[1]


@pytest.fixture
def trained(monkeypatch):
    """A list that collects the `RunSpec` of each run that gets trained."""
    specs = []
    real_train = runner.train

    def recording_train(experiment, spec):
        specs.append(spec)
        return real_train(experiment, spec)

    monkeypatch.setattr(runner, "train", recording_train)
    return specs


def write_grid(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "grid.toml"
    path.write_bytes(text.encode(encoding))
    return path


def read_csv(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def test_from_a_grid_file_to_a_report(tmp_path, capsys):
    grid = write_grid(tmp_path, GRID)
    assert main(["experiment", str(grid), "--out", str(tmp_path / "out"), "--jobs", "1"]) == 0
    printed = capsys.readouterr()
    assert "[8/8" in printed.err
    assert "médiane" in printed.out
    rows = read_csv(tmp_path / "out" / "results.csv")
    assert [row["diverged_at"] for row in rows] == ["1", "", "", ""] * 2
    assert [bool(row["backdoor_success"]) for row in rows] == [False, True] * 4
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    # There are two plots of curves, and an influence map for each rule and attack that did not diverge at once.
    assert page.count("src=") == 2 + 3
    assert page.count('src="data:image/png') == 2 + 3


def test_finished_runs_are_kept_and_other_settings_never_mixed_in(tmp_path, trained):
    def run_grid(text):
        """Return how many runs had to be trained, and all the grid's results."""
        trained.clear()
        results = run_experiment(write_grid(tmp_path, text), tmp_path / "out", progress=False)
        assert results == load_results(tmp_path / "out")
        return len(trained), results

    count, first = run_grid(GRID)
    assert count == 8

    count, longer = run_grid(GRID.replace("rounds = 4", "rounds = 5").replace("[0, 1]", "[0]"))
    assert count == 4
    assert {run.rounds[-1] for run in longer if run.rounds} == {5}

    # A changed attack is trained again, but a changed label is not.
    count, _ = run_grid(GRID.replace("target = 1", "target = 2").replace("médiane", "ours"))
    assert count == 4

    # Damage the file of one run: that of the second seed which diverged.
    for path in (tmp_path / "out" / "runs").iterdir():
        if '"seed": 1, "rounds": []' in path.read_text():
            path.write_text("{")
    count, repaired = run_grid(GRID)
    assert count == 1
    assert repaired == first


def test_a_killed_experiment_resumes_with_the_same_results(tmp_path, trained):
    grid = write_grid(tmp_path, GRID.replace("rounds = 4", "rounds = 120"))
    out = tmp_path / "out"
    command = [sys.executable, "-m", "robustagg", "experiment", grid, "--out", out, "--jobs", "2"]
    with subprocess.Popen(command) as process:
        while len(list(out.glob("runs/*.json"))) < 2 and process.poll() is None:
            time.sleep(0.02)
        workers = psutil.Process(process.pid).children()
        process.kill()
    psutil.wait_procs(workers, timeout=10)
    survivors = [worker for worker in workers if worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE]
    assert not survivors

    finished = len(load_results(out))
    resumed = run_experiment(grid, out, progress=False)
    assert finished < 8
    assert len(trained) == 8 - finished
    assert resumed == run_experiment(grid, tmp_path / "fresh", progress=False)


def test_a_users_own_model_data_rule_and_attack(tmp_path, trained):
    inputs = torch.randn(400, 3, generator=torch.Generator().manual_seed(0))
    labels = (inputs[:, 0] > 0).long()

    def grid(factor):
        return Grid(
            data=Dataset(inputs[:300], labels[:300], inputs[300:], labels[300:]),
            model=lambda shape, classes: nn.Sequential(nn.Dropout(0.1), nn.Linear(shape[0], classes)),
            rules={"=1+<b>$x^$": lambda updates, f: updates.median(0).values},
            attacks={"@<script>": lambda honest, f: factor * honest.mean(0)},
        )

    for factor in (-9, -9, -5):
        (run,) = run_experiment(grid(factor), tmp_path, progress=False)
        assert run.final_accuracy > 0.85
    assert len(trained) == 2

    # The labels must not act as formulas in a spreadsheet, or as markup in the report.
    names = [(row["rule"], row["attack"]) for row in read_csv(tmp_path / "results.csv")]
    assert names == [("'=1+<b>$x^$", "'@<script>")]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "<b>" not in page


MODEL_TEMPLATE = """
class Net(nn.Module):
    def forward(self, x):
        return {body}

def model(shape, classes):
    return Net()
"""


def test_a_fingerprint_follows_code_and_state():
    def digest_of(body, scale=1):
        namespace = {"scale": scale, "nn": nn}
        exec(MODEL_TEMPLATE.format(body=body), namespace)
        return fingerprint(namespace["model"])

    assert digest_of("x * scale") == digest_of("x * scale")
    assert len({digest_of("x * scale"), digest_of("x + scale"), digest_of("x * scale", 2)}) == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_grid_files_from_windows(encoding, tmp_path):
    expected = read_grid(write_grid(tmp_path, GRID))
    windows_file = write_grid(tmp_path, GRID.replace("\n", "\r\n"), encoding)
    assert vars(read_grid(windows_file)) == vars(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('rule = ["mean"]', "unknown key: 'rule'; choose from format, rules"),
        ("clients = 5", "rules must be given; choose from"),
        ('rules = ["meen"]', "unknown rule name: 'meen'; choose from caf"),
        ('rules = [{name = "krum", tau = 1}]', "unknown key in krum: 'tau'; choose from name, label, f"),
        ('rules = [{name = "geometric-median", pre = ["nnm"]}]', "each one of clip, filter, mix, bucket"),
        ('rules = ["mean", "mean"]', "distinct labels"),
        ('rules = ["bulyan"]', "bulyan needs at least 15 clients for f = 3, got 10"),
        ('rules = [{name = "geometric-median", pre = ["bucket"]}]', "at least 13 clients"),
        ('rules = ["mean"]\nfaulty = [5]', "faulty must be 0 to 4"),
        ('rules = ["mean"]\nseeds = ["one"]', "seeds must be an integer"),
        ('rules = ["mean"]\nattacks = [{name = "ipm", epsilon = "2"}]', "epsilon must be a finite number"),
        ('rules = ["mean"]\nattacks = [{name = "backdoor", target = 10}]', "class from 0 to 9"),
        ('rules = ["mean"]\nsplits = [{name = "dirichlet", alpha = 0}]', "alpha must be"),
        ('rules = ["mean"]\nmodel = "vgg"', "one of mlp, cnn"),
        ('rules = ["mean"]\ndata = "nowhere"', '"digits", a folder of IDX files or an .npz file'),
        ('rules = ["mean"]\ndata = {path = "digits", lable = "y"}', "only the keys path, label"),
        ('rules = ["mean"]\nmodel = "nowhere:build"', "Put nowhere.py beside the grid file"),
        ('rules = ["mean"]\nsampled = 11', "sampled must be at most"),
        ('rules = ["mean"]\nattacks = [{name = "ipm", disguise = "hat"}]', "one of noise, fixed-noise"),
        ('rules = ["mean"]\nattacks = [{name = "backdoor", scale = 0}]', "scale must be finite and above 0"),
        ('rules = ["mean"]\ndata = "grid.toml"', "not an .npz archive"),
        ('rules = ["mean"]\ndata = "C:\\Users\\data"', "single quotes"),
        ('rules = ["mean"]\nclients = 5000', "at most the number of training examples"),
        ('rules = ["mean"]\n[training]\nmethod = "adam"', "one of momentum, local"),
        ('rules = ["mean"]\nformat = 2', "format must be 1"),
        ("rules = [", "not valid TOML"),
    ],
)
def test_bad_input_gets_one_line_before_any_training(text, message, tmp_path, capsys):
    grid = write_grid(tmp_path, text)
    assert main(["experiment", str(grid), "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "first_error"),
    [
        ('splits = ["x"]\nattacks = ["x"]\nrules = ["x"]', "unknown rule name"),
        ('splits = ["x"]\nattacks = ["x"]\nrules = ["mean"]', "unknown attack name"),
    ],
)
def test_of_several_errors_the_same_one_always_comes_first(text, first_error, tmp_path):
    with pytest.raises(ValueError, match=first_error):
        read_grid(write_grid(tmp_path, text))


@pytest.mark.parametrize("module", ["jinja2", "matplotlib"])
def test_a_package_that_the_report_needs_is_asked_for_before_any_training(module, tmp_path, monkeypatch, trained):
    monkeypatch.setitem(sys.modules, module, None)  # Python then takes it for not installed.
    with pytest.raises(ImportError, match=rf"needs {module}\. Install robustagg\[experiments\]"):
        run_experiment(write_grid(tmp_path, GRID), tmp_path / "out")
    assert not trained


def test_format_1_files_open_and_resume(tmp_path, trained):
    """The folder was written by the first release. It must never be regenerated."""
    folder = shutil.copytree(STORED_FOLDERS / "format_1", tmp_path / "stored")
    stored = load_results(folder)
    assert [(run.rule, run.attack, run.diverged_at) for run in stored] == [
        ("mean", "crash(value=nan)", 1),
        ("mean", "backdoor(target=1, brightness=3)", None),
        ("ours", "crash(value=nan)", None),
        ("ours", "backdoor(target=1, brightness=3)", None),
    ]
    assert run_experiment(folder / "grid.toml", folder, progress=False) == stored
    assert not trained


def test_format_2_files_open_and_resume(tmp_path, trained):
    """The folder was written by the first release of this format. It must never be regenerated."""
    folder = shutil.copytree(STORED_FOLDERS / "format_2", tmp_path / "stored")
    stored = load_results(folder)
    on_disk = [json.loads(path.read_text())["run"] for path in (folder / "runs").iterdir()]
    loaded = {run.attack: (list(run.recall), list(run.suspects), run.triggers) for run in stored}
    expected = {run["attack"]: (run["recall"], run["suspects"], run["triggers"]) for run in on_disk}
    assert loaded == expected

    files = {path: path.read_bytes() for path in (folder / "runs").iterdir()}
    again = run_experiment(folder / "grid.toml", folder, progress=False)
    changed = [run for run in stored if run.rule == "reputation"]
    assert changed
    unchanged = [run for run in stored if run not in changed]
    assert [run for run in again if run.rule != "reputation"] == unchanged
    # Reputation has changed since, so its old runs stay on disk and are not shown as the new rule's.
    assert len(trained) == len(changed)
    assert all(path.read_bytes() == data for path, data in files.items())


@pytest.mark.parametrize(("name", "sites"), [("format_2_unchanged", []), ("format_3", ["minority", "majority"])])
def test_unchanged_rules_are_not_trained_again(tmp_path, trained, name, sites):
    """The folder was written by the first release of this format. It must never be regenerated."""
    folder = shutil.copytree(STORED_FOLDERS / name, tmp_path / "stored")
    stored = load_results(folder)
    assert [list(run.sites) for run in stored] == [sites] * 2
    assert run_experiment(folder / "grid.toml", folder, progress=False) == stored
    assert not trained


def test_a_later_format_is_refused_and_left_alone(tmp_path):
    (tmp_path / "experiment.json").write_text('{"format": 2}')
    with pytest.raises(ValueError, match="upgrade"):
        run_experiment(write_grid(tmp_path, GRID), tmp_path)
    assert (tmp_path / "experiment.json").read_text() == '{"format": 2}'


def test_new_settings_leave_released_keys_alone():
    """The digest is the one that the first release gives."""

    class Stronger(attacks.IPM):
        pass

    assert fingerprint(attacks.Backdoor(), Training()) == "8e532817b1a96f77541e8e85"
    assert "disguise" not in repr(_contents(Stronger(2)))
    assert fingerprint(attacks.IPM()) != fingerprint(attacks.IPM(disguise="noise"))


RECURRENT = """
from torch import nn

class Reader(nn.Module):
    def __init__(self, width, classes):
        super().__init__()
        self.lstm = nn.LSTM(width, 16, batch_first=True)
        self.head = nn.Linear(16, classes)

    def forward(self, images):
        return self.head(self.lstm(images[:, 0])[0].mean(1))

def build(shape, classes):
    return Reader(shape[-1], classes)
"""
OWN_MODEL = """
rules = ["geometric-median"]
model = "reader:build"
clients = 3
faulty = [1]
seeds = [0, 1]
training = { method = "local", rounds = 20, learning_rate = 1.5 }
"""


def test_a_named_recurrent_model_learns_and_its_edits_are_noticed(tmp_path, trained):
    (tmp_path / "reader.py").write_text(RECURRENT)
    runs = run_experiment(write_grid(tmp_path, OWN_MODEL), tmp_path / "out", progress=False)
    assert min(run.final_accuracy for run in runs) > 0.5
    run_experiment(tmp_path / "grid.toml", tmp_path / "out", progress=False)
    assert len(trained) == 2
    (tmp_path / "reader.py").write_text(RECURRENT.replace(".mean(1)", ""))
    with pytest.raises(ValueError, match=r"must return scores of shape \(batch, 10\)"):
        run_experiment(tmp_path / "grid.toml", tmp_path / "out")


ON_A_CLUSTER = """
import subprocess, sys, ray
address = ray.init(num_cpus=2, include_dashboard=False).address_info["address"]
sys.exit(subprocess.call([sys.executable, "-m", "robustagg", "experiment", *sys.argv[1:], "--ray", address]))
"""


@pytest.mark.xdist_group("ray")
def test_a_ray_cluster_gives_the_same_results_and_resumes(tmp_path, trained):
    (tmp_path / "reader.py").write_text(RECURRENT)
    grid = write_grid(tmp_path, OWN_MODEL.replace("rounds = 20", "rounds = 3"))
    assert run_offline([sys.executable, "-c", ON_A_CLUSTER, grid, "--out", tmp_path / "ray"], timeout=240) == 0
    resumed = run_experiment(grid, tmp_path / "ray", progress=False)
    assert not trained
    assert resumed == run_experiment(grid, tmp_path / "local", progress=False)


def test_an_address_without_a_cluster_is_named(tmp_path, capsys):
    grid = write_grid(tmp_path, GRID)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        assert main(["experiment", str(grid), "--out", str(tmp_path), "--ray", address]) == 1
    assert f"no Ray cluster answers at {address}" in capsys.readouterr().err


def test_a_starter_grid_is_valid_and_overwrites_nothing(tmp_path):
    arguments = ["experiment", str(tmp_path / "new.toml"), "--init"]
    assert main(arguments) == 0
    assert main(arguments) == 2
    assert Experiment(read_grid(tmp_path / "new.toml")).run_specs()


def test_a_lone_number_of_seeds_is_questioned(tmp_path, capsys):
    grid = write_grid(tmp_path, 'seeds = 3\nrules = ["mean"]\ntraining = {rounds = 1}')
    assert main(["experiment", str(grid), "--out", str(tmp_path), "--jobs", "1"]) == 0
    assert "runs only the seed 3. For that many, list them: seeds = [0, 1, 2]" in capsys.readouterr().err
