"""Work shared among threads, which compiled code allows because it releases the GIL."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress


def for_each(function: Callable[[int], None], items: range, threads: int) -> None:
    """Call the function on each item, in this thread and up to `threads` in all."""
    waiting, helpers = iter(items), []

    def work() -> None:
        for item in waiting:
            function(item)

    if threads <= 1:
        work()
        return
    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            # Where an account may start no more threads, fewer do the work.
            with suppress(RuntimeError):
                for _ in range(threads - 1):
                    helpers.append(pool.submit(work))
            work()
        finally:
            # After Ctrl-C or an error, leave the helpers nothing to begin.
            list(waiting)
    for helper in helpers:
        helper.result()
