"""Recognise the kinds of federation that no median can serve, so that a refusal can name the cause and a remedy."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import torch

from robustagg.inputs.containers import Update

SERIALISED_MODELS = (
    "Most clients send a serialised model, such as the bytes of boosted trees, and bytes have no median. Aggregate "
    "trees with the framework's own strategy, such as Flower's FedXgbBagging, and send other models as their arrays."
)
DIFFERENT_LAYERS = (
    "The clients each send different layers, or layers of different sizes, and a median must compare them on the same "
    "ones. Have all send the same shared layers, or the whole model with the layers that they did not train unchanged."
)

_FILE_START = re.compile(
    rb'\{\s*"[\w -]{3}'  # JSON, from XGBoost among others.
    rb"|\{L\0\0\0|binf"  # XGBoost's binary formats.
    rb"|tree\r?\n"  # LightGBM.
    rb"|CBM1"  # CatBoost.
    rb"|\x80[\x04\x05]\x95|\x80[\x02\x03]c[a-z_]{3}"  # pickle and joblib.
    rb"|PK\x03\x04"  # A zip archive, as from torch.save.
)
_PREFIX_LENGTH = 32
_MOST_ENTRIES = 8
"""A serialised model travels as one entry, or as a few."""


def starts_like_a_file(data: bytes) -> bool:
    """Return whether bytes begin as a well-known format for whole models does."""
    return _FILE_START.match(data[:_PREFIX_LENGTH]) is not None


def holds_a_file(update: Update) -> bool:
    """Return whether an update holds no weights, but a model in a well-known format: as bytes, text or numbers."""
    return any(map(starts_like_a_file, _byte_prefixes(update)))


def unsupported_kind(updates: Collection[Update]) -> str | None:
    """Say why these updates can never be aggregated, or return None if there is no such reason."""
    outlines = Counter(_outline(update) for update in updates)
    has_majority = 2 * max(outlines.values(), default=0) > len(updates)
    if has_majority or len(updates) < 2:
        return None
    if 2 * sum(bool(_byte_prefixes(update)) for update in updates) > len(updates):
        return SERIALISED_MODELS
    if 2 * sum(len(update.tensors) > 1 for update in updates) > len(updates) or _differ_in_keys(updates):
        return DIFFERENT_LAYERS
    return None


def _outline(update: Update) -> frozenset:
    return frozenset((key, spec and spec.shape_key) for key, spec in update.layout.specs.items())


def _differ_in_keys(updates: Collection[Update]) -> bool:
    return len({frozenset(update.layout.specs) for update in updates}) > 1


def _byte_prefixes(update: Update) -> list[bytes]:
    """Return the first bytes of each entry that may be a file, or nothing if any entry looks like weights."""
    if len(update.layout.specs) > _MOST_ENTRIES:
        return []
    prefixes = []
    for key, spec in update.layout.specs.items():
        if spec is not None and spec.size < _PREFIX_LENGTH:
            continue  # It may be a counter that travels beside the model.
        if spec is not None:
            prefix = _prefix_of_numbers(update.tensors[key])
            if prefix is None:
                return []
            prefixes.append(prefix)
    if update.tensors and not prefixes:
        return []  # Text beside a few numbers is more likely a label or a configuration.
    return prefixes + [_prefix_of_text(value) for value in update.layout.constants.values() if _is_text(value)]


def _prefix_of_numbers(tensor: torch.Tensor) -> bytes | None:
    """Return the first values of a vector as bytes, if they are whole numbers in the range of a byte."""
    if tensor.ndim != 1 or type(tensor) is not torch.Tensor or tensor.layout != torch.strided:
        return None
    values = tensor[:_PREFIX_LENGTH].tolist()
    if not all(-128 <= value <= 255 and value == int(value) for value in values) or len(set(values)) <= 2:
        return None
    return bytes(int(value) % 256 for value in values)


def _is_text(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "SUV" and value.size > 0
    return isinstance(value, str | bytes | bytearray)


def _prefix_of_text(value: object) -> bytes:
    if isinstance(value, np.ndarray):
        if value.dtype.kind != "U":
            return value.ravel()[:_PREFIX_LENGTH].tobytes()[:_PREFIX_LENGTH]
        value = str(value.flat[0])
    if isinstance(value, str):
        return value[:_PREFIX_LENGTH].encode(errors="replace")
    assert isinstance(value, bytes | bytearray)
    return bytes(value[:_PREFIX_LENGTH])
