"""A round of `RobustAggregator` beside NVFlare's own average, on tensors shaped like ResNet-18."""

import logging
from collections.abc import Iterator
from functools import partial

import torch
from nvflare.apis.fl_context import FLContext
from nvflare.app_common.abstract.fl_model import FLModel
from nvflare.app_common.aggregators.weighted_aggregation_helper import WeightedAggregationHelper
from nvflare.app_common.app_constant import AppConstants
from torch import Tensor

from benchmarks.measuring import Verdict, median_times, models_with_outliers, print_times
from benchmarks.strategies import count_parameters, resnet18_shapes, to_record
from robustagg.nvflare import RobustAggregator

StateDict = dict[str, Tensor]

_SITES = 10
_AVERAGE = "NVFlare's average"


def run() -> Iterator[Verdict]:
    """Compare the time from taking the sites' replies to having the next model."""
    points, global_model = models_with_outliers(_SITES, count_parameters(resnet18_shapes()))
    sent = _state_dict(global_model)
    replies = {f"site-{number}": _state_dict(row) for number, row in enumerate(points, 1)}

    aggregators = {"RobustAggregator": RobustAggregator(), "with reputation": RobustAggregator(reputation=True)}
    for aggregator in aggregators.values():
        aggregator.logger.setLevel(logging.ERROR)  # Every round would name the outliers.
    calls = {name: partial(_robust_round, aggregator, sent, replies) for name, aggregator in aggregators.items()}
    calls[_AVERAGE] = partial(_average, replies)
    times = median_times(calls, repeats=9)
    print_times(f"A round in NVFlare, ResNet-18 from {_SITES} sites", times)
    for name in aggregators:
        yield Verdict(f"NVFlare, {name}: time over its own average's", times[name] / times[_AVERAGE], limit=None, aim=1)


def _state_dict(parameters: Tensor) -> StateDict:
    record = to_record(parameters, resnet18_shapes(), batch_norm=True)
    return {key: torch.from_numpy(array.numpy()) for key, array in record.items()}


def _robust_round(aggregator: RobustAggregator, sent: StateDict, replies: dict[str, StateDict]) -> StateDict:
    aggregator.fl_ctx = FLContext()
    aggregator.fl_ctx.set_prop(AppConstants.GLOBAL_MODEL, {"weights": sent}, private=True, sticky=False)
    for site, params in replies.items():
        aggregator.accept_model(FLModel(params=params, meta={"client_name": site}))
    model = aggregator.aggregate_model()
    assert model.metrics["num-rejected"] == 0
    return model.params


def _average(replies: dict[str, StateDict]) -> StateDict:
    """Do what NVFlare's FedAvg controller does without an aggregator."""
    helper = WeightedAggregationHelper()
    for site, params in replies.items():
        helper.add(params, weight=100.0, contributor_name=site, contribution_round=0)
    return helper.get_result()
