"""Local steps with a robust outer step, as in DiLoCo. One rank is corrupted, and is named.

torchrun --nproc-per-node 5 --master-addr 127.0.0.1 examples/local_steps.py
"""

import os
import sys

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from robustagg import Reputation
from robustagg.distributed import all_reduce_median

CORRUPTED_RANK = 3
OUTER_STEPS = 15
LOCAL_STEPS = 20


def take_local_steps(model: nn.Module, teacher: nn.Module, optimizer: torch.optim.Optimizer) -> float:
    """Train the model to imitate the teacher on this rank's own data, and return the last loss."""
    for _ in range(LOCAL_STEPS):
        inputs = torch.randn(64, 20)
        loss = nn.functional.mse_loss(model(inputs), teacher(inputs))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return loss.item()


def train() -> None:
    """Fit a random linear function. Rank 0 prints the last loss and the suspects."""
    torch.manual_seed(0)
    teacher = nn.Linear(20, 1).requires_grad_(False)
    model = nn.Sequential(nn.Linear(20, 32), nn.ReLU(), nn.Linear(32, 1))
    shared = parameters_to_vector(model.parameters()).detach()  # The model that all ranks agree on.
    inner_optimizer = torch.optim.AdamW(model.parameters(), lr=0.003)
    outer_optimizer = torch.optim.SGD([shared], lr=0.7, momentum=0.5, nesterov=True)
    reputation = Reputation()

    torch.manual_seed(1 + dist.get_rank())  # Each rank has its own data.
    for _ in range(OUTER_STEPS):
        loss = take_local_steps(model, teacher, inner_optimizer)
        # The way back to the shared model serves the outer optimiser as its gradient.
        shared.grad = shared - parameters_to_vector(model.parameters()).detach()
        if dist.get_rank() == CORRUPTED_RANK:
            shared.grad *= -30
        report = all_reduce_median(shared.grad, reputation=reputation)
        outer_optimizer.step()
        vector_to_parameters(shared.clone(), model.parameters())

    if dist.get_rank() == 0:
        print(f"final loss: {loss:.4f}")
        for rank, reason in report.suspects.items():
            print(f"rank {rank} {reason}")


if __name__ == "__main__":
    # On one machine, keep gloo off the network.
    if os.environ["WORLD_SIZE"] == os.environ["LOCAL_WORLD_SIZE"]:
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group("gloo")
    train()
    dist.destroy_process_group()
