"""The interface of an attack, and the schedule and disguise that apply to all of them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from robustagg.errors import check_integer, quote
from robustagg.experiments.attacks.disguises import Disguise, Disguised, disguise_offsets
from robustagg.experiments.settings import ADDED, Settings

HISTORY = "_attack_history"
"""The attribute that holds an attack's `History`. It is no dataclass field, and run keys leave it out."""
_RENAMED_HISTORY_FIELDS = {"number": "round_number", "step": "last_step", "clean": "clean_updates"}
"""The fields of `History`, by the names that they have in an attack or a `CorruptedNodes` from an older pickle."""


class Knowledge(NamedTuple):
    """What the attackers know in one round, as passed to `Attack.forge`. Each update is a flat row.

    Attributes:
        honest: The (n − f, d) updates of the honest clients.
        f: The number of faulty clients, which is at least 1.
        own: The (f, d) updates that the faulty clients computed on their own data, if they trained.
        rule: The defence, as a function of all (n, d) updates with the honest rows first, if it is known.
        generator: The source of random numbers, or None for torch's global generator.
    """

    honest: Tensor
    f: int
    own: Tensor | None
    rule: Callable[[Tensor], Any] | None
    generator: torch.Generator | None


@dataclass
class History:
    """What an attack is told about the round besides its updates, and what it remembers between rounds.

    Whoever runs the rounds sets all but `notes` before each call. If nobody does, `round_number` counts the calls.

    Attributes:
        round_number: The current round, counted from 1.
        last_step: The previous round's (d,) aggregate.
        model: The (d,) parameters of the global model.
        ids: The ids of the honest clients, and then those of the faulty ones, in the order of the rows.
        clean_updates: The (f, d) updates that the faulty clients would send if they were honest.
        reference: The server's own (d,) update, or the attackers' estimate of it.
        notes: The state that the attack and its disguise keep between rounds.
    """

    round_number: int = 1
    last_step: Tensor | None = None
    model: Tensor | None = None
    ids: Sequence[Hashable] | None = None
    clean_updates: Tensor | None = None
    reference: Tensor | None = None
    notes: dict[str, Any] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, _RENAMED_HISTORY_FIELDS.get(name, name), value)


