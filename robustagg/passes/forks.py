"""A decorator that keeps torch's threads working in a forked process."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")
_IMPORTING_PROCESS = os.getpid()


def safe_after_fork(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a function so that, in a forked process, it runs on a new thread.

    A fork copies only the calling thread. In the child, torch's parallel operations on that thread would wait for ever
    for OpenMP workers that were not copied. A new thread starts workers of its own.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        if not _needs_new_thread():
            return function(*arguments, **keywords)
        with ThreadPoolExecutor(1) as executor:
            return executor.submit(function, *arguments, **keywords).result()

    return call


def _needs_new_thread() -> bool:
    if os.getpid() == _IMPORTING_PROCESS or torch.get_num_threads() == 1:
        return False
    # CUDA's streams belong to the calling thread, and a process that has them was not forked after heavy work.
    return not torch.cuda.is_initialized()
