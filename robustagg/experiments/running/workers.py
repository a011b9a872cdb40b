"""Run independent tasks in several processes.

Each task gets one torch thread, so that its result does not depend on the number of cores.
"""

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
"""In a worker process, the function to call on each task. It is sent only once, since it may hold a data set."""


def run_tasks(
    work: Callable[[Task], Result], tasks: Sequence[Task], jobs: int
) -> Generator[tuple[Task, Result], None, None]:
    """Call `work` on each task, in up to `jobs` processes, and yield each task with its result as it finishes.

    With one job or one task, everything runs in this process. Closing the generator ends the workers at once.
    """
    worker_count = min(jobs, len(tasks))
    if worker_count <= 1:
        for task in tasks:
            yield task, with_one_thread(work, task)
        return

    pickled_work = pickle_work(work)
    context = multiprocessing.get_context("spawn")
    # Nothing is ever sent through this pipe. The workers exit when the parent's end closes.
    worker_end, parent_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(worker_count, context, initializer=_start_worker, initargs=(pickled_work, worker_end))
    # The pipe is closed before the pool, so that after an error the pool does not wait for the remaining tasks.
    with pool, worker_end, parent_end:
        task_by_future = {pool.submit(_run_in_worker, task): task for task in tasks}
        for future in as_completed(task_by_future):
            yield task_by_future[future], future.result()
        pool.shutdown()


def pickle_work(work: Callable[[Task], Result]) -> bytes:
    """Serialise `work` for another process. Functions that it could not import are sent with their code."""
    require("cloudpickle")
    import cloudpickle

    try:
        return cloudpickle.dumps(work)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(f"jobs must be 1, since the grid cannot be sent to other processes: {error}") from None


def with_one_thread(work: Callable[[Task], Result], task: Task) -> Result:
    """Return `work(task)`, with torch limited to one thread during the call."""
    previous_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return work(task)
    finally:
        torch.set_num_threads(previous_threads)


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Progress:
    """Prints a line to standard error for each finished task, with an estimate of the time left.

    Args:
        total: The number of tasks.
        done: How many of them had finished before. These do not count towards the estimate.
    """

    def __init__(self, total: int, done: int = 0) -> None:
        self.total = total
        self.done = done
        self._done_at_start = done
        self._start_time = time.monotonic()

    def advance(self, text: str) -> None:
        """Count one more task as finished, and print `text` about it."""
        self.done += 1
        elapsed = time.monotonic() - self._start_time
        seconds_per_task = elapsed / (self.done - self._done_at_start)
        seconds_left = int(seconds_per_task * (self.total - self.done))
        minutes, seconds = divmod(seconds_left, 60)
        print(f"[{self.done}/{self.total}, {minutes}:{seconds:02} left] {text}", file=sys.stderr)


def _start_worker(pickled_work: bytes, pipe_from_parent: Connection) -> None:
    global _work
    # Ctrl-C reaches the whole process group, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(pipe_from_parent,), daemon=True).start()
    _work = pickle.loads(pickled_work)


def _exit_with_parent(pipe_from_parent: Connection) -> None:
    """End this process once the pipe closes, which it does however the parent ends, even by a kill."""
    with suppress(EOFError, OSError):
        pipe_from_parent.recv()
    os._exit(1)


def _run_in_worker(task: object) -> Any:
    return with_one_thread(_work, task)
