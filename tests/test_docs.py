"""The manual's samples run, and its links lead somewhere."""

import re
import sys
from pathlib import Path

import pytest

from robustagg.experiments import run_offline
from robustagg.experiments.grid.definition import Experiment
from robustagg.experiments.grid.file import read_grid
from tests.support.federation import MODEL, LocalGrid, client, initial_parameters, to_record

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ONE_RANK = """
import torch.distributed as dist
dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
{}
dist.destroy_process_group()
"""


def samples(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page, "python")], ids=lambda page: page.name)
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
    assert len(Experiment(read_grid(tmp_path / "grid.toml")).cells()) == 2 * 3 * 2 * 2 * 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
