"""Checks that run on real gloo processes, and compare the collectives with `aggregate` in one process.

Run as `python rank_checks.py RANKS FOLDER`. Every rank calls each function whose name starts with `check_`, in order,
and adds that name to FOLDER/RANK.txt once it has passed. They share one process group, since starting one is slow.
"""

import sys
import threading
import warnings
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import networkx as nx
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Shard
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from robustagg import AdaptiveClipping, Bucketing, NearestNeighborMixing, Reputation, aggregate
from robustagg.distributed import aggregate_shards, all_reduce_median, median_hook


def random_updates(*shape):
    """Return random values that are the same on every rank, so that each knows what the others hold."""
    return 5 + torch.randn(shape, generator=torch.Generator().manual_seed(0))


def assert_reduces_like_one_process(stack, group=None, **options):
    """Reduce one row of `stack` from each rank. All must get the same bits, and what `aggregate` gives."""
    tensor = stack[dist.get_rank(group)].clone()
    result = all_reduce_median(tensor, group, **options)
    expected = aggregate(stack, **options)
    assert_close(tensor, expected.value)
    assert_close(result.influence, expected.influence, atol=1e-5, rtol=0)
    assert result.rejected == expected.rejected
    copies = [torch.empty_like(tensor) for _ in stack]
    dist.all_gather(copies, tensor, group)
    assert all(torch.equal(copy, tensor) for copy in copies)


def out_of_memory_on(failing_rank, target):
    """Return a context in which the function with this dotted name raises MemoryError on one rank."""
    if dist.get_rank() != failing_rank:
        return nullcontext()
    return mock.patch(target, side_effect=MemoryError("out of memory"))


def with_hook(module, state=None, **ddp_options):
    model = DistributedDataParallel(module, **ddp_options)
    model.register_comm_hook(state, median_hook)
    return model


def hooked_linear_model():
    """Return a model whose gradient equals its input."""
    torch.manual_seed(0)
    return with_hook(nn.Linear(5, 1, bias=False))


# all_reduce_median


def check_shapes_and_dtypes(rank, size):
    for shape in [(100_003,), (7, 3), (2,), (0,)]:
        for dtype in (torch.float32, torch.float64, torch.bfloat16):
            assert_reduces_like_one_process(random_updates(size, *shape).to(dtype))


def check_faulty_ranks(rank, size):
    for value in (torch.nan, torch.inf, 1e30, 3e38):
        for columns in (slice(None), -1):
            stack = random_updates(size, 90_000)
            stack[0, columns] = value
            assert_reduces_like_one_process(stack)


def check_options(rank, size):
    stack = random_updates(size, 50)
    assert_reduces_like_one_process(stack, weights=range(1, size + 1), graph=nx.cycle_graph)
    assert_reduces_like_one_process(stack, origin=stack.mean(0), pre=[AdaptiveClipping(1), NearestNeighborMixing(1)])


def check_only_the_leaders_random_draws_count(rank, size):
    stack = random_updates(size, 50)
    tensor = stack[rank].clone()
    all_reduce_median(tensor, pre=[Bucketing(2, torch.Generator().manual_seed(rank))])
    assert_close(tensor, aggregate(stack, pre=[Bucketing(2)]).value)


def check_a_strided_parameter(rank, size):
    stack = random_updates(size, 6, 4)
    tensor = nn.Parameter(stack[rank].clone().T)
    all_reduce_median(tensor)
    assert_close(tensor.detach(), aggregate(stack).value.T)


def check_a_subgroup(rank, size):
    group = dist.new_group(list(range(1, size)))
    if rank != 0:
        assert_reduces_like_one_process(random_updates(size - 1, 11), group)


def check_reputation(rank, size):
    reputation = Reputation()
    expected_reputation = Reputation()
    origin = torch.zeros(6, 50)
    for stack in random_updates(4, size, 6, 50):
        stack[1] *= 50
        tensor = stack[rank].clone()
        expected = aggregate(stack, origin=origin, reputation=expected_reputation)
        result = all_reduce_median(tensor, origin=origin, reputation=reputation)
        assert_close(tensor, expected.value)
        assert_close(result.trust, expected.trust)
        assert list(result.suspects) == [1]
        origin = tensor
    for name in ("ids", "records", "lengths"):
        assert_close(reputation.state_dict()[name], expected_reputation.state_dict()[name], rtol=1e-4, atol=1e-5)


