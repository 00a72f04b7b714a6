"""Warnings for a caller that makes a hundred fits for a limit, and thousands for toys."""

from __future__ import annotations

import traceback
import warnings

_BETWEEN = ("pyhf_asymz", "pyhf", "cabinetry", "scipy")


class Warnings:
    """Says each thing once."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def once(self, message: str, topic: str | None = None) -> None:
        """Messages on one `topic` count as one."""
        if (topic or message) in self._said:
            return
        # `warnings.warn` shows a text once for each line of code, and so for one model of a loop.
        warnings.warn_explicit(f"pyhf-asymz: {message}", UserWarning, *_callers_line())
        self._said.add(topic or message)


def _callers_line() -> tuple[str, int]:
    for frame, line in traceback.walk_stack(None):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _BETWEEN:
            return frame.f_code.co_filename, line
    return __file__, 0
