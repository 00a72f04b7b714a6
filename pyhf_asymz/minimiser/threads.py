"""Keep BLAS on one thread during a fit, and put it back afterwards.

These matrices are so small that threads only slow them down, and they would also make the
last digits depend on the number of cores.

The limit of OpenBLAS on its own threads holds for the process, so the first caller sets it and
the last one lifts it. That of MKL, and of a BLAS on OpenMP, holds for the calling thread.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_process_limit = ExitStack()
_users = 0
_this_thread = threading.local()


@cache
def _libraries() -> tuple[Any, Any]:
    """The controllers of the limits that hold for the process, and for one thread."""
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")
    by_thread = [
        library["filepath"]
        for library in blas.info()
        if library["internal_api"] == "mkl" or library.get("threading_layer") == "openmp"
    ]
    others = [
        library["filepath"] for library in blas.info() if library["filepath"] not in by_thread
    ]
    return blas.select(filepath=others), blas.select(filepath=by_thread)


@contextmanager
def one_thread() -> Iterator[None]:
    """Nested uses cost nothing."""
    if getattr(_this_thread, "limited", False):
        yield
        return
    with _for_the_process(), _libraries()[1].limit(limits=1):
        _this_thread.limited = True
        try:
            yield
        finally:
            _this_thread.limited = False


@contextmanager
def _for_the_process() -> Iterator[None]:
    global _users
    with _lock:
        if not _users:
            _process_limit.enter_context(_libraries()[0].limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _process_limit.close()
