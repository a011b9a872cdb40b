"""The manual's samples run, and its links lead somewhere."""

import ast
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from nvflare.recipe.spec import Recipe

from robustagg.audit.command import run_audit
from robustagg.experiments import run_offline
from robustagg.experiments.grid.definition import Experiment
from robustagg.experiments.grid.file import read_grid
from tests.support import example_app
from tests.support.federation import MODEL, LocalGrid, client, initial_parameters, to_record

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
NVFLARE = ROOT / "docs" / "nvflare.md"
ONE_RANK = """
import torch.distributed as dist
dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
{}
dist.destroy_process_group()
"""


def code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def joined_code(page, language):
    return "\n".join(code_blocks(page, language))


# The tutorial's samples and NVFlare's are parts of an app, and have tests of their own.
PAGES_WITH_PYTHON = [page for page in PAGES if code_blocks(page, "python") and page not in (TUTORIAL, NVFLARE)]


@pytest.mark.parametrize("page", PAGES_WITH_PYTHON, ids=lambda page: page.name)
def test_the_python_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = joined_code(page, "python")
    if "robustagg.distributed" in code:
        assert run_offline([sys.executable, "-c", ONE_RANK.format(code)], timeout=120) == 0
        return
    # The samples take these names for granted, as a ServerApp has them.
    namespace = {
        "grid": LocalGrid([client(number) for number in range(10)]),
        "initial_arrays": to_record(MODEL),
        "initial_parameters": initial_parameters(),
    }
    exec(code, namespace)


def test_the_nvflare_recipes_export(tmp_path, monkeypatch):
    """The simulator is slow, so the jobs go as far as NVFlare's export. Other tests run jobs like them."""
    model, site, job, fedopt, _fragment = code_blocks(NVFLARE, "python")
    (tmp_path / "digits.py").write_text(model)
    (tmp_path / "client.py").write_text(site)
    (tmp_path / "job.py").write_text(job + fedopt)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(Recipe, "execute", lambda recipe, environment: recipe.export("jobs"))
    runpy.run_path("job.py")
    configs = [path.read_text() for path in tmp_path.glob("jobs/*/*/config/config_fed_server.json")]
    assert len(configs) == 2
    assert all("robustagg.nvflare.RobustAggregator" in config for config in configs)


def test_the_sample_grid_is_valid(tmp_path):
    path = tmp_path / "grid.toml"
    path.write_text(joined_code(ROOT / "docs" / "experiments.md", "toml"))
    experiment = Experiment(read_grid(path))
    # The factors are the numbers of values of faulty, seeds, splits, rules and attacks.
    assert len(experiment.run_specs()) == 2 * 3 * 2 * 2 * 3


def anchors_of(page):
    """Return the anchors that GitHub gives a page's headings."""
    anchors = []
    for heading in re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE):
        without_punctuation = re.sub(r"[^\w -]", "", heading.lower())
        anchors.append(without_punctuation.replace(" ", "-"))
    return anchors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    local_links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    for path, anchor in local_links:
        target = page
        if path:
            target = page.parent / path
        assert target.exists()
        if anchor:
            assert anchor in anchors_of(target)


def run_tutorial_step(command, server_source, folder):
    """Give the app in `folder` this server, run one of the tutorial's commands there, and return what it printed."""
    (folder / "my_app" / "digits_app" / "server_app.py").write_text(server_source, "utf-8")
    _python, *words = shlex.split(command)
    arguments = [word.replace("$PWD", str(folder)) for word in words]
    return subprocess.check_output(
        [sys.executable, *arguments], cwd=folder, text=True, timeout=300, stderr=subprocess.STDOUT
    )


def final_accuracy(log):
    return float(re.search(r"final accuracy: (\S+)", log)[1])


def tutorial_commands():
    return [line for line in joined_code(TUTORIAL, "sh").splitlines() if line.startswith("python my_app")]


def test_the_tutorial_breaks_fedavg(monkeypatch, capsys):
    """These steps use nothing of ours, so they are spared Flower's runtime, which is slow to start."""
    example_app.make_importable(monkeypatch)
    stock_server = {}
    exec(code_blocks(TUTORIAL, "python")[0], stock_server)

    def accuracy_after(command):
        setting = command.removeprefix("python my_app/run.py --run-config ")
        example_app.run_server(stock_server["main"], example_app.DEFAULTS | tomllib.loads(setting))
        return final_accuracy(capsys.readouterr().out)

    honest_command, corrupted_command, _, _ = tutorial_commands()
    assert accuracy_after(honest_command) > 0.9
    assert accuracy_after(corrupted_command) < 0.3


@pytest.mark.xdist_group("ray")
def test_the_tutorial_mends_it(tmp_path):
    app = shutil.copytree(example_app.APP, tmp_path / "my_app")
    finished_server = (app / "digits_app" / "server_app.py").read_text("utf-8")
    stock_server, change = code_blocks(TUTORIAL, "python")
    imports, strategy_line = change.split("\n\n")
    mended_server = f"{imports}\n" + re.sub(r"strategy = .*", strategy_line.strip(), stock_server)
    _, _, mended_command, finished_command = tutorial_commands()

    mended_log = run_tutorial_step(mended_command, mended_server, tmp_path)
    assert final_accuracy(mended_log) > 0.9
    suspects = set(re.findall(r"Suspect node (\d+)", mended_log))
    assert len(suspects) == 3
    _, _, closing_table = mended_log.partition("Nodes in the training rounds")
    suspects_in_every_round = set(re.findall(r"(\d+) +6 +0 +6 +0", closing_table))
    assert suspects_in_every_round == suspects

    finished_log = run_tutorial_step(finished_command, finished_server, tmp_path)
    assert final_accuracy(finished_log) > 0.9
    assert "without its reference" not in finished_log
    misbehaving = re.findall(r"^(\S+) +misbehaves", run_audit(tmp_path / "audit"), re.MULTILINE)
    assert sorted(misbehaving) == ["site-0", "site-1", "site-2"]


# A call such as `self._warn("...")` or `log.warn_once(f"...")`, but not `warnings.warn`.
LOGGING_CALL = re.compile(r"(?!warnings)([\w.]+\.)?_?warn(_once)?\(f?['\"]")


def logged_warnings():
    """Return the text of every warning that the package logs."""
    messages = []
    for path in (ROOT / "robustagg").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and LOGGING_CALL.match(ast.unparse(node)):
                messages.append(text_with_placeholders(node.args[0]))
    return messages


def text_with_placeholders(literal):
    """Return the text of a string or an f-string in a syntax tree, with %s for each value that it takes in."""
    parts = [literal]
    if isinstance(literal, ast.JoinedStr):
        parts = literal.values
    text = ""
    for part in parts:
        if isinstance(part, ast.Constant):
            text += part.value
        else:
            text += "%s"
    return text


def documented_warnings():
    """Return the phrases in backticks in the first column of the FAQ's tables."""
    faq = (ROOT / "docs" / "faq.md").read_text("utf-8")
    first_cells = re.findall(r"^\| (`.*?) \|", faq, re.MULTILINE)
    return re.findall(r"`([^`]+)`", "".join(first_cells))


def test_every_logged_warning_can_be_looked_up():
    phrases = documented_warnings()
    messages = logged_warnings()
    assert len(messages) > 20

    undocumented = []
    for message in messages:
        as_in_the_faq = message.replace("%s.", "MyStrategy.")
        if not any(phrase in as_in_the_faq for phrase in phrases):
            undocumented.append(message)
    assert not undocumented
