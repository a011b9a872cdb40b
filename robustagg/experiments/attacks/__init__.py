"""What faulty clients send. m and σ are the coordinate-wise mean and standard deviation of the honest updates."""

from robustagg.experiments.attacks.adaptive import AdaptiveALIE, AdaptiveIPM
from robustagg.experiments.attacks.base import Attack, Knowledge
from robustagg.experiments.attacks.formulas import ALIE, IPM, Crash, Gaussian, Mimic, MinMax, MinSum, SignFlip
from robustagg.experiments.attacks.poisoning import Backdoor, LabelFlip

__all__ = [
    "ALIE",
    "IPM",
    "AdaptiveALIE",
    "AdaptiveIPM",
    "Attack",
    "Backdoor",
    "Crash",
    "Gaussian",
    "Knowledge",
    "LabelFlip",
    "Mimic",
    "MinMax",
    "MinSum",
    "SignFlip",
]
