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


def mlp(shape: tuple[int, ...], classes: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), 32), nn.ReLU(), nn.Linear(32, classes))


def cnn(shape: tuple[int, ...], classes: int) -> nn.Module:
    if len(shape) != 3 or min(shape[1:]) < 4:
        raise ValueError(f'model "cnn" needs images of at least 4 × 4, got examples of shape {shape}; use "mlp"')
    channels, height, width = shape
    return nn.Sequential(
        *(nn.Conv2d(channels, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(8, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(16 * (height // 4) * (width // 4), classes)),
    )


MODELS: dict[str, Factory] = {"mlp": mlp, "cnn": cnn}


def find_model(name: object, folder: Path) -> Factory:
    """A built-in model, or "module:function". The module is looked for in `folder` first."""
    if isinstance(name, str) and name in MODELS:
        return MODELS[name]
    module, _, function = str(name).rpartition(":")
    if not isinstance(name, str) or not module or not function:
        raise ValueError(f'model must be one of {", ".join(MODELS)}, or "module:function", got {quote(name)}')
    try:
        factory = getattr(_import(module.removesuffix(".py"), folder), function)
    except Exception as error:  # The user's module may raise anything.
        remedy = f"Put {module}.py beside the grid file, with a function {function}(shape, classes)."
        raise ValueError(f"model {name!r} cannot be loaded: {quote(error, 200)}. {remedy}") from None
    return factory


def check_model(model: object, inputs: Tensor, classes: int) -> None:
    if not isinstance(model, nn.Module) or not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError(f"model must give a torch module with parameters to train, got {quote(model)}")
    try:
        with torch.no_grad():
            scores = model.eval()(inputs)
    except Exception as error:  # The user's model may raise anything.
        raise ValueError(f"model fails on a batch of shape {(*inputs.shape,)}: {quote(str(error), 200)}") from None
    if not isinstance(scores, Tensor) or scores.ndim != 2 or scores.shape[1] < classes:
        found = f"shape {(*scores.shape,)}" if isinstance(scores, Tensor) else f"a {type(scores).__name__}"
        raise ValueError(f"model must return scores of shape (batch, {classes}), got {found}")


def _import(name: str, folder: Path) -> ModuleType:
    """A file of the user's is run afresh under a private name, so it shadows nothing and travels to workers whole."""
    sys.path += [place for place in dict.fromkeys([str(folder.resolve()), str(Path.cwd())]) if place not in sys.path]
    paths = [path for place in (folder, Path()) if (path := place / f"{name.replace('.', '/')}.py").is_file()]
    if not paths:
        return importlib.import_module(name)
    module = ModuleType(f"_grid_model_{paths[0].stem}")
    module.__file__, module.__package__ = str(paths[0].resolve()), name.rpartition(".")[0]
    # Dataclasses look their module up while they are defined.
    sys.modules[module.__name__] = module
    try:
        exec(compile(paths[0].read_bytes(), paths[0], "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module
