"""Independent tasks on an existing Ray cluster, with the same results as on one core."""

import logging
import pickle
import socket
from collections.abc import Callable, Generator, Sequence
from typing import Any
from urllib.parse import urlsplit

from robustagg import __version__
from robustagg.experiments.extras import require
from robustagg.experiments.running.workers import Result, Task, pickle_work, with_one_thread

_PATIENCE = 10


def run_on_ray(
    work: Callable[[Task], Result], tasks: Sequence[Task], address: str
) -> Generator[tuple[Task, Result], None, None]:
    """Each task with its result, as it finishes. A connection that the caller has made is used, and left open."""
    if not tasks:
        return
    require("ray")
    import ray

    ours = not ray.is_initialized()
    if ours:
        _check_reachable(address)
        ray.init(address, logging_level=logging.ERROR)
    pending: dict[Any, Task] = {}
    try:
        shared, remote = ray.put(pickle_work(work)), ray.remote(num_cpus=1)(_do)
        pending = {remote.remote(shared, task, __version__): task for task in tasks}
        while pending:
            (finished,), _ = ray.wait(list(pending))
            result = ray.get(finished)
            yield pending.pop(finished), result
    except ray.exceptions.RayError as error:
        remedy = f"Each node needs robustagg {__version__}, and any module that your model imports."
        raise ChildProcessError(f"a run failed on the cluster: {getattr(error, 'cause', error)!r}. {remedy}") from error
    finally:
        for waiting in pending:
            ray.cancel(waiting, force=True)
        if ours:
            ray.shutdown()


def _check_reachable(address: str) -> None:
    """Ray itself would keep trying for minutes."""
    if address == "auto":
        return
    parts = urlsplit(address if "://" in address else f"//{address}")
    if not (parts.hostname and parts.port):
        raise ValueError(f'ray must be "auto", HOST:PORT or ray://HOST:PORT, got {address!r}')
    try:
        socket.create_connection((parts.hostname, parts.port), _PATIENCE).close()
    except OSError as error:
        raise ConnectionError(
            f"no Ray cluster answers at {address} ({error}); start one with ray start --head"
        ) from None


def _do(pickled: bytes, task: object, version: str) -> Any:
    if version != __version__:
        raise RuntimeError(f"this node has robustagg {__version__}")
    return with_one_thread(pickle.loads(pickled), task)
