"""Keep BLAS on one thread during a fit, and put it back afterwards.

These matrices are so small that threads only slow them down, and they would also make the
last digits depend on the number of cores.

The limit of OpenBLAS on its own threads holds for the process, so the first caller sets it and
the last one lifts it. That of MKL, and of a BLAS on OpenMP, holds for the calling thread.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

Limits = list[tuple[Any, int]]
"""Libraries, each with a number of threads."""

_lock = threading.Lock()
_users = 0
_process_limits: Limits = []
_this_thread = threading.local()


@cache
def _libraries() -> tuple[list[Any], list[Any]]:
    """The libraries whose limit holds for the process, and for one thread."""
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas").lib_controllers
    by_thread = [
        library
        for library in blas
        if library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"
    ]
    return [library for library in blas if library not in by_thread], by_thread


@contextmanager
def one_thread() -> Iterator[None]:
    """Nested uses cost nothing."""
    global _users, _process_limits
    if getattr(_this_thread, "limited", False):
        yield
        return
    by_process, by_thread = _libraries()
    with _lock:
        if not _users:
            _process_limits = _limit(by_process)
        _users += 1
    own_limits, _this_thread.limited = _limit(by_thread), True
    try:
        yield
    finally:
        _this_thread.limited = False
        _restore(own_limits)
        with _lock:
            _users -= 1
            if not _users:
                _restore(_process_limits)


def _limit(libraries: list[Any]) -> Limits:
    """Set one thread, and return what was set before."""
    before = [(library, library.num_threads) for library in libraries]
    for library in libraries:
        library.set_num_threads(1)
    return before


def _restore(limits: Limits) -> None:
    for library, threads in limits:
        library.set_num_threads(threads)
