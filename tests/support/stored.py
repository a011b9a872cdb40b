"""Load the pickles that earlier releases wrote."""

import pickle

import pytest


def load_pickle(path):
    """Skip the test if NumPy or Flower is older than the one that the pickle was written with, and so lacks a name."""
    try:
        return pickle.loads(path.read_bytes())
    except ModuleNotFoundError as error:
        if error.name.startswith(("numpy.", "flwr.")):
            pytest.skip(f"{path.name} was written beside a later {error.name.partition('.')[0]}")
        raise
