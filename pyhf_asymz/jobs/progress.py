"""A progress bar on a terminal or in a notebook, and an occasional line in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG_SECONDS = 10.0

Advance = Callable[[int], None]


@contextmanager
def progress_bar(title: str, total: int | None, wanted: bool | None) -> Iterator[Advance]:
    """Gives a function to call with each amount of work done. `wanted=None`: only on a screen."""
    on_screen = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if wanted is False or not on_screen:
        yield _log_lines(title, total) if wanted else lambda _: None
        return

    from rich import progress
    from rich.console import Console

    columns = [progress.TextColumn("{task.description}", markup=False), progress.BarColumn()]
    if total is None:
        columns.append(progress.TimeElapsedColumn())
    else:
        columns += [progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
    # Redirecting the streams would be a global setting, and forked workers would inherit it.
    with progress.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task = bar.add_task(title, total=total)
        yield lambda amount: bar.advance(task, amount)


def _log_lines(title: str, total: int | None) -> Advance:
    done, last = 0, time.monotonic()
    if total is None:
        print(f"{title} ...", file=sys.stderr, flush=True)

    def advance(amount: int) -> None:
        nonlocal done, last
        done += amount
        if time.monotonic() - last > _LOG_SECONDS:
            last = time.monotonic()
            print(f"{title}: {done} of {total}", file=sys.stderr, flush=True)

    return advance
