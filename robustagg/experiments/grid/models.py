"""The built-in models, and users' own. A model factory takes one example's shape and the number of classes."""

import importlib
import math
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import torch
from torch import Tensor, nn

from robustagg.errors import quote

Factory = Callable[[tuple[int, ...], int], nn.Module]

_MLP_HIDDEN_UNITS = 32
_CNN_DOWNSAMPLING = 4  # Each of the two poolings halves the height and the width.
_MAX_QUOTED_ERROR_LENGTH = 200


def mlp(shape: tuple[int, ...], classes: int) -> nn.Module:
    """Return a perceptron with one hidden layer, for examples of any shape."""
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(math.prod(shape), _MLP_HIDDEN_UNITS),
        nn.ReLU(),
        nn.Linear(_MLP_HIDDEN_UNITS, classes),
    )


def cnn(shape: tuple[int, ...], classes: int) -> nn.Module:
    """Return a network of two convolutions with BatchNorm, for images of shape (channels, height, width)."""
    if len(shape) != 3 or min(shape[1:]) < _CNN_DOWNSAMPLING:
        raise ValueError(f'model "cnn" needs images of at least 4 × 4, got examples of shape {shape}; use "mlp"')
    channels, height, width = shape
    pooled_pixels = (height // _CNN_DOWNSAMPLING) * (width // _CNN_DOWNSAMPLING)
    return nn.Sequential(
        nn.Conv2d(channels, 8, kernel_size=3, padding=1),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(8, 16, kernel_size=3, padding=1),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(16 * pooled_pixels, classes),
    )


MODELS: dict[str, Factory] = {"mlp": mlp, "cnn": cnn}


def find_model(name: object, folder: Path) -> Factory:
    """Return the factory for a built-in model's name, or for "module:function".

    The module is looked for in `folder`, then in the working directory, and then among the installed ones.

    Raises:
        ValueError: If the name has neither form, or the function cannot be imported.
    """
    if isinstance(name, str) and name in MODELS:
        return MODELS[name]
    module_name, _, function_name = str(name).rpartition(":")
    if not isinstance(name, str) or not module_name or not function_name:
        raise ValueError(f'model must be one of {", ".join(MODELS)}, or "module:function", got {quote(name)}')
    try:
        module = _import_module(module_name.removesuffix(".py"), folder)
        return getattr(module, function_name)
    except Exception as error:  # The user's module may raise anything.
        cause = quote(error, _MAX_QUOTED_ERROR_LENGTH)
        remedy = f"Put {module_name}.py beside the grid file, with a function {function_name}(shape, classes)."
        raise ValueError(f"model {name!r} cannot be loaded: {cause}. {remedy}") from None


def check_model(model: object, inputs: Tensor, classes: int) -> None:
    """Raise ValueError unless the model is a trainable module that gives each of `inputs` a score for every class."""
    if not isinstance(model, nn.Module) or not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError(f"model must give a torch module with parameters to train, got {quote(model)}")
    try:
        with torch.no_grad():
            scores = model.eval()(inputs)
    except Exception as error:  # The user's model may raise anything.
        cause = quote(str(error), _MAX_QUOTED_ERROR_LENGTH)
        raise ValueError(f"model fails on a batch of shape {tuple(inputs.shape)}: {cause}") from None

    requirement = f"model must return scores of shape (batch, {classes})"
    if not isinstance(scores, Tensor):
        raise ValueError(f"{requirement}, got a {type(scores).__name__}")
    if scores.ndim != 2 or scores.shape[1] < classes:
        raise ValueError(f"{requirement}, got shape {tuple(scores.shape)}")


def _import_module(name: str, folder: Path) -> ModuleType:
    # The user's module may import its neighbours.
    for directory in (folder.resolve(), Path.cwd()):
        if str(directory) not in sys.path:
            sys.path.append(str(directory))

    relative_path = name.replace(".", "/") + ".py"
    for directory in (folder, Path()):
        path = directory / relative_path
        if path.is_file():
            return _run_as_private_module(path, package=name.rpartition(".")[0])
    return importlib.import_module(name)


def _run_as_private_module(path: Path, package: str) -> ModuleType:
    """Run a user's file afresh, as a module that has a private name and does not stay in `sys.modules`.

    It then shadows no other module, and its functions are pickled by value, so that workers need not import it.
    """
    module = ModuleType(f"_grid_model_{path.stem}")
    module.__file__ = str(path.resolve())
    module.__package__ = package
    # Dataclasses look their module up while they are defined.
    sys.modules[module.__name__] = module
    try:
        code = compile(path.read_bytes(), path, "exec")
        exec(code, vars(module))
    finally:
        del sys.modules[module.__name__]
    return module
