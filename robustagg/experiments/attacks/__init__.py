"""What faulty clients send. m and σ are the coordinate-wise mean and standard deviation of the honest updates."""

from robustagg.experiments.attacks.adaptive import AdaptiveALIE, AdaptiveIPM, Fang
from robustagg.experiments.attacks.base import Attack, Knowledge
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
    SignFlip,
)
from robustagg.experiments.attacks.persistent import AdaptiveMimic, Drift
from robustagg.experiments.attacks.poisoning import Backdoor, LabelFlip

__all__ = [
    "ALIE",
    "IPM",
    "Absent",
    "AdaptiveALIE",
    "AdaptiveIPM",
    "AdaptiveMimic",
    "Attack",
    "Backdoor",
    "Crash",
    "Decoy",
    "Drift",
    "Fang",
    "Gaussian",
    "Idle",
    "Knowledge",
    "LabelFlip",
    "Mimic",
    "MinMax",
    "MinSum",
    "SignFlip",
]
