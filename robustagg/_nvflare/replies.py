"""Read a site's reply: who sent it, which round it answers, and what it holds."""

from collections.abc import Mapping, Sequence
from typing import Any

from nvflare.apis.client import Client
from nvflare.apis.fl_constant import FLMetaKey, ServerCommandKey
from nvflare.apis.fl_context import FLContext
from nvflare.apis.shareable import Shareable
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.app_constant import AppConstants
from nvflare.app_common.utils.fl_model_utils import FLModelUtils

from robustagg._nvflare.params import Params, first_misfit, materialised
from robustagg.errors import UnusableUpdate, quote
from robustagg.federation.clients import ClientResult
from robustagg.inputs.containers import unpack

_SITE = "client_name"
"""The key in an FLModel's `meta`. The FedAvg controller and `as_model` both overwrite whatever a site put there."""


def site_of(model: FLModel) -> Any:
    """Return the name of the site that sent a reply, or None if NVFlare gave none."""
    return (model.meta or {}).get(_SITE)


def as_model(shareable: Shareable, fl_ctx: FLContext) -> FLModel:
    """Return a reply to ScatterAndGather as the FedAvg controller would pass it. If unreadable, it has no params."""
    try:
        model = FLModelUtils.from_shareable(shareable, fl_ctx)
    except Exception:  # A site may send anything, and an exception would end the round for all.
        model = FLModel()
    model.meta[_SITE] = _sender(shareable, fl_ctx)
    return model


def _sender(shareable: Shareable, fl_ctx: FLContext) -> str | None:
    # The server sets this header by the site's token. The peer context is written by NVFlare on the site's machine.
    client = shareable.get_header(ServerCommandKey.FL_CLIENT)
    if isinstance(client, Client):
        return client.name
    peer = fl_ctx.get_peer_context()
    if peer is None:
        return None
    return peer.get_identity_name() or None


def is_late(shareable: Shareable, fl_ctx: FLContext) -> bool:
    """Return whether a reply answers an earlier round. ScatterAndGather passes those on with the others."""
    answered_round = shareable.get_cookie(AppConstants.CONTRIBUTION_ROUND)
    current_round = fl_ctx.get_prop(AppConstants.CURRENT_ROUND)
    return isinstance(answered_round, int) and isinstance(current_round, int) and answered_round != current_round


def reported_steps(model: FLModel) -> object:
    """Return the number of steps that a site reports, unchecked, or None if it reports none."""
    return _plain((model.meta or {}).get(FLMetaKey.NUM_STEPS_CURRENT_ROUND))


def read_reply(model: FLModel, sent: Params, weight: object) -> ClientResult:
    """Return a reply with its whole model, or rejected if that cannot be read."""
    metrics = {}
    if isinstance(model.metrics, Mapping):
        metrics = {str(name): _plain(value) for name, value in model.metrics.items()}
    reply = ClientResult(site_of(model), model, metrics=metrics, claimed_examples=weight)
    return reply.with_update(lambda: unpack(_whole_model(model, sent)))


def refuse_if_all_unreadable(replies: Sequence[ClientResult]) -> None:
    if len(replies) > 1 and all("holds no array of numbers" in str(reply.rejection) for reply in replies):
        raise ValueError(
            "no site's reply holds numbers that can be read, as under homomorphic encryption or with tree models. "
            "A median needs each site's plain arrays; use NVFlare's own aggregator for this job."
        )


def _plain(value: Any) -> object:
    """Return NumPy's and torch's scalars as Python numbers."""
    if getattr(value, "ndim", None) == 0:
        return value.item()
    return value


def _whole_model(model: FLModel, sent: Params) -> Params:
    """Return a site's parameters. A difference is added to `sent`, since only a whole variance can be kept positive."""
    if model.params is None:
        raise UnusableUpdate("holds no model that NVFlare can read")
    try:
        params = materialised(model.params)
        if model.params_type != ParamsType.DIFF:
            return params
        misfit = first_misfit(params, sent)
        if misfit is not None:
            raise UnusableUpdate(f"has a difference for {quote(misfit)}, which the model has not in that shape")
        return {key: sent[key] + difference for key, difference in params.items()}
    except UnusableUpdate:
        raise
    except Exception as error:  # A site may send anything.
        raise UnusableUpdate(f"could not be read: {quote(error, 120)}") from None
