"""The public names are a promise, they explain themselves in `help()`, and imports point one way."""

import ast
import dataclasses
import doctest
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import robustagg
from robustagg import aggregate, geometric_median
from robustagg.cli import main
from robustagg.flower import FedGeometricMedian, RobustStrategy, legacy
from robustagg.nvflare import RobustAggregator
from robustagg.options import Options, ServerOptions, argument_descriptions
from tests.support.federation import MODEL, LocalGrid, client, initial_parameters, to_record

PUBLIC_MODULES = [
    "robustagg",
    "robustagg.solver",
    "robustagg.flower",
    "robustagg.flower.legacy",
    "robustagg.distributed",
    "robustagg.nvflare",
    "robustagg.pickling",
    "robustagg.experiments",
    "robustagg.experiments.attacks",
    "robustagg.experiments.rules",
    "robustagg.experiments.splits",
    "robustagg.experiments.flower",
]
# A module or a folder may import only from the layers below its own.
LAYERS = [
    ["__main__"],
    ["cli"],
    ["experiments"],
    ["nvflare"],
    ["flower", "distributed", "_nvflare"],
    ["__init__", "federation"],
    ["aggregation"],
    ["dominant_entries", "weak_rounds"],
    ["pipeline"],
    ["audit", "autograd", "coefficients"],
    ["options"],
    ["reputation"],
    ["_old_pickles"],
    ["inputs", "geometry"],
    ["defences"],
    ["passes"],
    ["report", "solver"],
    ["errors", "files", "pickling", "text"],
]
FUNCTIONS = [aggregate, geometric_median]
STRATEGIES = [FedGeometricMedian, RobustStrategy, legacy.FedGeometricMedian]


def describe(value):
    """A signature without annotations, whose spelling varies between versions of Python."""
    if isinstance(value, type) and issubclass(value, Warning):
        return f" < {value.__base__.__name__}"
    parameters = []
    for parameter in inspect.signature(value).parameters.values():
        default = parameter.default
        if default is not parameter.empty:
            default = getattr(default, "__name__", default)  # A function's repr holds its address.
        parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    signature = str(inspect.Signature(parameters))
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:
        return f"{signature} frozen"
    return signature


def public_api():
    lines = []
    for module_name in PUBLIC_MODULES:
        module = importlib.import_module(module_name)
        for name in module.__all__:
            lines.append(f"{module_name}.{name}{describe(getattr(module, name))}")
    for name, method in vars(robustagg.Reputation).items():
        if not name.startswith("_"):
            lines.append(f"Reputation.{name}{describe(method)}")
    return lines


def test_the_public_signatures_are_as_released():
    assert public_api() == Path(__file__).with_name("public_api.txt").read_text().splitlines()


def documented_signatures():
    """Return the signatures in the API reference's text blocks, each after the module that heads its section."""
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    signatures = []
    for section in page.split("\n## "):
        heading, _, body = section.partition("\n")
        module_name = heading.strip("`")
        for block in re.findall(r"^```text\n(.*?)^```", body, re.MULTILINE | re.DOTALL):
            # A long signature goes on in indented lines.
            for signature in re.findall(r"^\S.*(?:\n .*)*", block, re.MULTILINE):
                signatures.append(f"{module_name}.{signature}")
    return signatures


def as_in_the_reference(line):
    """Rewrite a line of `public_api` in the API reference's notation."""
    line = line.removesuffix(" frozen")
    line = re.sub(r" < (\w+)", r"(\1)", line)
    return re.sub(r"^Reputation\.", "robustagg.Reputation.", line)


def without_spaces_and_quotes(signature):
    return re.sub(r"""[\s'"]""", "", signature)


def test_the_api_reference_shows_every_public_signature():
    documented = [without_spaces_and_quotes(signature) for signature in documented_signatures()]
    actual = [without_spaces_and_quotes(as_in_the_reference(line)) for line in public_api()]
    assert sorted(documented) == sorted(actual)


@pytest.mark.parametrize("entry_point", [*FUNCTIONS, *STRATEGIES, RobustAggregator])
def test_help_describes_every_argument(entry_point):
    assert argument_descriptions(entry_point).keys() == inspect.signature(entry_point).parameters.keys()
    assert "\nRaises:\n" in inspect.getdoc(entry_point)
    assert "\nExample:\n" in inspect.getdoc(entry_point)


@pytest.mark.parametrize("entry_point", [*FUNCTIONS, *STRATEGIES])
def test_the_examples_in_the_docstrings_hold(entry_point):
    app = {
        "grid": LocalGrid([client(number) for number in range(5)]),
        "initial_arrays": to_record(MODEL),
        "initial_parameters": initial_parameters(),
    }
    example = doctest.DocTestParser().get_doctest(entry_point.__doc__, app, entry_point.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0


def test_nvflare_takes_every_option_that_applies_to_it():
    # A job cannot carry a peer graph, and its sites have names already.
    expected = ServerOptions.defaults().keys() - {"graph", "mixing", "names"}
    assert inspect.signature(RobustAggregator).parameters.keys() == expected


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("keyword", ["tolerance", "warn", "client_weights"])
def test_an_unknown_keyword_is_refused_with_a_list_of_the_options(function, keyword):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'") as raised:
        function([[1.0]], **{keyword: 1})
    assert ", ".join(Options.defaults()) in str(raised.value)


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


def imported_parts(path, known_parts):
    """The top-level modules and folders of the package that a file imports from."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if not isinstance(node, ast.ImportFrom):
            continue
        if node.module.startswith("robustagg."):
            yield node.module.split(".")[1]
        elif node.module == "robustagg":
            for alias in node.names:
                yield alias.name if alias.name in known_parts else "__init__"


def test_imports_point_down():
    depths = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
    package = Path(robustagg.__file__).parent
    for path in package.rglob("*.py"):
        own_part = path.relative_to(package).parts[0].removesuffix(".py")
        for part in imported_parts(path, depths):
            assert part == own_part or depths[part] > depths[own_part], f"{path} imports {part}"


def test_the_round_imports_no_framework():
    program = "import sys, robustagg.federation.server; sys.exit(bool({'flwr', 'nvflare', 'ray'} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


if __name__ == "__main__":
    Path(__file__).with_name("public_api.txt").write_text("\n".join(public_api()) + "\n")
