"""Run independent tasks on an existing Ray cluster, with the same results as on one core."""

import logging
import pickle
import socket
from collections.abc import Callable, Generator, Sequence
from typing import Any
from urllib.parse import urlsplit

from robustagg import __version__
from robustagg.experiments.extras import require
from robustagg.experiments.running.workers import Result, Task, pickle_work, with_one_thread

_CONNECT_TIMEOUT_SECONDS = 10


def run_on_ray(
    work: Callable[[Task], Result], tasks: Sequence[Task], address: str
) -> Generator[tuple[Task, Result], None, None]:
    """Call `work` on each task on the cluster, and yield each task with its result as it finishes.

    If the caller has already connected to Ray, that connection is used and left open. Closing the generator cancels
    the remaining tasks.
    """
    if not tasks:
        return
    require("ray")
    import ray

    owns_connection = not ray.is_initialized()
    if owns_connection:
        _check_reachable(address)
        ray.init(address, logging_level=logging.ERROR)

    pending: dict[Any, Task] = {}
    try:
        shared_work = ray.put(pickle_work(work))
        run_on_node = ray.remote(num_cpus=1)(_do)
        pending = {run_on_node.remote(shared_work, task, __version__): task for task in tasks}
        while pending:
            ready, _ = ray.wait(list(pending), num_returns=1)
            future = ready[0]
            result = ray.get(future)
            yield pending.pop(future), result
    except ray.exceptions.RayError as error:
        cause = getattr(error, "cause", error)
        remedy = f"Each node needs robustagg {__version__}, and any module that your model imports."
        raise ChildProcessError(f"a run failed on the cluster: {cause!r}. {remedy}") from error
    finally:
        for future in pending:
            ray.cancel(future, force=True)
        if owns_connection:
            ray.shutdown()


def _check_reachable(address: str) -> None:
    """Raise an error if nothing listens at the address. Ray itself would keep trying for minutes."""
    if address == "auto":
        return
    url = address
    if "://" not in address:
        url = f"//{address}"  # Without the slashes, urlsplit finds no host.
    parts = urlsplit(url)
    if not (parts.hostname and parts.port):
        raise ValueError(f'ray must be "auto", HOST:PORT or ray://HOST:PORT, got {address!r}')
    try:
        socket.create_connection((parts.hostname, parts.port), _CONNECT_TIMEOUT_SECONDS).close()
    except OSError as error:
        raise ConnectionError(
            f"no Ray cluster answers at {address} ({error}); start one with ray start --head"
        ) from None


def _do(pickled_work: bytes, task: object, driver_version: str) -> Any:
    """Run one task on a node of the cluster.

    The node imports this function from its own copy of robustagg. Its name and module must therefore stay, so that
    a node with another version gets as far as saying so.
    """
    if driver_version != __version__:
        raise RuntimeError(f"this node has robustagg {__version__}")
    return with_one_thread(pickle.loads(pickled_work), task)
