"""Small models in NumPy. All of a round's clients train at once, which makes a run take a fraction of a second.

`parameters` has shape (clients, size), with one flat model in each row. `inputs` has shape (clients, batch, features).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_BIAS_FAN_IN = 20


class Model(ABC):
    """A list of matrices, stored as one flat vector."""

    def __init__(self, shapes: Sequence[tuple[int, int]]) -> None:
        self.shapes = list(shapes)
        self._ends = np.cumsum([rows * columns for rows, columns in shapes])

    def initial_parameters(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one flat model, with each matrix scaled by its fan-in."""
        parts = []
        for rows, columns in self.shapes:
            fan_in = rows if rows > 1 else _BIAS_FAN_IN
            parts.append(rng.uniform(-1, 1, rows * columns) / fan_in**0.5)
        return np.concatenate(parts).astype(np.float32)

    def predict(self, parameters: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the logits or the predicted values, of shape (clients, batch, outputs)."""
        outputs, _ = self._forward(self._matrices(parameters), inputs)
        return outputs

    def gradient(self, parameters: np.ndarray, inputs: np.ndarray, targets: np.ndarray, classify: bool) -> np.ndarray:
        """Return each client's flat gradient of the cross-entropy, or else of half the mean squared error."""
        matrices = self._matrices(parameters)
        outputs, activations = self._forward(matrices, inputs)
        _, batch_size, n_outputs = outputs.shape
        if classify:
            errors = (_softmax(outputs) - targets) / np.float32(batch_size)
        else:
            errors = (outputs - targets) / np.float32(batch_size * n_outputs)
        gradients = self._backward(matrices, activations, errors)
        return np.concatenate([gradient.reshape(len(parameters), -1) for gradient in gradients], axis=1)

    def _matrices(self, parameters: np.ndarray) -> list[np.ndarray]:
        parts = np.split(parameters, self._ends[:-1], axis=1)
        return [part.reshape(len(parameters), *shape) for part, shape in zip(parts, self.shapes, strict=True)]

    @abstractmethod
    def _forward(self, matrices: list[np.ndarray], inputs: np.ndarray) -> tuple[np.ndarray, tuple]:
        """Return the outputs, and the activations that `_backward` needs."""

    @abstractmethod
    def _backward(self, matrices: list[np.ndarray], activations: tuple, errors: np.ndarray) -> list[np.ndarray]:
        """Return the gradient of each matrix, given that of the outputs."""


class Linear(Model):
    """Linear or logistic regression."""

    def __init__(self, n_features: int, n_outputs: int) -> None:
        super().__init__([(n_features, n_outputs), (1, n_outputs)])

    def _forward(self, matrices: list[np.ndarray], inputs: np.ndarray) -> tuple[np.ndarray, tuple]:
        weight, bias = matrices
        return inputs @ weight + bias, (inputs,)

    def _backward(self, matrices: list[np.ndarray], activations: tuple, errors: np.ndarray) -> list[np.ndarray]:
        (inputs,) = activations
        return _layer_gradients(inputs, errors)


class MLP(Model):
    """One hidden layer with ReLU."""

    def __init__(self, n_features: int, n_hidden: int, n_outputs: int) -> None:
        super().__init__([(n_features, n_hidden), (1, n_hidden), (n_hidden, n_outputs), (1, n_outputs)])

    def _forward(self, matrices: list[np.ndarray], inputs: np.ndarray) -> tuple[np.ndarray, tuple]:
        hidden_weight, hidden_bias, output_weight, output_bias = matrices
        hidden = np.maximum(inputs @ hidden_weight + hidden_bias, 0)
        return hidden @ output_weight + output_bias, (inputs, hidden)

    def _backward(self, matrices: list[np.ndarray], activations: tuple, errors: np.ndarray) -> list[np.ndarray]:
        inputs, hidden = activations
        _, _, output_weight, _ = matrices
        hidden_errors = errors @ output_weight.swapaxes(1, 2) * (hidden > 0)
        return _layer_gradients(inputs, hidden_errors) + _layer_gradients(hidden, errors)


class CNN(Model):
    """A 4 × 4 convolution with stride 2 and ReLU, and then a linear layer. The inputs are flat square images."""

    _KERNEL = 4
    _STRIDE = 2

    def __init__(self, side: int, n_channels: int, n_outputs: int) -> None:
        self._side = side
        n_positions = ((side - self._KERNEL) // self._STRIDE + 1) ** 2
        convolution = [(self._KERNEL**2, n_channels), (1, n_channels)]
        super().__init__([*convolution, (n_positions * n_channels, n_outputs), (1, n_outputs)])

    def _forward(self, matrices: list[np.ndarray], inputs: np.ndarray) -> tuple[np.ndarray, tuple]:
        kernel, kernel_bias, output_weight, output_bias = matrices
        n_clients, batch_size, _ = inputs.shape
        images = inputs.reshape(n_clients, batch_size, self._side, self._side)
        windows = sliding_window_view(images, (self._KERNEL, self._KERNEL), axis=(2, 3))
        patches = windows[:, :, :: self._STRIDE, :: self._STRIDE].reshape(n_clients, -1, self._KERNEL**2)
        features = np.maximum(patches @ kernel + kernel_bias, 0).reshape(n_clients, batch_size, -1)
        return features @ output_weight + output_bias, (patches, features)

    def _backward(self, matrices: list[np.ndarray], activations: tuple, errors: np.ndarray) -> list[np.ndarray]:
        patches, features = activations
        _, _, output_weight, _ = matrices
        feature_errors = errors @ output_weight.swapaxes(1, 2) * (features > 0)
        patch_errors = feature_errors.reshape(*patches.shape[:2], -1)
        return _layer_gradients(patches, patch_errors) + _layer_gradients(features, errors)


class MatrixFactorisation(Model):
    """A rating is the product of a user's and an item's embedding. An input is their two one-hot codes, joined."""

    def __init__(self, n_users: int, n_items: int, rank: int) -> None:
        self._n_users = n_users
        super().__init__([(n_users, rank), (n_items, rank)])

    def _forward(self, matrices: list[np.ndarray], inputs: np.ndarray) -> tuple[np.ndarray, tuple]:
        user_table, item_table = matrices
        user_codes, item_codes = np.split(inputs, [self._n_users], axis=2)
        users = user_codes @ user_table
        items = item_codes @ item_table
        return (users * items).sum(2, keepdims=True), (user_codes, item_codes, users, items)

    def _backward(self, matrices: list[np.ndarray], activations: tuple, errors: np.ndarray) -> list[np.ndarray]:
        user_codes, item_codes, users, items = activations
        return [user_codes.swapaxes(1, 2) @ (errors * items), item_codes.swapaxes(1, 2) @ (errors * users)]


def _layer_gradients(inputs: np.ndarray, errors: np.ndarray) -> list[np.ndarray]:
    """Return the gradients of a linear layer's weight and bias."""
    return [inputs.swapaxes(1, 2) @ errors, errors.sum(1)]


def _softmax(logits: np.ndarray) -> np.ndarray:
    exponentials = np.exp(logits - logits.max(-1, keepdims=True))
    return exponentials / exponentials.sum(-1, keepdims=True)
