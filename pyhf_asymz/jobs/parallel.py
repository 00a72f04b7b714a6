"""Run one function on many items: here, in local processes, or on any executor."""

from __future__ import annotations

import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from pyhf_asymz.errors import InputError
from pyhf_asymz.settings import count

# Enough to keep a cluster busy, and few enough that waiting results take little memory.
_REMOTE_WINDOW = 512


class Lost:
    """Stands in for the result of an item whose worker died each time it was tried."""


@dataclass(frozen=True)
class Workers:
    """Where to run. An `executor` is a `concurrent.futures.Executor` or a Dask `Client`."""

    workers: int = 1
    scheduler: str | None = None
    executor: Any = None

    def __post_init__(self) -> None:
        local = count("workers", self.workers) > 1
        if local + (self.scheduler is not None) + (self.executor is not None) > 1:
            raise InputError("Give only one of --workers, --scheduler and an executor.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError("executor must be a concurrent.futures.Executor or a Dask Client.")

    def run(
        self, function: Callable[[Any], Any], items: Iterable[tuple[int, Any]]
    ) -> Generator[tuple[int, Any], None, None]:
        """Each item's index and result, as they finish. Close the iterator to stop early."""
        if self.scheduler is None and self.executor is None and self.workers == 1:
            yield from ((index, function(item)) for index, item in items)
            return
        # Pickled once here, rather than once for every item.
        payload, waiting = pickle.dumps(function), deque(items)
        if self.workers > 1:
            yield from _in_processes(payload, waiting, int(self.workers))
        elif waiting:
            with ExitStack() as stack:
                executor = self.executor or stack.enter_context(_connect(str(self.scheduler)))
                if hasattr(executor, "get_executor"):
                    executor = executor.get_executor(pure=False)
                yield from _on(executor, payload, waiting, _REMOTE_WINDOW)
            yield from ((index, Lost()) for index, _ in waiting)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install the 'dask' extra: pip install 'dask[distributed]'."
        ) from None
    try:
        return Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Check the address."
        ) from None


def _call(payload: bytes, item: Any) -> Any:
    return pickle.loads(payload)(item)


def _on(
    executor: Executor, payload: bytes, waiting: deque[tuple[int, Any]], window: int
) -> Iterator[tuple[int, Any]]:
    """Work off `waiting`. If the executor breaks, the unfinished items are put back."""
    running: dict[Future[Any], tuple[int, Any]] = {}
    broken = False
    try:
        while running or (waiting and not broken):
            while waiting and len(running) < window and not broken:
                try:
                    running[executor.submit(_call, payload, waiting[0][1])] = waiting[0]
                    waiting.popleft()
                except BrokenExecutor:
                    broken = True
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                entry, error = running.pop(future), future.exception()
                if isinstance(error, BrokenExecutor):
                    broken = True
                    waiting.appendleft(entry)
                else:
                    # Dask retries by itself, and then gives up with a KilledWorker.
                    killed = type(error).__name__ == "KilledWorker"
                    yield entry[0], Lost() if killed else future.result()
    finally:
        for future in running:
            future.cancel()


def _in_processes(
    payload: bytes, waiting: deque[tuple[int, Any]], workers: int
) -> Iterator[tuple[int, Any]]:
    while waiting:
        yield from _in_one_pool(payload, waiting, min(workers, len(waiting)))
        # A worker died. Try the items that were under way one by one, to find any that kills.
        for _ in range(min(len(waiting), 2 * workers)):
            suspect = deque([waiting.popleft()])
            yield from _in_one_pool(payload, suspect, 1)
            yield from ((index, Lost()) for index, _ in suspect)


def _in_one_pool(
    payload: bytes, waiting: deque[tuple[int, Any]], workers: int
) -> Iterator[tuple[int, Any]]:
    from concurrent.futures import ProcessPoolExecutor

    with ProcessPoolExecutor(workers, initializer=_start_worker) as pool:
        try:
            yield from _on(pool, payload, waiting, 2 * workers)
        except BaseException:
            # Otherwise leaving the block would wait for the running items.
            for process in list(pool._processes.values()):
                process.terminate()
            raise


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    from multiprocessing import parent_process

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def watch() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
