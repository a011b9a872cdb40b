"""The public names are a promise, and imports point one way."""

import ast
import dataclasses
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import robustagg
from robustagg.cli import main
from robustagg.federation.aggregator import DefenceArguments
from robustagg.options import OptionArguments

PUBLIC_MODULES = ["", ".solver", ".flower", ".flower.legacy", ".distributed", ".nvflare", ".experiments"]
PUBLIC_MODULES += [f".experiments.{name}" for name in ("attacks", "rules", "splits", "flower")]
LAYERS = [
    ["__main__"],
    ["cli"],
    ["experiments"],
    ["flower", "distributed", "nvflare"],
    ["__init__"],
    ["aggregation", "federation"],
    ["pipeline"],
    ["audit", "autograd", "combination"],
    ["decision"],
    ["options", "report"],
    ["inputs"],
    ["geometry"],
    ["defences"],
    ["passes"],
    ["solver"],
    ["errors", "files", "text"],
]


def describe(value):
    """A signature without annotations, whose spelling varies between versions of Python."""
    if isinstance(value, type) and issubclass(value, Warning):
        return f" < {value.__base__.__name__}"
    parameters = [
        parameter.replace(annotation=parameter.empty, default=getattr(parameter.default, "__name__", parameter.default))
        if parameter.default is not parameter.empty
        else parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(value).parameters.values()
    ]
    frozen = " frozen" if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen else ""
    return f"{inspect.Signature(parameters)}{frozen}"


def public_api():
    modules = [importlib.import_module(f"robustagg{suffix}") for suffix in PUBLIC_MODULES]
    lines = [f"{m.__name__}.{name}{describe(getattr(m, name))}" for m in modules for name in m.__all__]
    lines += [
        f"Reputation.{name}{describe(method)}" for name, method in vars(robustagg.Reputation).items() if name[0] != "_"
    ]
    return lines + [
        f"{kind.__name__}: {', '.join(kind.__annotations__)}" for kind in (OptionArguments, DefenceArguments)
    ]


def test_the_public_signatures_are_as_released():
    assert public_api() == Path(__file__).with_name("public_api.txt").read_text().splitlines()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--version"], [f"robustagg {robustagg.__version__}"]),
        (["demo", "--help"], ["--rounds", "--plot"]),
        (["experiment", "--help"], ["GRID.toml", "--out", "--jobs", "--init", "--ray"]),
        (["audit", "--help"], ["FOLDER", "--ban", "--vouch", "--pardon", "--unseen"]),
        (["paper", "--help"], ["--quick", "--out", "--jobs"]),
    ],
)
def test_the_flags_are_as_released(arguments, expected, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    printed = capsys.readouterr().out
    assert all(text in printed for text in expected)


def test_imports_point_down():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    package = Path(robustagg.__file__).parent
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("robustagg"):
                other = [*node.module.split("."), "__init__"][1]
                assert other == own or depth[other] > depth[own], f"{path} imports {node.module}"


def test_the_round_imports_no_framework():
    program = "import sys, robustagg.federation; sys.exit(bool({'flwr', 'nvflare', 'ray'} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
