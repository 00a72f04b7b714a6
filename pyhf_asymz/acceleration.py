"""Whether fits run on the compiled kernels or on their NumPy twins.

Numba takes most of a second to load, which is longer than a short job takes. So a process starts
on NumPy, and changes over once it has done about that much work. PYHF_ASYMZ_KERNELS=numba or
=numpy forces the choice.
"""

from __future__ import annotations

import gc
import os
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from pyhf_asymz.context import set_to
from pyhf_asymz.errors import InputError, suggestion

VARIABLE = "PYHF_ASYMZ_KERNELS"
_CHOICES = ("auto", "numba", "numpy")

MOST_SHARED_PARAMETERS = 600
"""Beyond this the time goes to linear algebra, at which BLAS is quicker than compiled loops."""

# Seconds of work on NumPy. They are counted and not timed, so that a job always runs alike.
# Where the compiled code cannot be kept on disk, every process has to compile it anew.
_WORTH_LOADING, _WORTH_COMPILING = 1.0, 100.0
_PER_CALL, _PER_FIT, _PER_ELEMENT = 3e-3, 5e-6, 8e-8

_pinned: ContextVar[bool | None] = ContextVar("pinned", default=None)
_threads: ContextVar[int] = ContextVar("threads", default=1)
_work_done = 0.0


def estimated_seconds(fits: int, elements: int) -> float:
    """Roughly what NumPy needs for a batch of fits whose arrays have this many elements each."""
    return _PER_CALL + fits * (_PER_FIT + _PER_ELEMENT * elements)


def count_work(seconds: float) -> None:
    """Note work that runs on NumPy, or is about to."""
    global _work_done
    _work_done += seconds


def kernels() -> Any:
    """The module of compiled kernels if it is to be used now, or else None."""
    pinned = _pinned.get()
    wanted = is_wanted(_work_done) if pinned is None else pinned
    return _load() if wanted else None


def is_forced() -> bool:
    """Whether the user wants the compiled kernels even where they do not pay."""
    return os.environ.get(VARIABLE) == "numba"


def is_wanted(seconds: float) -> bool:
    """Whether this much work on NumPy should go to the compiled kernels instead."""
    choice = os.environ.get(VARIABLE) or "auto"
    if choice not in _CHOICES:
        raise InputError(f"{VARIABLE} cannot be {choice!r}. {suggestion(choice, _CHOICES)}")
    if choice == "numba" and _load() is None:
        raise InputError(
            f"{VARIABLE}=numba needs a Numba that works with this NumPy. "
            "Install the 'fast' extra: pip install 'pyhf-asymz[fast]'."
        )
    if choice != "auto" or seconds < _WORTH_LOADING:
        return choice == "numba"
    return (compiled := _load()) is not None and (compiled.IS_KEPT or seconds >= _WORTH_COMPILING)


def pinned(compiled: bool) -> AbstractContextManager[None]:
    """Use the same kernels throughout a job, whatever its processes have done before.

    The twins differ in their last digits, and a result must not depend on who computed it.
    """
    return set_to(_pinned, compiled)


def threads() -> int:
    """How many fits of a batch the compiled kernels may make at once."""
    return _threads.get()


def on_threads(count: int) -> AbstractContextManager[None]:
    """Allow so many. The fits of a batch are independent, so no result depends on it."""
    return set_to(_threads, count)


@cache
def _load() -> Any:
    if find_spec("numba") is None:
        return None
    # Numba makes a million objects that stay, and collecting among them doubles its start-up.
    collecting = gc.isenabled()
    gc.disable()
    try:
        import_module("numba")
    except ImportError:
        # It refuses a NumPy that is newer than itself, and the twins give the same answers.
        return None
    else:
        return import_module("pyhf_asymz.compiled.entry")
    finally:
        if collecting:
            gc.enable()
