"""Aggregation rules for experiments: ours, and those to compare them with.

A rule is called with the (n, d) tensor of a round's updates, and with f, the number of faulty clients that it should
expect. Every rule also takes the keyword setting `f`, which overrides that number. Unless its docstring says
otherwise, a rule needs n > 2f, and its result has the (d,) aggregate as `value`.

An experiment passes further arguments to a rule that has a parameter of that name:

    ids         the clients' ids
    reference   the server's own update
    weights     the clients' numbers of examples, if the training is weighted

Example:
    >>> import torch
    >>> from robustagg.experiments import rules
    >>> updates = torch.tensor([[1.0, 1.0], [2.0, 3.0], [90.0, -90.0]])
    >>> rules.CoordinateMedian()(updates, f=1).value
    tensor([2., 1.])
"""

from robustagg.experiments.rules.clipping import CenteredClipping
from robustagg.experiments.rules.clustering import FLAME, SignGuard
from robustagg.experiments.rules.coordinates import CoordinateMedian, Mean, TrimmedMean
from robustagg.experiments.rules.geometric import GeometricMedian, Reputation, ServerAlone
from robustagg.experiments.rules.krum import MDA, Bulyan, Krum, MultiKrum
from robustagg.experiments.rules.similarity import FLTrust, FoolsGold
from robustagg.experiments.rules.spectral import CAF, DnC

__all__ = [
    "CAF",
    "FLAME",
    "MDA",
    "Bulyan",
    "CenteredClipping",
    "CoordinateMedian",
    "DnC",
    "FLTrust",
    "FoolsGold",
    "GeometricMedian",
    "Krum",
    "Mean",
    "MultiKrum",
    "Reputation",
    "ServerAlone",
    "SignGuard",
    "TrimmedMean",
]
