"""An ordinary PyTorch loop that takes the median of its micro-batches' gradients. Two of the eight are corrupted."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import robustagg

Gradients = list[Tensor | None]


def train(combine: Callable[[list[Gradients]], Gradients]) -> float:
    torch.manual_seed(0)
    truth, model = torch.randn(20, 1), nn.Linear(20, 1)
    parameters = list(model.parameters())
    optimizer = torch.optim.SGD(parameters, lr=0.05)
    for _ in range(100):
        inputs = torch.randn(8, 32, 20)
        targets = inputs @ truth
        targets[:2] *= -100

        losses = (nn.functional.mse_loss(model(x), y) for x, y in zip(inputs, targets, strict=True))
        gradients: list[Gradients] = [list(torch.autograd.grad(loss, parameters, allow_unused=True)) for loss in losses]
        for parameter, gradient in zip(parameters, combine(gradients), strict=True):
            parameter.grad = gradient
        optimizer.step()
    return float((model.weight.detach().T - truth).norm())


def mean(gradients: list[Gradients]) -> Gradients:
    return [torch.stack(each).mean(0) for each in zip(*gradients, strict=True)]


if __name__ == "__main__":
    print(f"error of the weights with the mean: {train(mean):.4f}")
    print(f"error of the weights with the geometric median: {train(robustagg.geometric_median):.4f}")
