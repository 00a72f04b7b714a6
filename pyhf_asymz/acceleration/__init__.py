"""Whether fits run on the compiled kernels or on their NumPy twins.

The kernels are several times quicker, but take half a second to load and minutes to compile. So a
process starts on NumPy, and pays either cost only once twice as much work lies ahead.

A job that knows how much lies ahead announces it. A loop in a user's program cannot, and is taken
to go on for a quarter as long as it has run. Should it end at once, it takes an eighth longer.

Work is measured in seconds on NumPy. They are estimated and not timed, so that a job always runs
alike. PYHF_ASYMZ_KERNELS=numba or =numpy forces the choice.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from pyhf_asymz.acceleration import loader
from pyhf_asymz.context import set_to
from pyhf_asymz.errors import InputError, suggestion

VARIABLE = "PYHF_ASYMZ_KERNELS"
_CHOICES = ("auto", "numba", "numpy")

_WORTH_LOADING, _WORTH_COMPILING = 1.0, 200.0
_STILL_TO_COME = 1 / 4
_PER_CALL, _PER_FIT, _PER_ELEMENT = 3e-3, 5e-6, 8e-8


@dataclass
class _Work:
    """`ahead` is the most that has ever lain ahead, since loaded kernels cost nothing more."""

    done: float = 0.0
    ahead: float = 0.0


_OF_THE_PROCESS = _Work()
_work: ContextVar[_Work] = ContextVar("work", default=_OF_THE_PROCESS)
_pinned: ContextVar[bool | None] = ContextVar("pinned", default=None)
_threads: ContextVar[int] = ContextVar("threads", default=1)


def estimated_seconds(fits: int, elements: int) -> float:
    """Roughly what NumPy needs for a batch of fits whose arrays have this many elements each."""
    return _PER_CALL + fits * (_PER_FIT + _PER_ELEMENT * elements)


def announce(seconds: float) -> None:
    """Say that about this much work is left, of a kind that the kernels could do."""
    if _pinned.get() is None:
        work = _work.get()
        work.ahead = max(work.ahead, seconds)


def count_work(seconds: float) -> None:
    """Note such work that runs on NumPy."""
    _work.get().done += seconds


def pacer(steps: int) -> Callable[[int], None]:
    """A function to call with each number of these steps made. It announces the rest."""
    work = _work.get()
    before, made = work.done, 0

    def advance(amount: int) -> None:
        nonlocal made
        if made := made + amount:
            announce((work.done - before) / made * (steps - made))

    return advance


def kernels() -> Any:
    """The module of compiled kernels if it is to be used now, or else None."""
    wanted, work = _pinned.get(), _work.get()
    if wanted is None:
        wanted = is_wanted(max(work.ahead, _STILL_TO_COME * work.done))
    return loader.kernels() if wanted else None


def is_forced() -> bool:
    """Whether the user wants the compiled kernels even where they do not pay."""
    return os.environ.get(VARIABLE) == "numba"


def is_open() -> bool:
    """Whether the amount of work has any say in the choice."""
    return loader.has_numba() and os.environ.get(VARIABLE) not in ("numba", "numpy")


def is_wanted(seconds: float, cores: int = 1) -> bool:
    """Whether this much work should go to the kernels, which are compiled now if that pays.

    The work could be spread over so many `cores`, and the compiler cannot.
    """
    choice = os.environ.get(VARIABLE) or "auto"
    if choice not in _CHOICES:
        raise InputError(f"{VARIABLE} cannot be {choice!r}. {suggestion(choice, _CHOICES)}")
    if choice == "numba":
        loader.require_numba(f"{VARIABLE}=numba")
        return loader.is_ready(may_compile=True)
    if choice == "numpy" or seconds < _WORTH_LOADING:
        return False
    return loader.is_ready(may_compile=seconds / cores >= _WORTH_COMPILING)


def pinned(compiled: bool | None) -> AbstractContextManager[None]:
    """Use the same kernels throughout a job, whatever its processes have done before.

    The twins differ in their last digits, and a result must not depend on who computed it. So a
    worker on another machine compiles the kernels if it has to. None leaves the choice open.
    """
    return set_to(_pinned, compiled)


def afresh() -> AbstractContextManager[None]:
    """Choose by the work of this block alone, so that it runs alike in any process."""
    return set_to(_work, _Work())


def threads() -> int:
    """How many fits of a batch the compiled kernels may make at once."""
    return _threads.get()


def on_threads(count: int) -> AbstractContextManager[None]:
    """Allow so many. The fits of a batch are independent, so no result depends on it."""
    return set_to(_threads, count)
