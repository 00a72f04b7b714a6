"""The plots of toys, summaries and projections, from plain numbers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_asymz.report.figure import BLUE, GREY, ORANGE, RED, Z0_LABEL, frame, literal, mark_goals


def draw_q0_distributions(
    axes: Any,
    edges: Sequence[float],
    null: Sequence[float],
    signal: Sequence[float],
    z0: float,
    median: float,
    caption: str,
) -> None:
    """Both histograms, with the probability of each bin if √q0 is Gaussian about 0 or `z0`."""
    roots, centres = np.sqrt(edges), (np.array(edges[1:]) + edges[:-1]) / 2
    lowest = 1.0
    for shares, mean, colour, name in ((null, 0, BLUE, "μ = 0"), (signal, z0, ORANGE, "signal")):
        tail = np.array([1, *(math.erfc((root - mean) / math.sqrt(2)) / 2 for root in roots[1:])])
        axes.stairs(shares, edges, color=colour, fill=True, alpha=0.35, label=f"{name}, toys")
        axes.plot(centres, -np.diff(tail), color=colour, label=f"{name}, asymptotic")
        visible = np.array(shares)[centres < 1.6 * median + 4]
        lowest = min(lowest, visible[visible > 0].min(initial=1))
    axes.axvline(median, color="black", linestyle="--", linewidth=1, label="median of signal toys")
    axes.set(yscale="log", xlim=(0, edges[-1]), ylim=(max(min(lowest / 10, 1e-4), 1e-300), 3))
    frame(axes, "$q_0$", "Probability per bin")
    axes.set_title(f"$Z_0$ from {caption}", fontsize="medium", loc="left")
    axes.figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")


def draw_summary(
    axes: Any,
    z0: float,
    stat_only: float,
    channels: Sequence[tuple[str, float | None, float | None]],
    systematics: Sequence[tuple[str, float, float]],
) -> None:
    """Channels (name, alone, without) above, and systematics (name, gain, pull) below."""
    figure = axes.figure
    heights = [len(channels) + 1, len(systematics) + 1][: 1 + bool(systematics)]
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights, width_ratios=(3, 1))
    axes.remove()

    top = figure.add_subplot(grid[0, 0])
    names, alone, without = zip(*channels, strict=True)
    at = _name_rows(top, names)
    top.barh(at, np.nan_to_num(np.array(alone, float)), 0.6, color=BLUE, label="as the only SR")
    top.plot(np.array(without, float), at, "o", color=ORANGE, label="without it", clip_on=False)
    top.axvline(z0, color="black", linewidth=1, label=f"all: {z0:.2f}")
    top.axvline(stat_only, color=GREY, linestyle=":", label=f"statistics only: {stat_only:.2f}")
    top.set_xlim(0, None)
    top.set_xlabel(Z0_LABEL, loc="right")
    key = figure.add_subplot(grid[0, 1])
    key.axis("off")
    key.legend(*top.get_legend_handles_labels(), loc="upper left", frameon=False, fontsize="small")
    if not systematics:
        return

    names, gains, pulls = zip(*systematics, strict=True)
    left, right = figure.add_subplot(grid[1, 0]), figure.add_subplot(grid[1, 1])
    left.barh(_name_rows(left, names), gains, 0.6, color=BLUE)
    left.set_xlabel("Gain in $Z_0$ if fixed (the gains do not add)", loc="right")
    right.axvspan(-1, 1, color=GREY, alpha=0.15, linewidth=0)
    right.axvline(0, color=GREY, linewidth=0.6)
    right.plot(pulls, _name_rows(right, [""] * len(names)), "o", color="black", markersize=4)
    reach = max(1.5, 1.15 * np.abs(pulls).max())
    right.set_xlim(-reach, reach)
    right.set_xlabel("Pull at μ = 0 (σ)", loc="right")


def _name_rows(axes: Any, names: Sequence[str]) -> Any:
    rows = np.arange(len(names))
    axes.set_yticks(rows, list(map(literal, names)), fontsize="small")
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(direction="in", left=False)
    axes.grid(axis="y", linewidth=0.4, alpha=0.4)
    axes.set_axisbelow(True)
    return rows


def draw_projection(
    axes: Any,
    curve: Sequence[tuple[float, float]],
    scale_for: Mapping[str, float | None],
    cap: float | None,
    caption: str,
) -> None:
    """Z0 against the luminosity factor, through the points where it reaches the goals."""
    reached = [(scale, float(goal)) for goal, scale in scale_for.items() if scale is not None]
    axes.plot(*np.reshape(sorted([*curve, *reached]), (-1, 2)).T, color=BLUE)
    axes.plot(*np.reshape(curve, (-1, 2)).T, "o", color=BLUE, markersize=4)
    mark_goals(axes)
    for scale, goal in reached:
        axes.plot(scale, goal, "D", color=ORANGE)
        axes.annotate(f"× {scale:.3g}", (scale, goal), (6, -13), textcoords="offset points")
    if cap is not None:
        axes.axhline(cap, color=RED, linewidth=1, label=f"cap at {cap:.2f}")
    axes.set(xscale="log", ylim=(0, None))
    axes.xaxis.set_major_formatter("{x:g}")
    frame(axes, "Luminosity factor", Z0_LABEL)
    axes.set_title(caption, fontsize="small", loc="left")
    axes.legend(frameon=False, loc="lower right")
