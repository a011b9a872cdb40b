"""The model, and a reference that also plays the operator."""

import os
from pathlib import Path

import torch

from robustagg.audit import decisions


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.full((20,), 10.0))
        self.register_buffer("running_mean", torch.zeros(2))


def reference(number, params):
    notes = Path(os.environ["NOTES"])
    with (notes / "reference.txt").open("a") as file:
        print(number, type(params["weight"]).__name__, file=file)
    if number == 3:
        decisions.leave(notes / "audit", "ban", "site-4")
    return {key: value + 1 for key, value in params.items()}
