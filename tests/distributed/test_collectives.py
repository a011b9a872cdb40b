"""The collectives match one process, and send from a device that the backend supports."""

import sys

import pytest
import torch
import torch.distributed as dist

from robustagg.distributed import all_reduce_median
from robustagg.distributed.communication import Communicator, choose_send_device
from robustagg.experiments import run_offline
from tests.distributed import rank_checks

RANK_COUNT = 4


def device_or_none(name):
    return None if name is None else torch.device(name)


def test_real_ranks_match_one_process(tmp_path):
    command = [sys.executable, rank_checks.__file__, str(RANK_COUNT), tmp_path]
    assert run_offline(command, timeout=240) == 0
    for rank in range(RANK_COUNT):
        passed = (tmp_path / f"{rank}.txt").read_text().split()
        assert passed == [check.__name__ for check in rank_checks.CHECKS]


def test_an_uninitialised_group_is_named():
    with pytest.raises(ValueError, match="init_process_group"):
        all_reduce_median(torch.ones(3))


@pytest.mark.parametrize(
    ("backends", "data_device", "bound_device", "expected"),
    [
        ("cpu:gloo,cuda:gloo", "cuda:1", None, "cpu"),
        ("cpu:gloo", "mps", None, "cpu"),
        ("cuda:nccl", "cuda:3", None, "cuda:3"),
        ("cuda:nccl", "cpu", "cuda:2", "cuda:2"),
        ("cuda:nccl", None, None, "cuda"),
        ("cpu:gloo,cuda:nccl", "cuda:1", None, "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cpu", "cuda:1", "cpu"),
    ],
)
def test_tensors_travel_from_a_device_that_the_backend_can_send_from(backends, data_device, bound_device, expected):
    chosen = choose_send_device(backends, device_or_none(data_device), device_or_none(bound_device))
    assert chosen == torch.device(expected)


@pytest.mark.parametrize("data_device", [None, "cpu", "cuda:1"])
def test_small_messages_travel_the_same_way_whatever_a_rank_knows_of_its_data(data_device, monkeypatch):
    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "get_rank", lambda group: 0)
    monkeypatch.setattr(dist, "get_world_size", lambda group: 2)
    monkeypatch.setattr(dist, "get_backend_config", lambda group: "cpu:gloo,cuda:nccl")
    communicator = Communicator(None, device_or_none(data_device))
    assert communicator.control_device == torch.device("cpu")
