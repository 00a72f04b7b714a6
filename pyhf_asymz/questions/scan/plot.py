"""The plot of a scan: a map over two labels, a curve over one, and otherwise a bar for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.questions.scan.surface import smooth_surface
from pyhf_asymz.report.figure import (
    RED,
    Z0_LABEL,
    frame,
    legend,
    literal,
    mark_goals,
    name_rows,
    palette,
)

if TYPE_CHECKING:
    from pyhf_asymz.questions.scan.result import Scan

# Far above 5σ the colours would only hide the region of interest.
_BRIGHTEST = 10.0
# Values that span this factor, as couplings and lifetimes do, may want a logarithmic axis.
_WIDE_RANGE = 100.0


def figure_size(scan: Scan) -> tuple[float, float] | None:
    """Bars need room by their number."""
    return None if _coordinates(scan) else (6.4, min(2 + 0.22 * len(scan.points), 100))


def draw_scan(axes: Any, scan: Scan) -> None:
    """A point without a significance is marked as failed."""
    z0 = np.array([point.z0 for point in scan.points], float)
    coordinates = _coordinates(scan)
    if not coordinates:
        _bars(axes, [point.name for point in scan.points], z0)
    else:
        titles, values = zip(*coordinates, strict=True)
        (_curve if len(values) == 1 else _map)(axes, np.array(values), z0, titles)
    legend(axes)


def _coordinates(scan: Scan) -> list[tuple[str, Array]]:
    """The labels that vary and their values, if they are one or two and can be axes."""
    columns = zip(*(point.values for point in scan.points), strict=False)
    varying = [pair for pair in zip(scan.labels, columns, strict=False) if len(set(pair[1])) > 1]
    numeric = not any(isinstance(value, str) for _, column in varying for value in column)
    if not numeric or len(varying) > 2 or all(point.z0 is None for point in scan.points):
        return []
    return [(literal(label), np.array(column, float)) for label, column in varying]


def _logarithmic(values: Array) -> bool:
    """Whether the values are spread more evenly on a logarithmic axis."""
    steps = np.unique(values)
    if steps[0] <= 0 or steps[-1] < _WIDE_RANGE * steps[0]:
        return False
    linear, logarithmic = (np.diff(at).max() / np.ptp(at) for at in (steps, np.log(steps)))
    return bool(logarithmic < linear)


def _mark_failed(axes: Any, x: Array, y: Array, z0: Array) -> None:
    if (failed := np.isnan(z0)).any():
        axes.plot(x[failed], y[failed], "x", color=RED, label="failed", clip_on=False)


def _bars(axes: Any, names: Sequence[str], z0: Array) -> None:
    rows = name_rows(axes, names)
    bars = axes.barh(rows, np.nan_to_num(z0), 0.7, color=palette().first)
    # Rival selections often differ by less than the eye can read off the axis.
    numbers = ["" if np.isnan(value) else f"{value:.2f}" for value in z0]
    behind = {"facecolor": axes.get_facecolor(), "linewidth": 0, "pad": 1}
    axes.bar_label(bars, numbers, padding=3, fontsize="small", bbox=behind)
    _mark_failed(axes, 0 * rows, rows, z0)
    mark_goals(axes, vertical=True)
    axes.set_xlim(0, 1.12 * np.nanmax([*z0, 5]))
    frame(axes, Z0_LABEL)


def _curve(axes: Any, points: Array, z0: Array, titles: Sequence[str]) -> None:
    x, order = points[0], np.argsort(points[0])
    axes.plot(x[order], z0[order], "o-", color=palette().first)
    _mark_failed(axes, x, 0 * x, z0)
    mark_goals(axes)
    axes.set_ylim(0, None)
    if _logarithmic(x):
        axes.set_xscale("log")
    frame(axes, titles[0], Z0_LABEL)


def _map(axes: Any, points: Array, z0: Array, titles: Sequence[str]) -> None:
    from matplotlib.colors import Normalize

    good = np.flatnonzero(np.isfinite(z0))
    good = good[np.unique(points[:, good], axis=1, return_index=True)[1]]
    known, z = points[:, good], z0[good]
    norm = Normalize(0, float(np.clip(z.max(), 1, _BRIGHTEST)))
    dots = axes.scatter(*known, c=z, norm=norm, edgecolors="white", linewidths=0.7, zorder=3)
    logarithmic = np.array([_logarithmic(values) for values in points])
    for is_logarithmic, set_scale in zip(
        logarithmic, (axes.set_xscale, axes.set_yscale), strict=True
    ):
        if is_logarithmic:
            set_scale("log")
    known[logarithmic] = np.log(known[logarithmic])
    if (surface := smooth_surface(known, z)) is None:
        axes.plot([], [], "o", color=palette().first, label="signal points")
    else:
        nodes, triangles, values = surface
        nodes[logarithmic] = np.exp(nodes[logarithmic])
        _contours(axes, (*nodes, triangles, values), norm)
    _mark_failed(axes, points[0], points[1], z0)
    axes.use_sticky_edges = False
    axes.margins(0.04)
    beyond = "max" if z.max() > norm.vmax else "neither"
    axes.figure.colorbar(dots, ax=axes, label=Z0_LABEL, extend=beyond)
    frame(axes, *titles)


def _contours(axes: Any, surface: tuple[Array, ...], norm: Any) -> None:
    from matplotlib.patheffects import withStroke

    z = surface[-1]
    filled = axes.tricontourf(*surface, np.linspace(0, norm.vmax, 41), extend="max", norm=norm)
    # PDF viewers show hairlines between bands that have no edge.
    filled.set_edgecolor("face")
    outline = {"path_effects": [withStroke(linewidth=3, foreground="white")]}
    for goal, style in ((3, "--"), (5, "-")):
        if z.min() < goal < z.max():
            line = {"linewidths": 1.5, "colors": "black", "linestyles": style}
            axes.tricontour(*surface, [goal], **line).set(**outline)
        state = " (not reached)" if z.max() <= goal else " (everywhere)" * bool(z.min() >= goal)
        axes.plot([], [], style, color="black", label=rf"${goal}\sigma${state}", **outline)
