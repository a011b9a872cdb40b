"""The model that the server trained itself, made to match the round's replies."""

from collections.abc import Callable, Mapping

from torch import Tensor

from robustagg.errors import UnusableUpdate, quote
from robustagg.federation.screening import Model
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key, Update
from robustagg.inputs.reference import with_reference

ReadReference = Callable[[], Update | None]
"""Calls the user's function on the global model, and reads what it gives."""


def read_reference(
    batch: UpdateBatch, read: ReadReference, model: Model | None, as_difference: bool, warn: Callable[[str], None]
) -> Mapping[Key, Tensor] | None:
    """In the form of the nodes' updates. The round's origin is the model that was sent."""

    def matched() -> Update | None:
        if model is None:
            raise UnusableUpdate("cannot be trained, since the global model is not known")
        try:
            found = read()
        except UnusableUpdate:
            raise
        except Exception as error:  # The user's training may raise anything.
            raise UnusableUpdate(f"raised {quote(error, 200)}") from None
        return found and _keyed_like(found, batch, model)

    trained = with_reference(batch, matched, warn).reference
    if not (trained and as_difference):
        return trained
    floats = {key: each if each.is_floating_point() else each.float() for key, each in trained.items()}
    return {key: each - batch.origin.get(key, 0) for key, each in floats.items()}


def _keyed_like(found: Update, batch: UpdateBatch, model: Model) -> Update:
    """A list stands for the model's entries in order. Entries that the nodes do not send are dropped."""
    own, sent = list(found.layout.specs), list(model.update.layout.specs)
    unnamed = any([str(key) for key in keys] == [str(place) for place in range(len(keys))] for keys in (own, sent))
    keys = dict(zip(own, sent if unnamed and len(own) == len(sent) else own, strict=True))
    keys = {old: new for old, new in keys.items() if new in batch.layout.specs}
    specs = {new: found.layout.specs[old] for old, new in keys.items()}
    tensors = {new: found.tensors[old].detach().cpu() for old, new in keys.items() if old in found.tensors}
    return Update(found.layout._replace(specs=specs), tensors)
