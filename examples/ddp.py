"""DistributedDataParallel with one corrupted rank, without and with the hook.

torchrun --nproc-per-node 5 --master-addr 127.0.0.1 examples/ddp.py
"""

import os
import sys

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from robustagg.distributed import median_hook

CORRUPTED_RANK = 3


def train(robust: bool) -> float:
    """Fit a random linear function, and return this rank's last loss. If `robust`, the gradients' median is taken."""
    torch.manual_seed(0)
    teacher = nn.Linear(20, 1).requires_grad_(False)
    model = DistributedDataParallel(nn.Sequential(nn.Linear(20, 32), nn.ReLU(), nn.Linear(32, 1)))
    if robust:
        model.register_comm_hook(None, median_hook)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)

    torch.manual_seed(1 + dist.get_rank())  # Each rank has its own data.
    for _ in range(80):
        inputs = torch.randn(64, 20)
        loss = nn.functional.mse_loss(model(inputs), teacher(inputs))
        optimizer.zero_grad()
        if dist.get_rank() == CORRUPTED_RANK:
            (-100 * loss).backward()
        else:
            loss.backward()
        optimizer.step()
    return loss.item()


if __name__ == "__main__":
    # On one machine, keep gloo off the network.
    if os.environ["WORLD_SIZE"] == os.environ["LOCAL_WORLD_SIZE"]:
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group("gloo")
    plain_loss = train(robust=False)
    robust_loss = train(robust=True)
    if dist.get_rank() == 0:
        print(f"final loss with plain DDP: {plain_loss:.4f}")
        print(f"final loss with median_hook: {robust_loss:.4f}")
    dist.destroy_process_group()
