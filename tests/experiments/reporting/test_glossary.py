"""The report explains rules, attacks and splits from their docstrings."""

from dataclasses import dataclass

import pytest

from robustagg.experiments import attacks, rules
from robustagg.experiments.reporting.glossary import meaning_of, terms_in


@dataclass
class Shrunk:
    """Halves m,
    or so.

    Details.
    """

    factor: float = 0.5
    """By this much."""


@dataclass
class Undocumented:
    pass


def test_meanings_come_from_docstrings():
    assert meaning_of(Shrunk()) == "Halves m, or so."
    assert meaning_of(Shrunk(0.1)) == "Halves m, or so. `factor`: By this much."


def test_a_missing_docstring_is_pointed_out():
    meaning = meaning_of(Undocumented())
    assert "no docstring" in meaning
    assert meaning_of(lambda updates, f: updates) == meaning


@pytest.mark.parametrize("heading", ["Args:", "Returns:", "Raises:", "Example:"])
@pytest.mark.parametrize("gap", ["\n", "\n\n"])
def test_google_style_sections_are_left_out(heading, gap):
    def rule(updates, f):
        return updates

    rule.__doc__ = f"Halves m,\n    or so.{gap}    {heading}\n        For programmers.\n    "
    assert meaning_of(rule) == "Halves m, or so."


def test_symbols_are_found_beside_digits_and_greek_letters():
    assert list(terms_in(["−εm + zσ from 2f others"])) == ["f", "m", "σ"]


@pytest.mark.parametrize("module", [rules, attacks])
def test_everything_built_in_is_described(module):
    for name in module.__all__:
        if name in ("Attack", "Knowledge"):
            continue
        item = getattr(module, name)()
        assert "no docstring" not in meaning_of(item)
