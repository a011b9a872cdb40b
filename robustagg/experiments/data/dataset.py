"""Inputs and labels: as arrays that a reader found in the files, and as tensors that are ready for a model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Examples(NamedTuple):
    """Inputs and their labels, neither checked nor scaled. The first axis of each runs over the examples."""

    inputs: np.ndarray
    labels: np.ndarray


class RawData(NamedTuple):
    """What a reader found. `test` is None if the source has no test set of its own."""

    train: Examples
    test: Examples | None = None


@dataclass(frozen=True, eq=False)
class Dataset:
    """A training set and a test set for classification.

    The tensors are used as they are, without scaling. To read and standardise files, use `load_data`.

    Args:
        train_inputs: Finite inputs as the model takes them, of shape (examples, ...), with at least two dimensions.
        train_labels: Each example's class, as int64 counted from 0, of shape (examples,).
        test_inputs: Like `train_inputs`. One example has the same shape in both.
        test_labels: Like `train_labels`.

    Raises:
        TypeError: If an argument is not a tensor.
        ValueError: If a set is empty, the shapes do not match, an input is NaN or infinite, or the labels are negative
            or not int64.

    Example:
        >>> inputs = torch.randn(100, 5)
        >>> labels = torch.arange(100) % 3
        >>> Dataset(inputs[:80], labels[:80], inputs[80:], labels[80:]).classes
        3
    """

    train_inputs: Tensor
    train_labels: Tensor
    test_inputs: Tensor
    test_labels: Tensor

    def __post_init__(self) -> None:
        _check_examples("train", self.train_inputs, self.train_labels)
        _check_examples("test", self.test_inputs, self.test_labels)
        train_shape = tuple(self.train_inputs.shape[1:])
        test_shape = tuple(self.test_inputs.shape[1:])
        if train_shape != test_shape:
            raise ValueError(f"train and test examples must have one shape, got {train_shape} and {test_shape}")

    @property
    def classes(self) -> int:
        """The number of classes: one more than the largest label in either set."""
        return int(max(self.train_labels.max(), self.test_labels.max())) + 1


@dataclass(frozen=True, eq=False)
class SitedDataset(Dataset):
    """A `Dataset` in which each example belongs to a site, such as a hospital, as a table's column says.

    Attributes:
        train_sites: Each training example's site, as an index into `site_names`.
        test_sites: Each test example's site, likewise.
        site_names: The sites' names.
    """

    train_sites: Tensor
    test_sites: Tensor
    site_names: tuple[str, ...]


def _check_examples(part: str, inputs: Tensor, labels: Tensor) -> None:
    if not (isinstance(inputs, Tensor) and isinstance(labels, Tensor)):
        raise TypeError(f"the {part} inputs and labels must be tensors, got {type(inputs)} and {type(labels)}")
    if inputs.ndim < 2 or labels.shape != inputs.shape[:1] or inputs.numel() == 0:
        shapes = f"{tuple(inputs.shape)} and {tuple(labels.shape)}"
        raise ValueError(f"the {part} set must have examples, each with one label, got shapes {shapes}")
    if labels.dtype != torch.int64 or labels.min() < 0:
        raise ValueError(f"the {part} labels must be int64 and at least 0, got {labels.dtype}")
    is_not_finite = ~inputs.isfinite()
    if is_not_finite.any():
        row, column = is_not_finite.flatten(1).nonzero()[0].tolist()
        raise ValueError(f"the {part} inputs must be finite, but row {row}, column {column} holds NaN or inf")
