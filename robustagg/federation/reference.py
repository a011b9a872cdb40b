"""Call the user's `reference` function, and bring the model that it trains into the form of the clients' updates."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from torch import Tensor

from robustagg.errors import UnusableUpdate, quote
from robustagg.federation.round_data import RoundInputs
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key, Update
from robustagg.inputs.reference import with_reference
from robustagg.options import ServerOptions


def train_reference(
    inputs: RoundInputs, batch: UpdateBatch, options: ServerOptions, as_delta: bool
) -> Mapping[Key, Tensor] | None:
    """Return the server's own update, or None if there is none. One that is unusable brings a warning, and None.

    Args:
        inputs: The round's number and global model, and how to convert models for the user.
        batch: The clients' updates, with the global model as the origin.
        options: They hold the user's function.
        as_delta: Whether to subtract the global model, because the clients do so.
    """
    if options.reference is None:
        return None
    train = partial(_call_users_function, options.reference, inputs, batch)
    trained = with_reference(batch, train, options.warn).reference
    if not (trained and as_delta):
        return trained

    delta = {}
    for key, tensor in trained.items():
        if not tensor.is_floating_point():
            tensor = tensor.float()
        delta[key] = tensor - batch.origin.get(key, 0)
    return delta


def _call_users_function(
    function: Callable[[int, object], object], inputs: RoundInputs, batch: UpdateBatch
) -> Update | None:
    if inputs.global_model is None:
        raise UnusableUpdate("cannot be trained, since the global model is not known")
    try:
        returned = _call_with_either_form(function, inputs)
        if returned is None:
            return None
        trained = inputs.import_model(returned)
    except UnusableUpdate:
        raise
    except Exception as error:  # The user's training may raise anything.
        raise UnusableUpdate(f"raised {quote(error, 200)}") from None
    return _with_batch_keys(trained, list(inputs.global_model.layout.specs), batch)


def _call_with_either_form(function: Callable[[int, object], object], inputs: RoundInputs) -> object:
    """Return what the function makes of the global model. If it fails on both forms, raise its first error."""
    try:
        return function(inputs.number, inputs.export_model())
    except Exception:
        if inputs.export_other_form:
            with suppress(Exception):
                return function(inputs.number, inputs.export_other_form())
        raise


def _with_batch_keys(trained: Update, model_keys: list[Key], batch: UpdateBatch) -> Update:
    """Return the entries that the clients send, under their keys. A list stands for the model's entries in order."""
    own_keys = list(trained.layout.specs)
    new_keys = own_keys
    if len(own_keys) == len(model_keys) and (_are_positions(own_keys) or _are_positions(model_keys)):
        new_keys = model_keys

    specs = {}
    tensors = {}
    for own_key, new_key in zip(own_keys, new_keys, strict=True):
        if new_key not in batch.layout.specs:
            continue
        specs[new_key] = trained.layout.specs[own_key]
        if own_key in trained.tensors:
            tensors[new_key] = trained.tensors[own_key].detach().cpu()
    return Update(trained.layout._replace(specs=specs), tensors)


def _are_positions(keys: list[Key]) -> bool:
    return all(str(key) == str(position) for position, key in enumerate(keys))