# Errors


def check_every_rank_raises(rank, size):
    not_finite = torch.full((9,), torch.nan)
    ones = torch.ones(3)
    length = 4 if rank == 1 else 3
    dtype = torch.float32 if rank == 0 else torch.int64
    tol = -1 if rank == 2 else None
    maybe_expanded = torch.ones(1).expand(3) if rank == 1 else ones
    mistakes = [
        (lambda: all_reduce_median(not_finite), "were rejected"),
        (lambda: all_reduce_median(torch.ones(length)), "same on every rank"),
        (lambda: all_reduce_median(ones.to(dtype)), "floating"),
        (lambda: all_reduce_median(ones, tol=tol), "tol must"),
        (lambda: all_reduce_median(ones, pre=[AdaptiveClipping(size)]), "f must"),
        (lambda: all_reduce_median(ones, pre=[AdaptiveClipping(rank % 2)]), "same on every rank"),
        (lambda: all_reduce_median(maybe_expanded), "expanded"),
        (lambda: all_reduce_median(ones, graph=nx.empty_graph), "connected"),
        (lambda: aggregate_shards(torch.ones(length, 2)), "number of clients"),
    ]
    for call, message in mistakes:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert not_finite.isnan().all()


def check_a_rank_that_fails_on_the_fast_path(rank, size):
    """By then the others have finished, and have overwritten parts of every tensor."""
    fast_path = "robustagg.distributed.fast_path.run_passes"
    stack = random_updates(size, 90)
    with out_of_memory_on(2, fast_path):
        assert_reduces_like_one_process(stack)

    # If the second try fails too, the tensors are restored.
    tensor = stack[rank].clone()
    leader_path = "robustagg.pipeline.run_passes"
    with out_of_memory_on(0, fast_path), out_of_memory_on(0, leader_path), pytest.raises(MemoryError):
        all_reduce_median(tensor)
    assert torch.equal(tensor, stack[rank])


def check_a_rank_that_fails_in_a_pass_under_the_leader(rank, size):
    original = random_updates(size, 40)[rank]
    for failing_rank in (0, 2):
        for method in ("products", "sample", "combine"):
            tensor = original.clone()
            failure = out_of_memory_on(failing_rank, f"robustagg.passes.Passes.{method}")
            with failure, pytest.raises(MemoryError, match="out of memory"):
                all_reduce_median(tensor, reputation=Reputation())
            assert torch.equal(tensor, original)


# aggregate_shards


def check_shards(rank, size):
    def own_shard(model):
        return {key: value.tensor_split(size)[rank] for key, value in model.items()}

    for client_count in (9, 300):
        models = [{"w": row[:400], "running_var": row[400:].abs()} for row in random_updates(client_count, 420)]
        models[4]["running_var"][-1] = torch.nan
        shards = [own_shard(model) for model in models]
        if rank == 1:
            shards[2] = {}
        result = aggregate_shards(shards)

        models[2] = {}
        expected = aggregate(models)
        assert list(result.rejected) == [2, 4]
        assert_close(result.value, own_shard(expected.value))


def check_groups_that_only_some_ranks_hold(rank, size):
    def pipeline_stage(key):
        return int(key.removeprefix("layer")) // 3

    models = []
    for row in random_updates(7, 80):
        layers = row.tensor_split(size)
        models.append({f"layer{number}": layer for number, layer in enumerate(layers)})
    own_key = f"layer{rank}"
    shards = [{own_key: model[own_key]} for model in models]

    result = aggregate_shards(shards, groups=pipeline_stage)
    expected = aggregate(models, groups=pipeline_stage)
    assert_close(result.value[own_key], expected.value[own_key])
    assert_close(result.influence, expected.influence)


