"""The minima that floors add.

Where a bin expects too little, a floor is a concave corner: beyond it a falling sample stops
doing harm. A cell that lies y from its floor, and moves by at most s for each σ, gains at most
|λ|·(s·r - y) on a move of length r. That lowers the move's mean curvature by no more than
λs²/4y, the cell's *softening*. If those add up to less than 1, a convex problem stays convex.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, copies, indices
from pyhf_asymz.likelihood.core import Data, Likelihood, evaluate
from pyhf_asymz.likelihood.corners import corner_normals, corner_prices
from pyhf_asymz.likelihood.derivatives import differentiate
from pyhf_asymz.search.estimates import ENDS, shape_steps
from pyhf_asymz.search.neighbourhood import Moves, Neighbourhood

_MOST_CELLS, _PARAMETERS_PER_CELL = 16, 3
_MOST_IN_PROOF = 300
# The estimate of a move's curvature may be too high by this much.
_DOUBT = 0.1
# In σ of its histosys, and as a share of the statistical error of its bin.
_NEAR, _DECISIVE = 1.5, 0.25
# In σ beyond the corner.
_OVERSHOOTS = np.array([0.1, 0.3, 0.6, 1.0, 1.6, 2.5])


def softenings(
    likelihood: Likelihood, prices: Array, levels: Array, scale: Array, value: float
) -> Array:
    """By corner cell; 0 if no point below `value` can lie beyond its floor."""
    cells = likelihood.floors.cells
    spread = _variances(likelihood, scale)
    levels, prices = np.abs(levels[: len(cells)]), prices[: len(cells)]
    # Both this point and a lower one are within √value of the constraints' centres.
    in_reach = (prices < 0) & (levels**2 < 4 * value * spread)
    return np.where(in_reach, -prices * spread / (4 * levels + 1e-300), 0.0)


def _variances(likelihood: Likelihood, scale: Array) -> Array:
    """By corner cell, the variance that the systematics which can take it to 0 give it."""
    variances = likelihood.shape_variances * scale.ravel() ** 2 + likelihood.norm_variances
    return variances[likelihood.floors.cells]


def softenings_at(around: Neighbourhood) -> Array:
    """The same for the point that a search is at."""
    at, cells = around.at, around.likelihood.floors.cells
    if not cells.size:
        return np.empty(0)
    prices = at.force[cells // around.layout.n_slots]
    return softenings(around.likelihood, prices, at.levels, at.bare_scale, around.reach**2)


def stays_convex(likelihood: Likelihood, data: Data, x: Array, value: float) -> bool:
    """For linear rates and a minimum `x`: whether the floors cannot hide a lower one."""
    if not likelihood.floors.size:
        return True
    if likelihood.unfloored.floors.size:
        return False  # A clip above 0 is concave in more ways.
    point = evaluate(likelihood, x[None])
    prices, levels = corner_prices(likelihood, data, point)[0], point.levels[0]
    soft = softenings(likelihood, prices, levels, point.scale[0], value)
    if soft.sum() <= 1 or np.count_nonzero(soft) > _MOST_IN_PROOF:
        return bool(soft.sum() <= 1)

    # Cells that lie in different directions do not add up. The worst direction is an eigenvector.
    chosen, slopes = np.flatnonzero(soft), differentiate(likelihood, data, point)
    every = np.ones((1, len(levels)), bool)
    normals = corner_normals(likelihood, point, slopes, every, chosen[None], every)[0]
    weights = np.sqrt(-prices[chosen] / (4 * np.abs(levels[chosen]) + 1e-100))
    normals = normals[:, : likelihood.layout.n_shared] * weights[:, None]
    overlaps = likelihood.constraints.covariance_times(normals) @ normals.T
    return bool(np.linalg.eigvalsh(overlaps)[-1] <= 1)


def has_decisive_floors(around: Neighbourhood) -> bool:
    """Whether a cell is near its floor, and moves by enough to turn its bin's force around.

    Forces then say little about what lies beyond the corner, if the counts are whole numbers
    that scatter. Asimov data pull gently and all one way, and there it counts only in a
    small model.
    """
    at, cells = around.at, around.likelihood.floors.cells
    if not cells.size or (not around.is_small and np.count_nonzero(around.data.counts % 1)):
        return False
    spread = np.sqrt(_variances(around.likelihood, at.bare_scale))
    noise = np.sqrt(1 + around.data.counts[0, cells // around.layout.n_slots])
    near = np.abs(at.levels[: len(cells)]) < min(_NEAR, 2 * around.reach) * spread
    return bool((near & (spread > _DECISIVE * noise)).any())


def hides_what_is_wanted(around: Neighbourhood) -> bool:
    """Whether a bin that is short of events has a cell whose factors or clip have cut it off.

    No force acts on such a cell, so the forces say nothing about it.
    """
    at, floors = around.at, around.likelihood.floors
    if not floors.size or at.levels.min() >= 0:
        return False
    hidden = (at.scale == 0) & (around.layout.nominal != 0)
    if not around.likelihood.unfloored.floors.size:
        hidden &= at.bare_scale < 0
    return bool((hidden.any(1) & (at.rates < around.data.counts[0])).any())


def across_floors(around: Neighbourhood, limit: float) -> list[Moves]:
    """Take each of the most softening cells across its floor, from either side.

    A cell's histosys move all together, and the strongest also each alone.
    """
    at, layout, floors = around.at, around.layout, around.likelihood.floors
    soft = softenings_at(around)
    if 1 - soft.sum() >= limit or not np.count_nonzero(soft):
        return []
    chosen = (-soft).argsort(kind="stable")[: min(_MOST_CELLS, np.count_nonzero(soft))]
    cells, levels = floors.cells[chosen], at.levels[chosen]
    parameters, progress = _progress(around, cells, levels)

    best = np.maximum(np.maximum(*progress), 0)
    strongest = (-best).argsort(1, kind="stable")[:, :_PARAMETERS_PER_CELL]
    alone = (np.arange(len(parameters)) == strongest.T[..., None]) * best
    weights = np.concatenate([best[None], alone])
    speed = np.sqrt((weights * weights).sum(2))
    kind, cell = (speed > np.abs(levels) / (2 * around.reach)).nonzero()
    speed = speed[kind, cell, None]
    directions = np.where(progress[1] >= progress[0], 1, -1)[cell] * weights[kind, cell] / speed
    distances = np.abs(levels[cell, None]) / speed + around.unit * _OVERSHOOTS

    # What all these cells gain on each move, if their levels are linear, rules out most moves.
    rates = np.maximum(-directions, 0) @ progress[0].T + np.maximum(directions, 0) @ progress[1].T
    beyond = np.maximum(distances[..., None] * rates[:, None] - np.abs(levels), 0)
    curvature = 1 + beyond @ at.force[cells // layout.n_slots] / distances**2
    line, step = (curvature < limit + _DOUBT).nonzero()
    x = copies(around.x, len(line))
    x[:, parameters] += directions[line] * distances[line, step, None]
    return [Moves(x, line, curvature[line, step])]


def _progress(around: Neighbourhood, cells: Array, levels: Array) -> tuple[Array, Array]:
    """These cells' histosys, and how far a unit step takes each cell towards its floor.

    The second result is by (down or up, cell, histosys).
    """
    layout, links = around.layout, around.layout.shape_links
    place = np.full(layout.nominal.size, -1)
    place[cells] = np.arange(len(cells))
    own = links[indices(place[links.target] >= 0)]
    parameter = layout.shaping.start + own.parameter
    used = indices(np.bincount(parameter))
    steps = shape_steps(around.likelihood, around.x, around.x[around.shared] + ENDS)
    step, bend = steps.take(parameter, 2)
    progress = np.zeros((2, len(cells), len(used)))
    progress[:, place[own.target], used.searchsorted(parameter)] = (
        own.data[0] * step + own.data[1] * bend
    )
    towards = np.where(levels < 0, 1, -1) * around.at.bare_scale.ravel()[cells]
    return used, progress * towards[:, None] * around.alpha[used]
