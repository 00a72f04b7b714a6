"""The minima that floors add.

Where a bin expects too little, its force λ is negative and a floor is a concave corner: beyond it,
a falling sample stops doing harm. Take a cell that lies y from its floor, and moves by at most s
for each σ. On a move of length r the floor gains at most |λ|·(s·r - y). Over r² that is largest at
r = 2y/s, so the floor lowers the move's mean curvature by no more than the cell's *concavity*

    |λ|·s² / 4y.

The penalty has the curvature 1. So if the concavities add up to less than 1, the floors cannot hide
a lower minimum of a problem that is otherwise convex.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, copies, indices
from pyhf_asymz.likelihood.core import ZERO, Data, Likelihood, evaluate
from pyhf_asymz.likelihood.corners import corner_normals, slope_jumps
from pyhf_asymz.likelihood.derivatives import differentiate
from pyhf_asymz.search.estimates import ENDS, shape_steps
from pyhf_asymz.search.neighbourhood import Moves, Neighbourhood

_MOST_CELLS, _PARAMETERS_PER_CELL = 16, 3
_MOST_IN_PROOF = 300
# The estimate of a move's curvature may be too high by this much.
_DOUBT = 0.1
# In σ of a cell's systematics, and as a fraction of the statistical error of its bin.
_NEAR, _DECISIVE = 1.5, 0.25
# In σ beyond the corner.
_OVERSHOOTS = np.array([0.1, 0.3, 0.6, 1.0, 1.6, 2.5])


def _variances(likelihood: Likelihood, scale: Array) -> Array:
    """By corner cell: s², from the systematics that can take it to 0."""
    variances = likelihood.shape_variances * scale.ravel() ** 2 + likelihood.norm_variances
    return variances[likelihood.floors.cells]


def _concavities(variances: Array, jumps: Array, levels: Array, value: float) -> Array:
    """By corner cell; 0 if no point below `value` can lie beyond its floor."""
    levels, jumps = np.abs(levels[: len(variances)]), jumps[: len(variances)]
    # Both this point and a lower one are within √value of the constraints' centres.
    in_reach = (jumps < 0) & (levels**2 < 4 * value * variances)
    return np.where(in_reach, -jumps * variances / (4 * levels + 1e-300), 0.0)


def concavities_at(around: Neighbourhood) -> Array:
    """By corner cell, for the point that a search is at."""
    at, cells = around.at, around.likelihood.floors.cells
    if not cells.size:
        return np.empty(0)
    variances = _variances(around.likelihood, at.bare_scale)
    jumps = at.force[cells // around.layout.n_slots]
    return _concavities(variances, jumps, at.levels, around.reach**2)


def stays_convex(likelihood: Likelihood, data: Data, x: Array, value: float) -> bool:
    """For linear rates and a minimum `x`: whether the floors cannot hide a lower one."""
    if not likelihood.floors.size:
        return True
    if likelihood.unfloored.floors.size:
        return False  # A clip above 0 is concave in more ways.
    point = evaluate(likelihood, x[None])
    jumps, levels = slope_jumps(likelihood, data, point)[0], point.levels[0]
    concavities = _concavities(_variances(likelihood, point.scale[0]), jumps, levels, value)
    # A bin that is short of events cannot lose its only sample.
    layout = likelihood.layout
    n_samples = layout.live.reshape(layout.nominal.shape).sum(1)
    concavities[n_samples[likelihood.floors.cells // layout.n_slots] == 1] = 0
    if concavities.sum() <= 1 or np.count_nonzero(concavities) > _MOST_IN_PROOF:
        return bool(concavities.sum() <= 1)

    # Cells that lie in different directions do not add up. The worst direction is an eigenvector.
    chosen, slopes = indices(concavities), differentiate(likelihood, data, point)
    every = np.ones((1, len(levels)), bool)
    normals = corner_normals(likelihood, point, slopes, every, chosen[None], every)[0]
    weights = np.sqrt(-jumps[chosen] / (4 * np.abs(levels[chosen]) + 1e-100))
    normals = normals[:, : likelihood.layout.n_shared] * weights[:, None]
    overlaps = likelihood.constraints.covariance_times(normals) @ normals.T
    return bool(np.linalg.eigvalsh(overlaps)[-1] <= 1)


def has_decisive_floors(around: Neighbourhood) -> bool:
    """Whether a cell is near its floor, and moves by enough to turn its bin's force around.

    Forces then say little about what lies beyond the corner, if the counts are whole numbers
    that scatter. Asimov data pull gently and all one way, and there it counts only in a
    small model.
    """
    at, cells, counts = around.at, around.likelihood.floors.cells, around.data.counts[0]
    if not cells.size or (not around.is_small and np.count_nonzero(counts % 1)):
        return False
    spread = np.sqrt(_variances(around.likelihood, at.bare_scale))
    noise = np.sqrt(1 + counts[cells // around.layout.n_slots])
    near = np.abs(at.levels[: len(cells)]) < min(_NEAR, 2 * around.reach) * spread
    return bool((near & (spread > _DECISIVE * noise)).any())


def across_floors(around: Neighbourhood, limit: float) -> list[Moves]:
    """Take each of the most concave cells across its floor, from either side.

    A cell's systematics move all together, and the strongest also each alone.
    """
    at, concavities = around.at, concavities_at(around)
    if 1 - concavities.sum() >= limit or not (count := np.count_nonzero(concavities)):
        return []
    corners = (-concavities).argsort(kind="stable")[: min(_MOST_CELLS, count)]
    gaps = np.abs(at.levels[corners])
    parameters, (down, up) = _progress(around, corners)

    # By (kind of line, cell, parameter): each α goes its better way, as far as it is effective.
    best = np.maximum(np.maximum(down, up), 0)
    strongest = (-best).argsort(1, kind="stable")[:, :_PARAMETERS_PER_CELL]
    alone = (np.arange(len(parameters)) == strongest.T[..., None]) * best
    weights = np.concatenate([best[None], alone])
    speed = np.sqrt((weights * weights).sum(2))

    # The lines that meet their floor within reach, by (line, parameter) and (line, overshoot).
    kind, cell = (speed > gaps / (2 * around.reach)).nonzero()
    speed = speed[kind, cell, None]
    directions = np.where(up >= down, 1, -1)[cell] * weights[kind, cell] / speed
    distances = gaps[cell, None] / speed + around.unit * _OVERSHOOTS

    # What all these cells gain on each move, if their levels are linear, rules out most moves.
    speeds = np.maximum(-directions, 0) @ down.T + np.maximum(directions, 0) @ up.T
    beyond = np.maximum(distances[..., None] * speeds[:, None] - gaps, 0)
    forces = at.force[around.likelihood.floors.cells[corners] // around.layout.n_slots]
    curvature = 1 + beyond @ forces / distances**2
    line, step = (curvature < limit + _DOUBT).nonzero()
    x = copies(around.x, len(line))
    x[:, parameters] += directions[line] * distances[line, step, None]
    return [Moves(x, line, curvature[line, step])]


def _progress(around: Neighbourhood, corners: Array) -> tuple[Array, Array]:
    """The α that move these corner cells, and how far a unit step takes each towards its floor.

    The second result is by (down or up, corner, α).
    """
    cells, levels = around.likelihood.floors.cells[corners], around.at.levels[corners]
    change = _through_shapes(around, cells)
    if not around.layout.response.exponential:
        change += levels[:, None] * _through_norms(around, cells)
    used = indices(change.any((0, 1)) & around.alpha)
    return used, change[..., used] * np.where(levels < 0, 1, -1)[:, None]


def _through_shapes(around: Neighbourhood, cells: Array) -> Array:
    """By (down or up, cell, shared parameter): what a unit step of a histosys adds to the yield."""
    layout = around.layout
    step, bend = shape_steps(around.likelihood, around.x, around.x[around.shared] + ENDS)
    shapes = layout.shapes.reshape(layout.nominal.size, 2, layout.n_shapes)[cells]
    change = np.zeros((2, len(cells), layout.n_shared))
    change[..., layout.shaping] = shapes[:, 0] * step[:, None, layout.shaping]
    change[..., layout.shaping] += shapes[:, 1] * bend[:, None, layout.shaping]
    return change * around.at.bare_scale.ravel()[cells, None]


def _through_norms(around: Neighbourhood, cells: Array) -> Array:
    """The same for a normsys, relative to the yield."""
    layout = around.layout
    rows, columns = layout.norm_links
    alpha = around.x[columns]
    factors = layout.norm_factors(np.vstack([alpha, alpha + ENDS]), 1)[:, 0]
    relative = (factors[1:] - factors[0]) / np.where(factors[0] == 0, ZERO, factors[0])

    bins, slots = np.divmod(cells, layout.n_slots)
    cell_rows = layout.segment[bins] * layout.n_slots + slots
    cell, link = (cell_rows[:, None] == rows).nonzero()
    change = np.zeros((2, len(cells), layout.n_shared))
    change[:, cell, columns[link]] = relative[:, link]
    return change
