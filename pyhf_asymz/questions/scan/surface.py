"""Z0 between the points of a two-dimensional grid, for its map and contours."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhf_asymz.arrays import Array

# Triangles flatter than this lie along the edge, where they would join distant points.
_SLIVER = 0.02
# The mesh is refined to about this many triangles, which looks smooth in print.
_FINE_TRIANGLES = 20_000
# Radial functions through more points than this are slow, and their own mesh will do.
_MOST_POINTS = 1_000
# The spline is the closer on a smooth grid, but overshoots at a kinematic limit and invents
# islands there. The points decide, in this many folds of cross-validation.
_KERNELS, _FOLDS = ("linear", "thin_plate_spline"), 10


def smooth_surface(points: Array, z0: Array) -> tuple[Array, Array, Array] | None:
    """The nodes, triangles and Z0 of a fine mesh over distinct `points`, by (coordinate, point).

    None if the points lie on one line. Flat triangles would bend each contour at their edges,
    of which radial basis functions know nothing. They go through ln(1 + Z0), since Z0 falls about
    exponentially with mass.
    """
    from matplotlib.tri import TriAnalyzer, Triangulation, UniformTriRefiner

    origin, span = points.min(1, keepdims=True), np.ptp(points, axis=1, keepdims=True)
    if not span.all():
        return None
    unit = (points - origin) / span
    if np.linalg.matrix_rank(unit - unit[:, :1], 1e-9) < 2:
        return None
    mesh = Triangulation(*unit)
    slivers = TriAnalyzer(mesh).get_flat_tri_mask(_SLIVER)
    mesh.set_mask(None if slivers.all() else slivers)
    if len(z0) > _MOST_POINTS:
        return points, mesh.get_masked_triangles(), z0

    halvings = int(np.clip(np.log(_FINE_TRIANGLES / len(mesh.triangles)) / np.log(4), 1, 6))
    fine = UniformTriRefiner(mesh).refine_triangulation(subdiv=halvings)
    nodes = np.array([fine.x, fine.y])
    heights = np.log1p(z0)
    kernel = min(_KERNELS, key=lambda kernel: _prediction_error(kernel, unit.T, heights))
    values = np.clip(np.expm1(_through(kernel, unit.T, heights)(nodes.T)), z0.min(), z0.max())
    return origin + nodes * span, fine.get_masked_triangles(), values


def _through(kernel: str, points: Array, heights: Array) -> Any:
    from scipy.interpolate import RBFInterpolator

    # The slight smoothing keeps the system regular when two points nearly coincide.
    return RBFInterpolator(points, heights, kernel=kernel, degree=1, smoothing=1e-12)


def _prediction_error(kernel: str, points: Array, heights: Array) -> float:
    """How badly the other points predict those inside the grid, by cross-validation."""
    from scipy.spatial import ConvexHull

    everyone, error = np.arange(len(heights)), 0.0
    inner = np.setdiff1d(everyone, ConvexHull(points).vertices)
    for left_out in (inner[start::_FOLDS] for start in range(min(_FOLDS, len(inner)))):
        kept = np.setdiff1d(everyone, left_out)
        predicted = _through(kernel, points[kept], heights[kept])(points[left_out])
        error += ((predicted - heights[left_out]) ** 2).sum()
    return error
