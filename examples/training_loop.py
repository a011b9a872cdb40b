"""An ordinary PyTorch loop that takes the median of its micro-batches' gradients. Two of the eight are corrupted."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import robustagg

Gradients = list[Tensor | None]
"""One micro-batch's gradient for each parameter. It is None for a parameter that the loss does not use."""


def train(combine: Callable[[list[Gradients]], Gradients]) -> float:
    """Fit a linear model with `combine` as the way to merge gradients. Return the error of its weights."""
    torch.manual_seed(0)
    true_weights = torch.randn(20, 1)
    model = nn.Linear(20, 1)
    parameters = list(model.parameters())
    optimizer = torch.optim.SGD(parameters, lr=0.05)
    for _ in range(100):
        inputs = torch.randn(8, 32, 20)  # Eight micro-batches of 32 examples.
        targets = inputs @ true_weights
        targets[:2] *= -100

        gradients: list[Gradients] = []
        for batch_inputs, batch_targets in zip(inputs, targets, strict=True):
            loss = nn.functional.mse_loss(model(batch_inputs), batch_targets)
            gradients.append(list(torch.autograd.grad(loss, parameters, allow_unused=True)))

        for parameter, gradient in zip(parameters, combine(gradients), strict=True):
            parameter.grad = gradient
        optimizer.step()
    return float((model.weight.detach().T - true_weights).norm())


def mean(gradients: list[Gradients]) -> Gradients:
    """Average each parameter's gradients over the micro-batches, as a plain loop would."""
    by_parameter = zip(*gradients, strict=True)
    return [torch.stack(parameter_gradients).mean(0) for parameter_gradients in by_parameter]


if __name__ == "__main__":
    print(f"error of the weights with the mean: {train(mean):.4f}")
    print(f"error of the weights with the geometric median: {train(robustagg.geometric_median):.4f}")
