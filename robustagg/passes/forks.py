"""Keep torch's threads working in a forked process."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")
_FIRST_PROCESS = os.getpid()


def safe_after_fork(function: Callable[P, T]) -> Callable[P, T]:
    """The thread that forked still waits for OpenMP workers that did not come along. A new one starts its own."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        # CUDA's streams belong to the calling thread, and a process that has them was not forked after heavy work.
        if os.getpid() == _FIRST_PROCESS or torch.get_num_threads() == 1 or torch.cuda.is_initialized():
            return function(*arguments, **keywords)
        with ThreadPoolExecutor(1) as fresh:
            return fresh.submit(function, *arguments, **keywords).result()

    return call
