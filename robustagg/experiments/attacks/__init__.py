"""Attacks: what the faulty clients of an experiment send in place of honest updates.

The docstrings share these symbols:

    n   the number of clients in a round
    f   the number of faulty clients, also called attackers
    d   the number of coordinates in an update
    m   the coordinate-wise mean of the honest updates
    σ   their coordinate-wise sample standard deviation
    r   their median distance from m

Besides its own settings, every built-in attack takes the keywords `disguise`, `from_round`, `on_off` and
`new_id_every`, which `base.ConfigurableAttack` describes. To write an attack of your own, see `Attack`.

Example:
    >>> import torch
    >>> from robustagg.experiments import attacks
    >>> honest = torch.tensor([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
    >>> attacks.SignFlip()(honest, f=2)
    tensor([[-3., -4.],
            [-3., -4.]])
"""

from robustagg.experiments.attacks.adaptive import AdaptiveALIE, AdaptiveIPM, Fang
from robustagg.experiments.attacks.base import Attack, Knowledge
from robustagg.experiments.attacks.extremes import FangTrimmedMean
from robustagg.experiments.attacks.formulas import (
    ALIE,
    IPM,
    Absent,
    Crash,
    Decoy,
    Gaussian,
    Idle,
    Mimic,
    MinMax,
    MinSum,
    Reverse,
    SignFlip,
)
from robustagg.experiments.attacks.persistent import AdaptiveMimic, Drift, FakedResponse, PoisonedFL
from robustagg.experiments.attacks.poisoning import Backdoor, LabelFlip
from robustagg.experiments.attacks.pushes import (
    AgreeingPush,
    ErasingPush,
    RightAngledPush,
    ShrinkingPush,
    SlowPush,
    SteadyPush,
)

__all__ = [
    "ALIE",
    "IPM",
    "Absent",
    "AdaptiveALIE",
    "AdaptiveIPM",
    "AdaptiveMimic",
    "AgreeingPush",
    "Attack",
    "Backdoor",
    "Crash",
    "Decoy",
    "Drift",
    "ErasingPush",
    "FakedResponse",
    "Fang",
    "FangTrimmedMean",
    "Gaussian",
    "Idle",
    "Knowledge",
    "LabelFlip",
    "Mimic",
    "MinMax",
    "MinSum",
    "PoisonedFL",
    "Reverse",
    "RightAngledPush",
    "ShrinkingPush",
    "SignFlip",
    "SlowPush",
    "SteadyPush",
]
