"""The plot of a scan: a map over two labels, a curve over one, and otherwise a bar for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.report.figure import BLUE, RED, Z0_LABEL, frame, literal, mark_goals


def draw_grid(
    axes: Any,
    labels: Sequence[str],
    names: Sequence[str],
    values: Sequence[Sequence[float | str]],
    significances: Sequence[float | None],
) -> None:
    """A point without a significance is marked as failed."""
    z0 = np.array(significances, float)
    columns = list(zip(*values, strict=False))
    varying = [at for at, column in enumerate(columns) if len(set(column)) > 1]
    numeric = not any(isinstance(value, str) for at in varying for value in columns[at])
    titles = [literal(labels[at]) for at in varying]
    if not (numeric and len(varying) in (1, 2) and np.isfinite(z0).any()):
        _bars(axes, names, z0)
    elif len(varying) == 1:
        _curve(axes, np.array(columns[varying[0]], float), z0, titles[0])
    else:
        _map(axes, np.array([columns[at] for at in varying], float), z0, titles)
    axes.figure.legend(loc="outside upper left", ncols=4, frameon=False, fontsize="small")


def _mark_failed(axes: Any, x: Array, y: Array, z0: Array) -> None:
    if (failed := np.isnan(z0)).any():
        axes.plot(x[failed], y[failed], "x", color=RED, label="failed", clip_on=False)


def _bars(axes: Any, names: Sequence[str], z0: Array) -> None:
    rows = np.arange(len(names))
    axes.figure.set_figheight(min(2 + 0.2 * len(names), 100))
    axes.barh(rows, np.nan_to_num(z0), 0.7, color=BLUE)
    _mark_failed(axes, 0 * rows, rows, z0)
    mark_goals(axes, vertical=True)
    axes.set_yticks(rows, list(map(literal, names)), fontsize="small")
    axes.set(ylim=(len(names) - 0.3, -0.7), xlim=(0, None))
    axes.set_xlabel(Z0_LABEL, loc="right")


def _curve(axes: Any, x: Array, z0: Array, title: str) -> None:
    order = np.argsort(x)
    axes.plot(x[order], z0[order], "o-", color=BLUE, markersize=4)
    _mark_failed(axes, x, 0 * x, z0)
    mark_goals(axes)
    axes.set_ylim(0, None)
    frame(axes, title, Z0_LABEL)


def _map(axes: Any, points: Array, z0: Array, titles: list[str]) -> None:
    from matplotlib.colors import Normalize
    from matplotlib.patheffects import withStroke
    from matplotlib.tri import TriAnalyzer, Triangulation

    good = np.flatnonzero(np.isfinite(z0))
    good = good[np.unique(points[:, good], axis=1, return_index=True)[1]]
    x, y, z = *points[:, good], z0[good]
    # Far above 5σ the colours would only hide the region of interest.
    top = float(np.clip(z.max(), 1, 10))
    colours = {"cmap": "viridis", "norm": Normalize(0, top)}
    dots = axes.scatter(x, y, c=z, s=24, edgecolors="white", linewidths=0.7, zorder=3, **colours)
    # The mesh is made in units of each range, and points on one line span none.
    unit = (points[:, good] - points.min(1, keepdims=True)) / np.ptp(points, axis=1, keepdims=True)
    if len(z) > 2 and np.linalg.matrix_rank(unit - unit[:, :1], 1e-9) == 2:
        mesh = Triangulation(x, y, Triangulation(*unit).triangles)
        # Slivers along the edge would join distant points.
        slivers = TriAnalyzer(mesh).get_flat_tri_mask(0.02)
        mesh.set_mask(None if slivers.all() else slivers)
        axes.tricontourf(mesh, z, np.linspace(0, top, 41), extend="max", **colours)
        outline = [withStroke(linewidth=3, foreground="white")]
        for goal, style in ((3, "--"), (5, "-")):
            if z.min() < goal < z.max():
                line = {"linewidths": 1.5, "colors": "black", "linestyles": style}
                axes.tricontour(mesh, z, [goal], **line).set_path_effects(outline)
            reached = "" if z.max() > goal else " (not reached)"
            axes.plot([], [], style, color="black", label=f"{goal}σ{reached}")
    else:
        axes.plot([], [], "o", color=BLUE, label="signal points")
    _mark_failed(axes, points[0], points[1], z0)
    axes.use_sticky_edges = False
    axes.margins(0.04)
    axes.figure.colorbar(dots, label=Z0_LABEL, extend="max" if z.max() > top else "neither")
    frame(axes, *titles)
