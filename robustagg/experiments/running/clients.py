"""All clients' training in one batched pass, on a model whose parameters are one flat vector."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from robustagg.experiments.attacks.base import Attack
from robustagg.experiments.data import Dataset
from robustagg.experiments.grid.definition import Training
from robustagg.solver.cloud import coordinate_median

State = dict[str, Tensor]
_EVALUATION_BATCH = 2000


class FlatModel:
    def __init__(self, module: nn.Module) -> None:
        self.module = module
        trained = {name: value.detach() for name, value in module.named_parameters() if value.requires_grad}
        self.shapes = {name: value.shape for name, value in trained.items()}
        self.parameters = torch.cat([value.flatten() for value in trained.values()])
        self.buffers = dict(module.named_buffers())

    def copies(self, count: int) -> tuple[State, State]:
        """The parameters and the buffers by name, each with a leading client axis."""
        parameters = {name: torch.stack([value] * count) for name, value in self._by_name().items()}
        for name, value in parameters.items():
            if value.ndim == 3:
                # A batched linear layer's gradient comes transposed, and steps are faster in the same layout.
                parameters[name] = value.mT.contiguous().mT
        return parameters, {name: torch.stack([value] * count) for name, value in self.buffers.items()}

    def gradients(self, parameters: State, buffers: State, inputs: Tensor, labels: Tensor) -> Sequence[Tensor]:
        """Each client's gradient, on its own batch. `buffers` are updated in place."""
        leaves = {name: value.detach().requires_grad_() for name, value in parameters.items()}
        self.module.train()
        with torch.enable_grad():
            forward = vmap(lambda state, batch: functional_call(self.module, state, batch), randomness="different")
            logits = forward(leaves | buffers, inputs)
            loss = nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten()) * len(inputs)
            return torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)

    def accuracy(self, inputs: Tensor, labels: Tensor | int) -> float:
        self.module.eval()
        state = self._by_name() | self.buffers
        with torch.no_grad():
            logits = torch.cat([functional_call(self.module, state, part) for part in inputs.split(_EVALUATION_BATCH)])
        return float(((logits.argmax(1) == labels) & logits.isfinite().all(1)).double().mean())

    def _by_name(self) -> State:
        parts = self.parameters.split([shape.numel() for shape in self.shapes.values()])
        return {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}


def as_rows(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], dim=1)


class Clients:
    """The honest clients with their shares of the data, followed by any poisoners, who draw from all of it."""

    def __init__(
        self,
        data: Dataset,
        shares: Sequence[np.ndarray],
        attack: Attack | None,
        poisoners: int,
        training: Training,
        generator: np.random.Generator,
    ) -> None:
        self.data, self.attack, self.training, self.classes = data, attack, training, data.classes
        self.honest = len(shares)
        self.shares = [*shares, *[np.arange(len(data.train_labels))] * poisoners]
        # A stream each, so that the honest batches do not depend on the attack.
        self.generators = generator.spawn(len(self.shares))
        self.momenta: Tensor | None = None

    def updates(self, model: FlatModel, rate: float) -> Tensor:
        """One round's updates. The model's buffers become the clients' coordinate-wise median, under every rule."""
        count = len(self.shares)
        parameters, buffers = model.copies(count)
        if self.training.method == "momentum":
            gradients = as_rows(model.gradients(parameters, buffers, *self._batches()))
            previous = torch.zeros_like(gradients) if self.momenta is None else self.momenta
            updates = self.momenta = previous.lerp_(gradients, 1 - self.training.momentum)
        else:
            for _ in range(self.training.local_steps):
                steps = model.gradients(parameters, buffers, *self._batches())
                for parameter, gradient in zip(parameters.values(), steps, strict=True):
                    parameter.sub_(gradient, alpha=rate)
            updates = as_rows(parameters.values()).sub_(model.parameters)
        weights = torch.ones(count, dtype=torch.float64)
        for name, values in buffers.items():
            model.buffers[name] = coordinate_median(values.reshape(count, -1), weights).view(values.shape[1:])
        return updates

    def _batches(self) -> tuple[Tensor, Tensor]:
        size = self.training.batch_size
        drawn = [
            share[g.integers(len(share), size=size)] for share, g in zip(self.shares, self.generators, strict=True)
        ]
        indices = torch.from_numpy(np.stack(drawn))
        inputs = self.data.train_inputs.index_select(0, indices.flatten()).unflatten(0, indices.shape)
        labels = self.data.train_labels[indices]
        for client in range(self.honest, len(self.shares)):
            assert self.attack is not None
            inputs[client], labels[client] = self.attack.poison(inputs[client], labels[client], self.classes)
        return inputs, labels
