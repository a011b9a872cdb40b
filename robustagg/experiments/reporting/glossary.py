"""Explain a grid's rules, attacks and splits from their docstrings, and define the terms that those use."""

import ast
import dataclasses
import inspect
import itertools
import re
from collections.abc import Iterable
from functools import cache, partial
from typing import Any

_NO_ATTACKER = "No attacker: every client is honest."
_NO_DOCSTRING = "It has no docstring to describe it."
_SECTION_HEADINGS = ("Args:", "Attributes:", "Returns:", "Yields:", "Raises:", "Example:", "Examples:")
"""These start the sections of a Google-style docstring, which are for programmers and not for the report."""
_WORD = re.compile("[A-Za-z']+|σ")
"""Digits and Greek letters end a word, because they may touch a symbol, as in 2f and εm."""
_TERMS = {
    "update": "What a client sends to the server after a round of training on its own data.",
    "n": "The number of clients in a round.",
    "f": "The number of faulty clients: those that attack.",
    "m": "The mean of the honest clients' updates.",
    "σ": "The honest updates' standard deviation, coordinate by coordinate.",
    "r": "The honest updates' median distance from their mean.",
    "K": "The number of classes.",
    "coordinate": "One of an update's numbers. There is one for each parameter of the model.",
    "cosine": "How far two updates point the same way: 1 if fully, 0 at right angles, and −1 if they are opposed.",
    "Dir": "The Dirichlet distribution, of random shares that sum to 1. The lower alpha, the more the clients differ: "
    "at 0.1 each holds mostly one to three classes of ten, and at 100 all hold nearly the same mix.",
}


def meaning_of(item: object) -> str:
    """Explain a rule, an attack or a split in one paragraph.

    The text is the first paragraph of the item's docstring, without any section such as `Args`. For a dataclass, the
    docstring of each field that is not at its default follows. An item of None stands for no attacker.
    """
    if item is None:
        return _NO_ATTACKER
    while isinstance(item, partial):
        item = item.func
    sentences = [_first_paragraph(_written_docstring(item))]
    if dataclasses.is_dataclass(item):
        sentences.extend(_explain_changed_fields(item))
    meaning = " ".join(sentences).strip()
    if not meaning:
        return _NO_DOCSTRING
    return meaning


def terms_in(texts: Iterable[str]) -> dict[str, str]:
    """Return the definitions of the glossary's words and symbols that occur in these texts."""
    words = set(_WORD.findall(" ".join(texts)))
    definitions = {}
    for term, definition in _TERMS.items():
        # A symbol of one letter has no plural.
        occurs_in_plural = len(term) > 1 and f"{term}s" in words
        if term in words or occurs_in_plural:
            definitions[term] = definition
    return definitions


def _written_docstring(item: object) -> str:
    docstring = item.__doc__
    if not docstring:
        return ""
    # Python gives a dataclass without a docstring its signature as one.
    if docstring.startswith(f"{type(item).__name__}("):
        return ""
    return docstring


def _first_paragraph(docstring: str) -> str:
    """Return, as one line, the text before the first empty line or section heading."""
    words = []
    for line in inspect.cleandoc(docstring).split("\n"):
        if not line or line.strip() in _SECTION_HEADINGS:
            break
        words.extend(line.split())
    return " ".join(words)


def _explain_changed_fields(item: Any) -> list[str]:
    """Return the name and the docstring of each documented field of a dataclass that is not at its default."""
    docstrings: dict[str, str] = {}
    # Base classes come first, so that a subclass's docstring of the same field wins.
    for cls in reversed(type(item).__mro__):
        docstrings.update(_field_docstrings(cls))

    explanations = []
    for field in dataclasses.fields(item):
        if not field.init or field.name not in docstrings:
            continue
        value = getattr(item, field.name)
        if repr(value) != repr(field.default):
            explanations.append(f"`{field.name}`: {docstrings[field.name]}")
    return explanations


@cache
def _field_docstrings(cls: type) -> dict[str, str]:
    """Return the first paragraph of the string that follows each annotated field of a class, by the field's name.

    Python does not keep these strings, so they are read from the source. A class without source has none.
    """
    try:
        module = ast.parse(inspect.getsource(cls))
    except (OSError, TypeError, SyntaxError):
        return {}
    (class_definition,) = module.body
    statements = getattr(class_definition, "body", ())
    docstrings = {}
    for statement, next_statement in itertools.pairwise(statements):
        match statement, next_statement:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(docstring))):
                docstrings[name] = _first_paragraph(docstring)
    return docstrings