def check_fsdp_state_dicts(rank, size):
    def build_model(seed):
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(5, 7), nn.BatchNorm1d(7), nn.Linear(7, 1))
        model.register_buffer("table", 3 * torch.randn(20))
        return model

    def full_tensor(tensor):
        return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor

    expected = aggregate([build_model(seed) for seed in range(5)])
    meshes = [
        init_device_mesh("cpu", (size,), mesh_dim_names=("shard",)),
        init_device_mesh("cpu", (2, size // 2), mesh_dim_names=("replicate", "shard")),
    ]
    for mesh in meshes:
        models = [fully_shard(build_model(seed), mesh=mesh) for seed in range(5)]
        result = aggregate_shards([model.state_dict() for model in models], origin=models[0])
        assert_close(result.distances, expected.distances, rtol=1e-5, atol=0)
        models[0].load_state_dict(result.value)
        loaded = {key: full_tensor(tensor) for key, tensor in models[0].state_dict().items()}
        assert_close(loaded, dict(expected.value))


def check_entries_that_dwarf_the_rest(rank, size):
    """With equal noise in every value, the ratio of two spreads is the root of the ratio of their sizes."""
    mesh = init_device_mesh("cpu", (size,))

    def by_hand(key, value):
        return value.tensor_split(size)[rank]

    def alone_on_a_rank(key, value):
        if key == "sigma":
            return value if rank == 0 else None
        return None if rank == 0 else value.tensor_split(size - 1)[rank - 1]

    def as_fsdp_does(key, value):
        if key == "sigma":
            return value  # A buffer, which every rank holds whole.
        return DTensor.from_local(by_hand(key, value), mesh, [Shard(0)])

    def shards(split, lead):
        models = []
        for row in random_updates(7, 4064) - 5:
            model = {"a": row[:2000].view(40, 50), "b": row[2000:4000].view(40, 50)}
            model["sigma"] = row[4000:] * lead * (4000 / 64) ** 0.5
            parts = {key: split(key, value) for key, value in model.items()}
            models.append({key: part for key, part in parts.items() if part is not None})
        return models

    for split in (by_hand, alone_on_a_rank, as_fsdp_does):
        with pytest.warns(RuntimeWarning, match="look like statistics.*: 'sigma'. .*coordinatewise"):
            aggregate_shards(shards(split, lead=4))
        held_here = shards(split, lead=4)[0].keys() & {"sigma"}
        with warnings.catch_warnings(action="error"):
            aggregate_shards(shards(split, lead=4), coordinatewise=held_here)
            aggregate_shards(shards(split, lead=1.3))


def check_a_small_statistic_that_is_alone_on_its_rank_hides_no_reverser(rank, size):
    generator = torch.Generator().manual_seed(0)
    weights = torch.zeros(size - 1, 20, 20)
    mean = torch.zeros(10)
    reputation = Reputation()
    for number in range(8):
        weight_steps = 0.04 * (1 - weights) + 0.01 * torch.randn(8, *weights.shape, generator=generator)
        weight_steps[0] *= -1
        mean_step = 0.8 * (0.1 * (-1) ** number - mean)
        shards = [{"w": steps[rank - 1]} for steps in weight_steps]
        if rank == 0:
            shards = [{"mu": mean_step}] * 8
        result = aggregate_shards(shards, reputation=reputation)
        weights += torch.einsum("i,i...", result.influence.float(), weight_steps)
        mean += mean_step
    assert list(result.suspects) == [0]


def check_a_bias_that_is_not_on_the_rank_of_its_matrix(rank, size):
    """It is known by its place in the whole model. So it is not taken for a statistic, and the tests read it."""
    generator = torch.Generator().manual_seed(0)
    shapes = {"w1": (30, 20), "b1": (30,), "w2": (5, 30), "b2": (5,)}
    own_keys = [key for position, key in enumerate(shapes) if position * size // len(shapes) == rank]
    sharded = Reputation()
    whole = Reputation()
    for _ in range(4):
        steps = []
        for _ in range(7):
            step = {key: torch.randn(shape, generator=generator, dtype=torch.float64) for key, shape in shapes.items()}
            steps.append(step | {"b1": 20 * step["b1"]})
        with warnings.catch_warnings(action="error"):
            result = aggregate_shards([{key: step[key] for key in own_keys} for step in steps], reputation=sharded)
        assert_close(result.trust, aggregate(steps, reputation=whole).trust, atol=1e-4, rtol=0)


def check_an_attention_mask_that_is_alone_on_its_rank(rank, size):
    mask = torch.tensor([0, -torch.inf])
    shards = [{"w": row} for row in random_updates(5, 6)]
    if rank == 0:
        shards = [{"mask": mask}] * 5
    result = aggregate_shards(shards)
    assert not result.rejected
    if rank == 0:
        assert torch.equal(result.value["mask"], mask)


def check_a_reference_a_ban_and_an_audit(rank, size):
    def own_shard(tensor):
        return tensor.chunk(size, dim=-1)[rank]

    folder = Path(sys.argv[2], "audit")
    reference = torch.arange(40.0)
    reputations = {name: Reputation() for name in ("one process", "all_reduce", "shards")}
    for reputation in reputations.values():
        reputation.ban(1)
    for round_number in range(1, 5):
        stack = random_updates(size, 40) / round_number
        tensor = stack[rank].clone()
        expected = aggregate(stack, reference=reference, reputation=reputations["one process"])
        reduced = all_reduce_median(tensor, reference=reference, reputation=reputations["all_reduce"], audit=folder)
        sharded = aggregate_shards(own_shard(stack), reference=own_shard(reference), reputation=reputations["shards"])
        assert_close(reduced.value, expected.value)
        assert_close(sharded.value, own_shard(expected.value))
    dist.barrier()
    assert len((folder / "rounds.jsonl").read_text().splitlines()) == 4

    # A fault in one rank's part of the reference is reported on every rank.
    reference_shard = torch.full([10], torch.nan if rank == 2 else 1)
    with pytest.warns(RuntimeWarning, match="without its reference"):
        aggregate_shards(own_shard(stack), reference=reference_shard, reputation=reputations["shards"])


# median_hook


def check_the_hook(rank, size):
    model = hooked_linear_model()
    inputs = random_updates(size, 5)
    inputs[1] = 1e30
    model(inputs[rank]).backward()
    assert_close(model.module.weight.grad[0], aggregate(inputs).value)


def check_the_scaler_sees_a_shared_overflow(rank, size):
    for overflowing_ranks, is_skipped in [(size, True), (size - 1, True), (1, False)]:
        model = hooked_linear_model()
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        scaler = torch.amp.GradScaler("cpu", init_scale=1024.0)
        weight_before = model.module.weight.clone()
        inputs = torch.full((5,), 1e37 if rank < overflowing_ranks else 1.0)
        scaler.scale(model(inputs)).backward()
        scaler.step(optimizer)
        scaler.update()
        assert torch.equal(model.module.weight, weight_before) == is_skipped
        assert scaler.get_scale() == (512 if is_skipped else 1024)


def check_joined_ranks_abstain(rank, size):
    model = hooked_linear_model()
    inputs = random_updates(size, 5)
    expected_gradients = [aggregate(inputs).value]
    if rank >= size - 2:
        # The last two ranks take two more steps. The median of two points is their mean.
        expected_gradients += [inputs[-2:].mean(0)] * 2
    gradients = []
    with model.join():
        for _ in expected_gradients:
            model.zero_grad()
            model(inputs[rank]).backward()
            gradients.append(model.module.weight.grad[0].clone())
    assert_close(gradients, expected_gradients)


def check_an_unused_head(rank, size):
    """All ranks use the first head, two ranks use the second, and none uses the third."""
    used_heads = 2 if rank < 2 else 1

    class Heads(nn.ModuleList):
        def forward(self, inputs):
            return sum(head(inputs) for head in self[:used_heads])

    heads = Heads(nn.Linear(5, 1, bias=False) for _ in range(3))
    model = with_hook(heads, find_unused_parameters=True)
    inputs = random_updates(size, 5)
    for _ in range(2):
        model.zero_grad()
        model(inputs[rank]).backward()
        assert_close(heads[0].weight.grad[0], aggregate(inputs).value)
        assert_close(heads[1].weight.grad[0], inputs[:2].mean(0))
    assert heads[2].weight.grad is None


def check_zeros_that_were_computed_are_votes(rank, size):
    for corruption in (1e6, torch.nan):
        layers = nn.Sequential(nn.Linear(5, 3, bias=False), nn.Linear(3, 1, bias=False))
        nn.init.zeros_(layers[1].weight)  # So the first layer's true gradient is zero.
        offset = corruption if rank == 2 else 0
        layers[0].weight.register_hook(lambda gradient, offset=offset: gradient + offset)
        model = with_hook(layers, {"groups": "entries"})
        model(random_updates(size, 5)[rank]).backward()
        assert not layers[0].weight.grad.any()


def check_sparse_gradients(rank, size):
    model = with_hook(nn.Embedding(9, 3, sparse=True))
    scales = random_updates(size, 3)
    embeddings = model(torch.tensor([rank, 7]))
    (embeddings * scales[rank]).sum().backward()

    dense_gradients = torch.zeros(size, 9, 3)
    for each_rank in range(size):
        dense_gradients[each_rank, [each_rank, 7]] = scales[each_rank]
    assert model.module.weight.grad.is_sparse
    assert_close(model.module.weight.grad.to_dense(), aggregate(dense_gradients).value)


def check_the_python_reducer(rank, size):
    inputs = random_updates(size, 5)
    with torch._dynamo.config.patch(optimize_ddp="python_reducer"):
        model = hooked_linear_model()
        model(inputs[rank]).backward()
    assert model._use_python_reducer
    assert_close(model.module.weight.grad[0], aggregate(inputs).value)


def check_the_hook_makes_four_exchanges_and_does_not_block(rank, size):
    gradients = random_updates(size, 300)
    expected = aggregate([list(row.split(100)) for row in gradients], groups="entries").value
    buffer = gradients[rank].clone()
    bucket = SimpleNamespace(buffer=lambda: buffer, gradients=lambda: buffer.split(100))
    may_exchange = threading.Event()
    real_exchange = dist.batch_isend_irecv

    def delayed_exchange(transfers):
        may_exchange.wait()
        return real_exchange(transfers)

    with (
        mock.patch.object(dist, "batch_isend_irecv", side_effect=delayed_exchange) as exchange,
        mock.patch("pickle.dumps", side_effect=AssertionError),  # The fast path sends only tensors.
    ):
        future = median_hook({"groups": "entries"}, bucket)
        assert not future.done()
        may_exchange.set()
        assert_close(future.wait(), torch.cat(expected))
    assert exchange.call_count == 4


def check_a_hooks_error_reaches_every_rank(rank, size):
    tol = -1 if rank == 1 else None
    model = with_hook(nn.Linear(5, 1), {"tol": tol})
    with pytest.raises(ValueError, match="tol must"):
        model(torch.ones(5)).backward()


def check_options_that_do_not_apply(rank, size):
    for option in ({"groups": "entries"}, {"coordinatewise": [0]}):
        with pytest.warns(RuntimeWarning, match="ignores groups and coordinatewise"):
            all_reduce_median(torch.ones(9), **option)

    model = with_hook(nn.Linear(5, 1), {"reference": torch.ones(6)})
    with pytest.raises(ValueError, match="no reference"):
        model(torch.ones(5)).backward()
    model = with_hook(nn.Linear(5, 1), {"tolerance": 1})
    with pytest.raises(TypeError, match="the hook's options are") as caught:
        model(torch.ones(5)).backward()
    assert "reference" not in str(caught.value)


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
    rank_count = int(sys.argv[1])
    # Forked ranks share the imports, which take longer than the checks.
    torch.multiprocessing.start_processes(run_rank, (rank_count, sys.argv[2]), rank_count, start_method="fork")
