"""Figures, made without pyplot so that no global state is touched and no screen is needed."""

from __future__ import annotations

import io
import os
from typing import Any

from pyhf_asymz.errors import InputError
from pyhf_asymz.report.files import Path, write_atomically
from pyhf_asymz.report.table import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#555555"
Z0_LABEL = "Expected significance $Z_0$"
_FORMATS = ("pdf", "png", "svg")


def new_axes(size: tuple[float, float]) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            "Plots need matplotlib. Install the 'plot' extra: pip install matplotlib."
        ) from None
    return Figure(figsize=size, layout="constrained").add_subplot()


def file_format(path: Path) -> str:
    suffix = os.path.splitext(path)[1].lower().lstrip(".")
    if suffix not in _FORMATS:
        raise InputError(f"{os.fspath(path)}: a plot's name must end in .pdf, .png or .svg.")
    return suffix


def require_drawable(path: Path) -> None:
    """Find out before long work whether its plot can be made."""
    file_format(path)
    new_axes((1, 1))


def save(figure: Any, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format(path), dpi=160)
    write_atomically(path, buffer.getvalue())


def literal(name: object, longest: int = 48) -> str:
    """A name that matplotlib will not read as mathematics, shortened in the middle if need be."""
    words = printable(str(name))
    if len(words) > longest:
        words = f"{words[: longest // 2]}…{words[1 - longest // 2 :]}"
    return words.replace("$", r"\$")


def frame(axes: Any, x_label: str, y_label: str) -> None:
    """Ticks inside on all four sides, as is usual in particle physics."""
    axes.set_xlabel(x_label, loc="right")
    axes.set_ylabel(y_label, loc="top")
    axes.minorticks_on()
    axes.tick_params(which="both", direction="in", top=True, right=True)


def mark_goals(axes: Any, vertical: bool = False) -> None:
    """Lines at 3σ and 5σ."""
    line = axes.axvline if vertical else axes.axhline
    for goal, style in ((3, ":"), (5, "--")):
        line(goal, color=GREY, linestyle=style, linewidth=1, label=f"{goal}σ")
