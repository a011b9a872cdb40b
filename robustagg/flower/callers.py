"""What Flower does not tell a strategy, read from the calls that lead to it."""

import inspect
from collections.abc import Iterator
from types import FrameType


def privacy_wrapper() -> str | None:
    """The name of Flower's differential privacy wrapper, if the strategy is called through one."""
    for frame in _callers("configure_train", "configure_fit", "aggregate_train", "aggregate_fit"):
        for kind in type(frame.f_locals.get("self")).__mro__:
            if kind.__module__.startswith("flwr.") and kind.__name__.startswith(("DifferentialPrivacy", "DPFedAvg")):
                return kind.__name__
    return None


def last_round_number() -> int | None:
    """From the legacy server's loop or workflow, or from a `start` that is not ours."""
    for frame in _callers("start", "fit", "__call__"):
        if isinstance(rounds := frame.f_locals.get("num_rounds"), int):
            return rounds
    return None


def _callers(*names: str) -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name in names:
            yield frame
