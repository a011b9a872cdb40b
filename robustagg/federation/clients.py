"""The clients' results in a form that is the same in every framework, and who took part in a round.

A client has an id, which the framework gives it, and an index, which is its place in this round's results.
"""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from robustagg.errors import UnusableUpdate, list_some, quote
from robustagg.inputs.containers import Update


@dataclass(frozen=True, eq=False)
class ClientResult:
    """One client's reply to a training or an evaluation request.

    Attributes:
        id: The client's id, or None if the framework does not say who sent the reply.
        original: The framework's own object, for the user's metrics function.
        serialised: The arrays as bytes by name, if the framework sends them so.
        update: The arrays as tensors, once they have been read.
        metrics: What the client reports, unchecked.
        claimed_examples: The number of examples that the client claims, unchecked. `client_weights.num_examples` reads
            it safely. In NVFlare it is the site's number of steps, or the weight that the operator gave the site.
        claimed_name: The name that the client states, unchecked.
        rejection: Why the reply is rejected, as the rest of a sentence that starts "its reply". None if it is not.
        is_error: Whether the reply is an error, and so holds no update.
        is_unreachable: Whether that error only says that the client could not be reached.
        is_idle: Whether the client turned out not to have trained.
    """

    id: Hashable
    original: Any
    serialised: Mapping[str, bytes] | None = None
    update: Update | None = None
    metrics: Mapping[str, object] = field(default_factory=dict)
    claimed_examples: object = None
    claimed_name: object = None
    rejection: str | None = None
    is_error: bool = False
    is_unreachable: bool = False
    is_idle: bool = False

    def as_error(self, reason: object, is_unreachable: bool = False) -> "ClientResult":
        """Return this result as an error reply, with the framework's `reason`."""
        rejection = f"is an error: {quote(reason, 200)}"
        return replace(self, rejection=rejection, is_error=True, is_unreachable=is_unreachable)

    def with_update(self, read: Callable[[], Update]) -> "ClientResult":
        """Return this result with the update that `read` returns, or rejected if that is unusable."""
        try:
            update = read()
        except UnusableUpdate as fault:
            return self.rejected_for(str(fault))
        result = replace(self, update=update)
        if not update.tensors:
            return result.rejected_for("holds no array of numbers")
        return result

    def rejected_for(self, reason: str | None) -> "ClientResult":
        """Return this result as rejected, unless `reason` is None. An earlier reason stands."""
        if self.rejection or not reason:
            return self
        return replace(self, rejection=reason)


@dataclass(frozen=True)
class Participants:
    """The clients that a round was meant to have.

    Attributes:
        results: The replies, without those of banned clients. A client's index is its place here.
        missing_ids: The clients that did not reply.
        banned_ids: The clients that were left out for a ban.
        names: The name of each client that has one, by id.
        num_sampled: How many clients were asked, less the banned.
    """

    results: list[ClientResult]
    missing_ids: list[Hashable]
    banned_ids: list[Hashable]
    names: Mapping[Hashable, str]
    num_sampled: int

    @property
    def accepted(self) -> list[ClientResult]:
        return [result for result in self.results if not result.rejection]

    @property
    def rejected(self) -> list[ClientResult]:
        return [result for result in self.results if result.rejection]

    @property
    def idle_ids(self) -> list[Hashable]:
        return [result.id for result in self.results if result.is_idle]

    def name_or_id(self, client_id: Hashable) -> Hashable:
        """Return what the reputation and the audit know a client by."""
        return self.names.get(client_id, client_id)

    def label(self, client_id: Hashable) -> str:
        """Return what the log calls a client."""
        if client_id is None:
            return "(unknown)"
        return quote(self.name_or_id(client_id), 120)

    def with_rejections(self, reasons: Mapping[int, str | None]) -> "Participants":
        """Return the participants with the results at these indices rejected."""
        results = list(self.results)
        for index, reason in reasons.items():
            results[index] = results[index].rejected_for(reason)
        return replace(self, results=results)

    def with_idle(self, indices: Collection[int]) -> "Participants":
        """Return the participants with the results at these indices marked as idle, unless they are rejected."""
        results = list(self.results)
        for index in indices:
            if not results[index].rejection:
                results[index] = replace(results[index], is_idle=True)
        return replace(self, results=results)


def match_replies(
    replies: Sequence[ClientResult], sampled_ids: Sequence[Hashable]
) -> tuple[list[ClientResult], list[Hashable]]:
    """Return the replies that came from the clients themselves, and the ids of the clients that gave none."""
    replied_ids = {reply.id for reply in replies}
    missing_ids = [client_id for client_id in sampled_ids if client_id not in replied_ids]

    # Flower's legacy API reports errors without a sender. If the numbers match, they belong to the missing clients.
    anonymous_errors = [reply for reply in replies if reply.id is None and reply.is_error]
    if len(anonymous_errors) == len(missing_ids) and not any(error.is_unreachable for error in anonymous_errors):
        others = [reply for reply in replies if reply.id is not None or not reply.is_error]
        replies = others + _attribute_errors(anonymous_errors, missing_ids)
        missing_ids = []

    missing_ids += [reply.id for reply in replies if reply.is_unreachable and reply.id is not None]
    replies = [reply for reply in replies if not reply.is_unreachable]
    return _reject_repeats(replies, sampled_ids), missing_ids


def _reject_repeats(replies: list[ClientResult], sampled_ids: Sequence[Hashable]) -> list[ClientResult]:
    """Put one rejected result in place of all the replies of a client that has several.

    It would otherwise have several votes, and nothing says which reply is its latest.
    """
    counts = Counter(reply.id for reply in replies)
    if len(counts) == 1 and replies[0].id not in sampled_ids:
        return replies  # Replies that were built by hand often share one id, which then means nothing.
    results = []
    seen = set()
    for reply in replies:
        if reply.id is None or counts[reply.id] == 1:
            results.append(reply)
        elif reply.id not in seen:
            seen.add(reply.id)
            rejection = (
                f"is one of {counts[reply.id]} from the same client in this round, which would give it more than one "
                "vote. If you buffer replies, keep only each client's latest"
            )
            results.append(replace(reply, rejection=rejection))
    return results


def _attribute_errors(errors: Sequence[ClientResult], client_ids: Sequence[Hashable]) -> list[ClientResult]:
    """Give each error one of the ids. Which error is whose is not known, so each lists the possible reasons."""
    reasons = sorted({str(error.rejection) for error in errors})
    rejection = list_some(reasons, 2, ", or ")
    pairs = zip(errors, client_ids, strict=True)
    return [replace(error, id=client_id, rejection=rejection) for error, client_id in pairs]
