"""The model and the data."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

SERVER_EXAMPLES = 100
LOCAL_STEPS = 50
BATCH_SIZE = 32


def build_model() -> nn.Module:
    """Return a small classifier for the 8 × 8 digits."""
    return nn.Sequential(nn.Linear(64, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 10))


def load_partition(index: int, count: int, *, test: bool) -> tuple[Tensor, Tensor]:
    """Return the inputs and labels of one of `count` partitions: its test fifth, or the rest."""
    all_inputs, all_labels = _shuffled_digits()
    inputs = all_inputs[SERVER_EXAMPLES + index :: count]
    labels = all_labels[SERVER_EXAMPLES + index :: count]
    test_size = len(labels) // 5
    if test:
        return inputs[:test_size], labels[:test_size]
    return inputs[test_size:], labels[test_size:]


def load_server_examples() -> tuple[Tensor, Tensor]:
    """Return the server's own inputs and labels. They are in no client's partition, and are not tested on."""
    inputs, labels = _shuffled_digits()
    return inputs[:SERVER_EXAMPLES], labels[:SERVER_EXAMPLES]


def fit(model: nn.Module, inputs: Tensor, labels: Tensor) -> None:
    """Train the model in place, with SGD on random batches."""
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    for batch in torch.randint(len(labels), (LOCAL_STEPS, BATCH_SIZE)):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(inputs[batch]), labels[batch])
        loss.backward()
        optimizer.step()


def _shuffled_digits() -> tuple[Tensor, Tensor]:
    pixels, classes = load_digits(return_X_y=True)
    inputs = torch.tensor(pixels / 16).float()  # The pixels run from 0 to 16.
    labels = torch.tensor(classes)
    # The seed is fixed, so that every node and the server divide the data alike.
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return inputs[order], labels[order]
