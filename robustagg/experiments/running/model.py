"""A model whose parameters are one flat vector, and which computes many clients' gradients in one batched pass."""

import warnings
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

State = dict[str, Tensor]
"""Parameters or buffers by name, as in a `state_dict`."""

_EVALUATION_BATCH_SIZE = 2000
_NO_CLASS = -1


class FlatModel:
    """The global model of a run.

    The module supplies only the architecture and the frozen parameters. It is called through `functional_call`, with
    the parameters and buffers kept here or with the clients' copies of them.

    Args:
        module: The model, with its initial parameters.
        is_mlp: Whether the module is the built-in MLP, for which there is a faster forward pass.

    Attributes:
        parameters: The trainable parameters as one vector, of shape (d,).
        shapes: The shape of each trainable parameter by name, in the vector's order.
        buffers: The buffers by name, such as BatchNorm's statistics.
    """

    def __init__(self, module: nn.Module, is_mlp: bool = False) -> None:
        self.module = module.train()
        trainable = {name: value.detach() for name, value in module.named_parameters() if value.requires_grad}
        self.shapes = {name: value.shape for name, value in trainable.items()}
        self.parameters = torch.cat([value.flatten() for value in trainable.values()])
        self.buffers = dict(module.named_buffers())
        self._is_mlp = is_mlp
        self._use_vmap: bool | None = None  # Decided on the first batch.

    def replicate(self, clients: int) -> tuple[State, State]:
        """Return copies of the parameters and of the buffers, each with a leading axis of length `clients`."""
        parameters = _stack_copies(self._named_parameters(), clients)
        for name, value in parameters.items():
            if value.ndim == 3:
                # A batched linear layer's gradient comes transposed, and steps are faster in the same memory layout.
                parameters[name] = value.mT.contiguous().mT
        buffers = _stack_copies(self.buffers, clients)
        return parameters, buffers

    def gradients(self, parameters: State, buffers: State, inputs: Tensor, labels: Tensor) -> Sequence[Tensor]:
        """Return each client's gradient of the mean cross-entropy on its own batch.

        Args:
            parameters: The clients' parameters, as from `replicate`.
            buffers: The clients' buffers, as from `replicate`. The forward pass updates them in place.
            inputs: Of shape (clients, batch, ...).
            labels: Of shape (clients, batch).

        Returns:
            A tensor for each of `parameters`, of the same shape.
        """
        leaves = {name: value.detach().requires_grad_() for name, value in parameters.items()}
        if not self.module.training:
            self.module.train()
        with torch.enable_grad():
            if self._use_vmap is None:
                self._use_vmap = self._supports_vmap(leaves, buffers, inputs)
            logits = self._forward(leaves | buffers, inputs, self._use_vmap)
            mean_loss = nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten())
            # The clients share no parameters, so the sum of their losses gives each one its own gradient.
            summed_loss = mean_loss * len(inputs)
            return torch.autograd.grad(summed_loss, list(leaves.values()), materialize_grads=True)

    def predict(self, inputs: Tensor) -> Tensor:
        """Return the global model's class for each input, or −1 where the logits are not finite."""
        self.module.eval()
        state = self._named_parameters() | self.buffers
        with torch.no_grad():
            logits = torch.cat([self._call_module(state, batch) for batch in inputs.split(_EVALUATION_BATCH_SIZE)])
        is_finite = logits.isfinite().all(dim=1)
        return torch.where(is_finite, logits.argmax(dim=1), _NO_CLASS)

    def _named_parameters(self) -> State:
        """Return views of the flat vector, in the shapes that the module expects."""
        sizes = [shape.numel() for shape in self.shapes.values()]
        chunks = self.parameters.split(sizes)
        return {name: chunk.view(shape) for (name, shape), chunk in zip(self.shapes.items(), chunks, strict=True)}

    def _call_module(self, state: State, batch: Tensor) -> Tensor:
        return functional_call(self.module, state, batch)

    def _forward(self, states: State, inputs: Tensor, use_vmap: bool) -> Tensor:
        """Return logits of shape (clients, batch, classes), each client's from its own state and its own batch."""
        if self._is_mlp:
            return _mlp_forward(states, inputs)
        if use_vmap:
            return vmap(self._call_module, randomness="different")(states, inputs)
        return self._forward_one_by_one(states, inputs)

    def _forward_one_by_one(self, states: State, inputs: Tensor) -> Tensor:
        by_client: dict[str, Tensor | tuple[Tensor, ...]] = {}
        for name, value in states.items():
            if value.requires_grad:
                # The backward pass of one `unbind` is cheaper than that of an index for each client.
                by_client[name] = value.unbind()
            else:
                by_client[name] = value

        logits = []
        for index, batch in enumerate(inputs):
            state = {name: values[index] for name, values in by_client.items()}
            logits.append(self._call_module(state, batch))
        return torch.stack(logits)

    def _supports_vmap(self, parameters: State, buffers: State, inputs: Tensor) -> bool:
        """Try a forward and a backward pass under vmap, leaving the buffers and the random state as they were.

        vmap cannot take recurrent layers, or a model that branches on its data. Some operations it takes with a warning
        that they have no batching rule, which counts as a failure too.
        """
        states = parameters | {name: value.clone() for name, value in buffers.items()}
        try:
            with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
                warnings.filterwarnings("error", ".*batching rule")
                leaves = [value for value in states.values() if value.requires_grad]
                logits = self._forward(states, inputs, use_vmap=True)
                torch.autograd.grad(logits.sum(), leaves, allow_unused=True)
        except (RuntimeError, UserWarning):
            return False
        return True


def as_rows(tensors: Iterable[Tensor]) -> Tensor:
    """Flatten and join tensors of shape (clients, ...) into one matrix of shape (clients, d)."""
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], dim=1)


def _stack_copies(state: State, count: int) -> State:
    return {name: torch.stack([value] * count) for name, value in state.items()}


def _mlp_forward(states: State, inputs: Tensor) -> Tensor:
    """Return the built-in MLP's logits for all clients. Its linear layers are items 1 and 3 of an `nn.Sequential`.

    It is written out because, on a model this small, vmap's bookkeeping takes as long as the arithmetic.
    """
    hidden = torch.bmm(inputs.flatten(2), states["1.weight"].mT) + states["1.bias"][:, None]
    return torch.bmm(hidden.relu(), states["3.weight"].mT) + states["3.bias"][:, None]