class Attack(Settings):
    """The base class of attacks. Calling an attack returns the faulty clients' updates for one round.

    A subclass defines `forge`, and also `poison` if it changes the training data. The experiment report explains an
    attack with the first paragraph of its docstring.

    Attributes:
        needs_training: Whether `forge` uses `known.own`, the faulty clients' own updates. In a run they then train on
            all the data, or each on a share like an honest client's if the attack sets `own_share = True` or the
            data is split by site.

    Example:
        >>> class Double(Attack):
        ...     def forge(self, known: Knowledge) -> torch.Tensor:
        ...         return 2 * known.honest.mean(0)
        >>> Double()(torch.tensor([[1.0, 2.0], [3.0, 4.0]]), f=1)
        tensor([[4., 6.]])
    """

    needs_training: ClassVar[bool] = False
    # The defaults for subclasses that do not take these as settings. See ConfigurableAttack.
    disguise: Disguise | None = None
    from_round: int = 1
    on_off: int | None = None
    new_id_every: int | None = None

    def __call__(
        self,
        honest: Tensor,
        f: int,
        *,
        own: Tensor | None = None,
        rule: Callable[[Tensor], Any] | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Return the faulty clients' updates for one round. Each call counts as a round.

        Args:
            honest: The (n − f, ...) updates of the honest clients.
            f: The number of faulty clients.
            own: The (f, ...) updates that the faulty clients computed themselves. An attack needs them if it trains,
                if it is honest in some rounds, or if its disguise is "own-data".
            rule: The defence, as a function of all (n, d) flattened updates. Adaptive attacks need it.
            generator: The source of random numbers. The default is torch's global generator.

        Returns:
            A new (f, ...) tensor with the dtype of `honest`, detached from autograd.

        Raises:
            TypeError: If `f` is not an integer, or `honest` is not a float tensor with at least one row.
            ValueError: If `f` is negative, or the attack needs `own` or `rule` and lacks it.
        """
        check_integer("f", f, 0)
        _check_honest_updates(honest)
        shape = (f, *honest.shape[1:])
        if self.needs_training and (own is None or own.shape != shape):
            raise ValueError(f"{type(self).__name__} needs own, of shape {shape}: updates trained on poison()'s data")

        history = history_of(self)
        try:
            if f == 0:
                return honest.new_empty(shape)
            honest_rows = honest.detach().reshape(len(honest), -1)
            if own is not None:
                own = own.detach().reshape(f, -1)
            known = Knowledge(honest_rows, f, own, rule, generator)
            forged = _forge_as_scheduled(self, known, history)
            forged = forged.expand(f, honest_rows.shape[1]).reshape(shape)
            # Copy, because `forge` may return a view of its inputs or of its own state.
            return forged.to(honest.dtype, copy=True).contiguous()
        finally:
            history.round_number += 1

    def forge(self, known: Knowledge) -> Tensor:
        """Compute what the faulty clients send. It is called only in rounds in which they attack.

        Args:
            known: What the attackers know in this round. Its tensors must not be changed in place.

        Returns:
            One (d,) update that all faulty clients send, or (f, d) updates with a row for each.
        """
        raise NotImplementedError

    def poison(self, inputs: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
        """Return the batch that a faulty client trains on in place of the given one. By default it is unchanged.

        Args:
            inputs: The (batch size, ...) examples.
            labels: Their class indices.
            classes: The number of classes.

        Returns:
            The inputs and the labels to train on.
        """
        return inputs, labels


@dataclass(frozen=True)
class ConfigurableAttack(Attack):
    """The base class of the built-in attacks, with the keyword settings that all of them take.

    The docstring under a field is what the experiment report prints when that field is not at its default.

    Args:
        disguise: The kind of offset that each attacker adds to its update. See `disguises.disguise_offsets`.
        from_round: The first round of the attack, counted from 1.
        on_off: The length in rounds of alternating spells of attack and honesty. By default they never rest.
        new_id_every: The number of rounds for which the attackers keep an id. By default they never change it.
    """

    disguise: Disguise | None = field(default=None, kw_only=True, metadata=ADDED)
    """An offset for each attacker, so that they do not look like copies."""
    from_round: int = field(default=1, kw_only=True, metadata=ADDED)
    """The attackers are honest before this round."""
    on_off: int | None = field(default=None, kw_only=True, metadata=ADDED)
    """They attack for this many rounds, are honest for as many, and so on."""
    new_id_every: int | None = field(default=None, kw_only=True, metadata=ADDED)
    """After this many rounds they leave, and return under new ids."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("from_round", "on_off", "new_id_every"):
            rounds = getattr(self, name)
            if rounds is not None:
                check_integer(name, rounds, 1)


@dataclass(frozen=True)
class _FunctionAttack(Attack):
    """An attack given as a plain function of the honest updates and f."""

    function: Callable[[Tensor, int], Tensor]

    def forge(self, known: Knowledge) -> Tensor:
        # Clone, because a user's function may change its argument in place.
        return self.function(known.honest.clone(), known.f)


def as_attack(attack: Attack | Callable[[Tensor, int], Tensor]) -> Attack:
    """Return an `Attack` as it is, or wrap a function of the honest updates and f in one."""
    if isinstance(attack, type) or not callable(attack):
        raise TypeError(f"attack must be an Attack or a function of the honest updates and f, got {quote(attack)}")
    if isinstance(attack, Attack):
        return attack
    return _FunctionAttack(attack)


def history_of(attack: Attack) -> History:
    """Return the attack's history, creating it on first use."""
    # A frozen dataclass refuses assignment, so write to its __dict__.
    return vars(attack).setdefault(HISTORY, History())


def is_attacking(attack: Attack, round_number: int) -> bool:
    """Return whether the faulty clients attack in this round, according to `from_round` and `on_off`."""
    rounds_since_start = round_number - attack.from_round
    if rounds_since_start < 0:
        return False
    if not attack.on_off:
        return True
    spell = rounds_since_start // attack.on_off
    return spell % 2 == 0


def count_id_changes(attack: Attack, round_number: int) -> int:
    """Return how often the attackers have changed their ids by this round."""
    if not attack.new_id_every:
        return 0
    return (round_number - 1) // attack.new_id_every


def needs_clean_updates(attack: Attack) -> bool:
    """Return whether the attack's schedule or disguise uses the faulty clients' honest updates."""
    is_sometimes_honest = attack.from_round > 1 or attack.on_off is not None
    return is_sometimes_honest or attack.disguise == "own-data"


def _check_honest_updates(honest: object) -> None:
    if not isinstance(honest, Tensor) or not honest.is_floating_point() or honest.ndim == 0 or len(honest) == 0:
        raise TypeError(f"honest must be a float tensor with a row for each honest client, got {quote(honest)}")


def _forge_as_scheduled(attack: Attack, known: Knowledge, history: History) -> Tensor:
    """Return the forged updates in a round of attack, and the faulty clients' honest updates in any other."""
    clean_updates = history.clean_updates
    if clean_updates is None:
        clean_updates = known.own
    if clean_updates is None and needs_clean_updates(attack):
        raise ValueError(f"{quote(attack, 200)} needs own: the faulty clients' honest updates, one row for each")

    if clean_updates is not None and not is_attacking(attack, history.round_number):
        return clean_updates
    if attack.disguise is None:
        return attack.forge(known)

    attacker_ids = _attacker_ids(history, known.f)
    offsets = disguise_offsets(
        attack.disguise, known.honest, clean_updates, attacker_ids, history.notes, known.generator
    )
    if known.rule:
        # An adaptive attack must try its candidates as the defence will see them, with the offsets added.
        known = known._replace(rule=Disguised(known.rule, offsets))
    return attack.forge(known) + offsets


def _attacker_ids(history: History, f: int) -> Sequence[Hashable]:
    if history.ids is None:
        return range(f)
    return history.ids[-f:]
