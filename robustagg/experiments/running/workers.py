"""Independent tasks on several cores, each with one thread, so that results do not depend on how many there are."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import torch

from robustagg.experiments.extras import require

Task = TypeVar("Task")
Result = TypeVar("Result")
_work: Callable[[Any], Any]


def run_tasks(
    work: Callable[[Task], Result], tasks: Sequence[Task], jobs: int
) -> Generator[tuple[Task, Result], None, None]:
    """Each task with its result, as it finishes."""
    if min(jobs, len(tasks)) <= 1:
        for task in tasks:
            yield task, with_one_thread(work, task)
        return
    pickled = pickle_work(work)
    context = multiprocessing.get_context("spawn")
    lifeline, our_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(jobs, len(tasks)), context, _start_worker, (pickled, lifeline))
    with pool, lifeline, our_end:
        pending = {pool.submit(_do, task): task for task in tasks}
        for future in as_completed(pending):
            yield pending[future], future.result()
        pool.shutdown()


def pickle_work(work: Callable[[Task], Result]) -> bytes:
    """Functions that another process could not import are sent with their code."""
    require("cloudpickle")
    import cloudpickle

    try:
        return cloudpickle.dumps(work)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(f"jobs must be 1, since the grid cannot be sent to other processes: {error}") from None


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Progress:
    """A line on standard error for each finished task."""

    def __init__(self, total: int, done: int = 0) -> None:
        self.total, self.done, self._skipped, self._start = total, done, done, time.monotonic()

    def advance(self, text: str) -> None:
        self.done += 1
        left = (time.monotonic() - self._start) / (self.done - self._skipped) * (self.total - self.done)
        print(f"[{self.done}/{self.total}, {int(left) // 60}:{int(left) % 60:02} left] {text}", file=sys.stderr)


def with_one_thread(work: Callable[[Task], Result], task: Task) -> Result:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return work(task)
    finally:
        torch.set_num_threads(threads)


def _start_worker(pickled: bytes, lifeline: Connection) -> None:
    global _work
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(lifeline,), daemon=True).start()
    _work = pickle.loads(pickled)


def _exit_with_parent(lifeline: Connection) -> None:
    """The pipe closes however the parent ends, by a kill too."""
    with suppress(EOFError, OSError):
        lifeline.recv()
    os._exit(1)


def _do(task: object) -> Any:
    return with_one_thread(_work, task)
