"""Running independent tasks in this process, in local processes, or on Dask.

Each executor calls `function(shared, task)` for the tasks of a mapping, and yields their keys and results as
they finish. A task that keeps killing its worker gives `None`.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, wait
from itertools import islice
from typing import Any, TypeVar

import torch

from torchqc.errors import InputError, TorchQCError
from torchqc.extras import require

Task = TypeVar("Task")
Result = TypeVar("Result")
Finished = Generator[tuple[int, Result | None], None, None]

_SUBMITTED = 4096  # at a time; a scheduler slows down under many more
_CONNECTING = 20  # seconds


def in_turn(
    function: Callable[[Any, Task], Result], shared: Any, tasks: Mapping[int, Task]
) -> Finished[Result]:
    for key, task in tasks.items():
        yield key, function(shared, task)


def in_processes(
    function: Callable[[Any, Task], Result], shared: Any, tasks: Mapping[int, Task], workers: int
) -> Finished[Result]:
    """Each worker is a pool of its own, so that a death is traced to one task. That task is tried again."""
    loky, threads = require("loky", "label"), max(1, torch.get_num_threads() // workers)
    waiting, tried, idle, running = list(tasks)[::-1], set[int](), list[Any](), dict[Any, tuple[int, Any]]()
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                if not idle:
                    idle.append(
                        loky.ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(), threads))
                    )
                key, pool = waiting.pop(), idle.pop()
                running[pool.submit(function, shared, tasks[key])] = key, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, pool = running.pop(future)
                if not isinstance(future.exception(), loky.process_executor.TerminatedWorkerError):
                    idle.append(pool)
                    yield key, future.result()
                elif key in tried:
                    yield key, None
                else:
                    tried.add(key)
                    waiting.append(key)
    except BrokenExecutor as error:
        raise TorchQCError(f"a worker could not load its task: {error.__cause__ or error}") from error
    finally:
        for pool in (*idle, *(pool for _, pool in running.values())):
            pool.shutdown(kill_workers=True)


def _serve(parent: int, threads: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(threads)
    threading.Thread(target=watch, daemon=True).start()


def on_dask(
    function: Callable[[Any, Task], Result], shared: Any, tasks: Mapping[int, Task], address: str
) -> Finished[Result]:
    """The scheduler itself gives a dead worker's tasks to the others."""
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        # A task's result, unlike scattered data, is made again when its worker dies.
        held, waiting, keys = client.submit(_same, shared, pure=False), iter(tasks), {}
        finished = distributed.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for key in islice(waiting, count):
                keys[future := client.submit(function, held, tasks[key], pure=False)] = key
                finished.add(future)

        submit(_SUBMITTED)
        for future in finished:
            try:
                result = future.result()
            except distributed.KilledWorker:
                result = None
            except (CancelledError, OSError) as error:
                raise TorchQCError(f"the Dask scheduler at {address} was lost: {error}") from error
            yield keys.pop(future), result
            submit(1)


def _same(value: Any) -> Any:
    return value
