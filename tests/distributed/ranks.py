"""Checks that run on real gloo processes. Run as: RANKS FOLDER. Each rank writes the names of those that passed."""

import sys
from pathlib import Path

import networkx as nx
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from robustagg import AdaptiveClipping, Bucketing, NearestNeighborMixing, aggregate
from robustagg.distributed import aggregate_shards, all_reduce_median, median_hook


def updates(*shape):
    return 5 + torch.randn(shape, generator=torch.Generator().manual_seed(0))


def assert_reduces_like_one_process(stack, group=None, **options):
    tensor = stack[dist.get_rank(group)].clone()
    result, expected = all_reduce_median(tensor, group, **options), aggregate(stack, **options)
    torch.testing.assert_close(tensor, expected.value)
    torch.testing.assert_close(result.influence, expected.influence, atol=1e-5, rtol=0)
    assert result.rejected == expected.rejected
    copies = [torch.empty_like(tensor) for _ in stack]
    dist.all_gather(copies, tensor, group)
    assert all(torch.equal(copy, tensor) for copy in copies)


def check_shapes_and_dtypes(rank, size):
    for shape in [(100_003,), (7, 3), (2,), (0,)]:
        for dtype in (torch.float32, torch.float64, torch.bfloat16):
            assert_reduces_like_one_process(updates(size, *shape).to(dtype))


def check_faulty_ranks(rank, size):
    for value in (torch.nan, torch.inf, 1e30, 3e38):
        for where in (slice(None), -1):
            stack = updates(size, 90_000)
            stack[0, where] = value
            assert_reduces_like_one_process(stack)


def check_options(rank, size):
    stack = updates(size, 50)
    assert_reduces_like_one_process(stack, weights=range(1, size + 1), graph=nx.cycle_graph)
    assert_reduces_like_one_process(stack, origin=stack.mean(0), pre=[AdaptiveClipping(1), NearestNeighborMixing(1)])
    tensor = stack[rank].clone()
    all_reduce_median(tensor, pre=[Bucketing(2, torch.Generator().manual_seed(rank))])
    torch.testing.assert_close(tensor, aggregate(stack, pre=[Bucketing(2)]).value)


def check_a_strided_parameter(rank, size):
    stack = updates(size, 6, 4)
    tensor = nn.Parameter(stack[rank].clone().T)
    all_reduce_median(tensor)
    torch.testing.assert_close(tensor.detach(), aggregate(stack).value.T)


def check_a_subgroup(rank, size):
    group = dist.new_group(list(range(1, size)))
    if rank:
        assert_reduces_like_one_process(updates(size - 1, 11), group)


def check_every_rank_raises(rank, size):
    tensor = torch.full((9,), torch.nan)
    for call, message in [
        (lambda: all_reduce_median(tensor), "were rejected"),
        (lambda: all_reduce_median(torch.ones(3 + (rank == 1))), "same on every rank"),
        (lambda: all_reduce_median(torch.ones(3, dtype=torch.int64 if rank else torch.float32)), "floating"),
        (lambda: all_reduce_median(torch.ones(3), tol=-1 if rank == 2 else None), "tol must"),
        (lambda: all_reduce_median(torch.ones(3), pre=[AdaptiveClipping(size)]), "f must"),
        (lambda: all_reduce_median(torch.ones(3), graph=nx.empty_graph), "connected"),
        (lambda: aggregate_shards(torch.ones(3 + (rank == 1), 2)), "number of clients"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert tensor.isnan().all()


def check_shards(rank, size):
    for clients in (9, 300):
        models = [{"w": row[:400], "running_var": row[400:].abs()} for row in updates(clients, 420)]
        models[4]["running_var"][-1] = torch.nan
        shards = [{key: value.tensor_split(size)[rank] for key, value in model.items()} for model in models]
        if rank == 1:
            shards[2] = {}
        result, expected = aggregate_shards(shards), aggregate([*models[:2], {}, *models[3:]])
        assert list(result.rejected) == [2, 4]
        for key, value in expected.value.items():
            torch.testing.assert_close(result.value[key], value.tensor_split(size)[rank])


def hooked_model():
    torch.manual_seed(0)
    model = DistributedDataParallel(nn.Linear(5, 1, bias=False))
    model.register_comm_hook(None, median_hook)
    return model


def check_the_hook(rank, size):
    inputs, model = updates(size, 5), hooked_model()
    inputs[1] = 1e30
    model(inputs[rank]).backward()
    torch.testing.assert_close(model.module.weight.grad[0], aggregate(inputs).value)


def check_the_scaler_sees_a_shared_overflow(rank, size):
    for overflowing, skipped in [(size, True), (size - 1, True), (1, False)]:
        model, scaler = hooked_model(), torch.amp.GradScaler("cpu", init_scale=1024.0)
        before, optimizer = model.module.weight.clone(), torch.optim.SGD(model.parameters(), lr=0.1)
        scaler.scale(model(torch.full((5,), 1e37 if rank < overflowing else 1.0))).backward()
        scaler.step(optimizer)
        scaler.update()
        assert torch.equal(model.module.weight, before) == skipped
        assert scaler.get_scale() == (512 if skipped else 1024)


CHECKS = [function for name, function in list(globals().items()) if name.startswith("check_")]


def run_rank(rank, size, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=size)
    for check in CHECKS:
        check(rank, size)
        with Path(folder, f"{rank}.txt").open("a") as passed:
            print(check.__name__, file=passed)
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.spawn(run_rank, (int(sys.argv[1]), sys.argv[2]), int(sys.argv[1]))
