"""The model and the data."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn


class Net(nn.Sequential):
    """A small classifier for the 8 × 8 digits."""

    def __init__(self) -> None:
        super().__init__(nn.Linear(64, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 10))


def load_partition(index: int, count: int, *, test: bool) -> tuple[Tensor, Tensor]:
    """Return the inputs and labels of one of `count` partitions: its test fifth, or the rest."""
    pixels, classes = load_digits(return_X_y=True)
    inputs = torch.tensor(pixels / 16).float()  # The pixels run from 0 to 16.
    labels = torch.tensor(classes)

    # The seed is fixed, so that every site divides the data alike.
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    own_rows = order[index::count]
    test_rows, train_rows = own_rows.tensor_split([len(own_rows) // 5])
    if test:
        return inputs[test_rows], labels[test_rows]
    return inputs[train_rows], labels[train_rows]
