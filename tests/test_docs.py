"""The manual's samples run, and its links lead somewhere."""

import ast
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from robustagg.audit.command import run_audit
from robustagg.experiments import run_offline
from robustagg.experiments.grid.definition import Experiment
from robustagg.experiments.grid.file import read_grid
from tests.support.federation import MODEL, LocalGrid, client, initial_parameters, to_record

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
ONE_RANK = """
import torch.distributed as dist
dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
{}
dist.destroy_process_group()
"""


def samples(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if samples(page, "python") and page != TUTORIAL], ids=lambda page: page.name
)
def test_the_python_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = samples(page, "python")
    if "robustagg.distributed" in code:
        assert run_offline([sys.executable, "-c", ONE_RANK.format(code)], timeout=120) == 0
        return
    grid = LocalGrid([client(number) for number in range(10)])
    exec(code, {"grid": grid, "initial_arrays": to_record(MODEL), "initial_parameters": initial_parameters()})


def test_the_sample_grid_is_valid(tmp_path):
    (tmp_path / "grid.toml").write_text(samples(ROOT / "docs" / "experiments.md", "toml"))
    assert len(Experiment(read_grid(tmp_path / "grid.toml")).run_specs()) == 2 * 3 * 2 * 2 * 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.xdist_group("ray")
def test_the_tutorial(tmp_path):
    stock, change = re.findall(r"^```python\n(.*?)^```", TUTORIAL.read_text("utf-8"), re.M | re.S)
    commands = [
        shlex.split(line)[1:] for line in samples(TUTORIAL, "sh").splitlines() if line.startswith("python my_app")
    ]
    server = shutil.copytree(ROOT / "examples" / "flower_app", tmp_path / "my_app") / "digits_app" / "server_app.py"
    imports, line = change.split("\n\n")
    mended = f"{imports}\n" + re.sub(r"strategy = .*", line.strip(), stock)
    finished = server.read_text("utf-8")

    accuracies, logs = [], []
    for source, command in zip((stock, stock, mended, finished), commands, strict=True):
        server.write_text(source, "utf-8")
        arguments = [sys.executable, *(part.replace("$PWD", str(tmp_path)) for part in command)]
        logs.append(subprocess.check_output(arguments, cwd=tmp_path, text=True, timeout=300, stderr=subprocess.STDOUT))
        accuracies.append(float(re.search(r"final accuracy: (\S+)", logs[-1])[1]))
    assert accuracies[1] < 0.3 < 0.9 < min(accuracies[0], *accuracies[2:])
    suspects = set(re.findall(r"Suspect node (\d+)", logs[2]))
    assert len(suspects) == 3
    assert set(re.findall(r"(\d+) +3 +0 +3 +0", logs[2].partition("Nodes in the training rounds")[2])) == suspects
    assert "without its reference" not in logs[3]
    assert sorted(re.findall(r"^(\S+) +misbehaves", run_audit(tmp_path / "audit"), re.M)) == [
        "site-0",
        "site-1",
        "site-2",
    ]


def test_every_logged_warning_can_be_looked_up():
    known = re.findall(
        r"`([^`]+)`", "".join(re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "faq.md").read_text("utf-8"), re.M))
    )
    messages = [
        "".join(part.value if isinstance(part, ast.Constant) else "%s" for part in getattr(text, "values", [text]))
        for path in (ROOT / "robustagg").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and re.match(r"(?!warnings)([\w.]+\.)?_?(warn|once)\(f?['\"]", ast.unparse(node))
        for text in node.args[:1]
    ]
    assert len(messages) > 20
    assert not [text for text in messages if not any(start in text.replace("%s.", "MyStrategy.") for start in known)]
