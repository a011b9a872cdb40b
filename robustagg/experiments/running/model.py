"""A model whose parameters are one flat vector, with many clients' gradients from one batched pass."""

import warnings
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

State = dict[str, Tensor]
_EVALUATION_BATCH = 2000


class FlatModel:
    def __init__(self, module: nn.Module, is_mlp: bool = False) -> None:
        self._is_mlp = is_mlp
        self.module = module.train()
        trained = {name: value.detach() for name, value in module.named_parameters() if value.requires_grad}
        self.shapes = {name: value.shape for name, value in trained.items()}
        self.parameters = torch.cat([value.flatten() for value in trained.values()])
        self.buffers = dict(module.named_buffers())
        self._batched: bool | None = None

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
        if not self.module.training:
            self.module.train()
        with torch.enable_grad():
            if self._batched is None:
                self._batched = self._can_batch(
                    leaves | {name: value.clone() for name, value in buffers.items()}, inputs
                )
            logits = self._forward(leaves | buffers, inputs, self._batched)
            loss = nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten()) * len(inputs)
            return torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)

    def predict(self, inputs: Tensor) -> Tensor:
        """The class of each input, or −1 where the scores are not finite."""
        self.module.eval()
        state = self._by_name() | self.buffers
        with torch.no_grad():
            logits = torch.cat([functional_call(self.module, state, part) for part in inputs.split(_EVALUATION_BATCH)])
        return logits.argmax(1).where(logits.isfinite().all(1), -1)

    def _forward(self, states: State, inputs: Tensor, batched: bool) -> Tensor:
        def one(state: State, batch: Tensor) -> Tensor:
            return functional_call(self.module, state, batch)

        if self._is_mlp:
            return _mlp_forward(states, inputs)
        if batched:
            return vmap(one, randomness="different")(states, inputs)
        own = {name: value.unbind() if value.requires_grad else value for name, value in states.items()}
        return torch.stack(
            [one({name: each[i] for name, each in own.items()}, batch) for i, batch in enumerate(inputs)]
        )

    def _can_batch(self, states: State, inputs: Tensor) -> bool:
        """vmap cannot take recurrent layers, or a model that branches on its data. Some it takes with a warning."""
        try:
            with torch.random.fork_rng([]), warnings.catch_warnings():
                warnings.filterwarnings("error", ".*batching rule")
                leaves = [value for value in states.values() if value.requires_grad]
                torch.autograd.grad(self._forward(states, inputs, batched=True).sum(), leaves, allow_unused=True)
        except (RuntimeError, UserWarning):
            return False
        return True

    def _by_name(self) -> State:
        parts = self.parameters.split([shape.numel() for shape in self.shapes.values()])
        return {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}


def _mlp_forward(states: State, inputs: Tensor) -> Tensor:
    """The built-in MLP, written out: on a model this small, vmap's bookkeeping takes as long as the arithmetic."""
    hidden = torch.bmm(inputs.flatten(2), states["1.weight"].mT) + states["1.bias"][:, None]
    return torch.bmm(hidden.relu(), states["3.weight"].mT) + states["3.bias"][:, None]


def as_rows(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], dim=1)
