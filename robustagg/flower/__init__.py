"""Strategies for Flower's Message API. `robustagg.flower.legacy` has the one for `flwr.server.strategy`.

`FedGeometricMedian` replaces FedAvg. `RobustStrategy` puts the same defence in front of a server optimiser, such as
FedAdam, or of your own subclass. Both describe their latest round in `last_round`, a `RoundReport`.
"""

from robustagg.flower import legacy as legacy
from robustagg.flower.strategy import FedGeometricMedian
from robustagg.flower.wrapper import RobustStrategy
from robustagg.report import RoundReport

__all__ = ["FedGeometricMedian", "RobustStrategy", "RoundReport"]
