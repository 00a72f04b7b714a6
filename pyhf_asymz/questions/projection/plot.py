"""The plot of a projection: Z0 against the luminosity."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_asymz.report.figure import RED, Z0_LABEL, frame, legend, mark_goals, palette


def draw_projection(
    axes: Any,
    curve: Sequence[tuple[float, float]],
    scale_for: Mapping[str, float | None],
    cap: float | None,
    caption: str,
) -> None:
    """Z0 against the luminosity factor, through the points where it reaches the goals."""
    colours = palette()
    reached = [(scale, float(goal)) for goal, scale in scale_for.items() if scale is not None]
    axes.plot(*np.reshape(sorted([*curve, *reached]), (-1, 2)).T, color=colours.first)
    axes.plot(*np.reshape(curve, (-1, 2)).T, "o", color=colours.first)
    mark_goals(axes)
    for scale, goal in reached:
        axes.plot(scale, goal, "D", color=colours.second)
        place = {"textcoords": "offset points", "va": "top", "fontsize": "small"}
        axes.annotate(rf"$\times$ {scale:.3g}", (scale, goal), (6, -5), **place)
    if cap is not None:
        axes.axhline(cap, color=RED, linewidth=1, label=f"cap at {cap:.2f}")
    axes.set(xscale="log", ylim=(0, None))
    axes.xaxis.set_major_formatter("{x:g}")
    frame(axes, "Luminosity factor", Z0_LABEL)
    legend(axes, caption)
