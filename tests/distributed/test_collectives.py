import sys

import pytest
import torch

from robustagg.distributed import all_reduce_median
from robustagg.experiments import run_offline
from tests.distributed import ranks


def test_real_ranks_match_one_process(tmp_path):
    assert run_offline([sys.executable, ranks.__file__, "4", tmp_path], timeout=240) == 0
    for rank in range(4):
        assert (tmp_path / f"{rank}.txt").read_text().split() == [check.__name__ for check in ranks.CHECKS]


def test_an_uninitialised_group_is_named():
    with pytest.raises(ValueError, match="init_process_group"):
        all_reduce_median(torch.ones(3))
