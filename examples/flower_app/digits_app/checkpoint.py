"""Save the model and the reputation in one file, so that they always come from the same round."""

import os
from pathlib import Path

import torch
from flwr.app import ArrayRecord

from robustagg import Reputation


def save_checkpoint(path: Path, arrays: ArrayRecord, reputation: Reputation) -> None:
    """Write a new file and then rename it, so that a crash leaves the last checkpoint whole."""
    checkpoint = {"model": arrays.to_torch_state_dict(), "reputation": reputation.state_dict()}
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(path.name + ".part")
    with unfinished.open("wb") as file:
        torch.save(checkpoint, file)
        file.flush()
        os.fsync(file.fileno())
    unfinished.replace(path)


def load_checkpoint(path: Path, reputation: Reputation) -> ArrayRecord:
    """Restore `reputation` in place, and return the model."""
    checkpoint = torch.load(path, weights_only=True)
    reputation.load_state_dict(checkpoint["reputation"])
    return ArrayRecord(checkpoint["model"])
