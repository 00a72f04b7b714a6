"""Convex corners, kept exactly in the quadratic model.

With each level z linear in the step d, the model is

    g·d + d·H·d/2  +  Σ_corners jump·max(z + ∇z·d, 0).

Write max(z, 0) as the largest τ·z for a multiplier τ in [0, 1], and minimise over d first. That
leaves the dual problem: a small quadratic one in a box, with a variable for each corner,

    u = jump·(τ - τ₀),

where τ₀ is the multiplier that the gradient g already includes. The step is then
-H⁻¹·(g + Σ u·∇z), and a τ strictly between 0 and 1 means that it ends on the corner.

This is Fletcher's method for composite non-smooth functions (Practical Methods of Optimization,
chapter 14). The model holds only the corners that a step has crossed at a cost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood, Point
from pyhf_asymz.likelihood.corners import corner_normals, enclosing_multipliers, slope_jumps
from pyhf_asymz.likelihood.derivatives import Slopes
from pyhf_asymz.minimiser.batch import (
    anyone,
    inner,
    largest,
    picked,
    placed,
    positions,
    project,
    some,
    spread,
    where,
)
from pyhf_asymz.minimiser.linear import RIDGE, solve_among
from pyhf_asymz.minimiser.state import NOT_HELD

# The solution is right to about the first fraction of a level, and a parameter to the second.
_LEVEL_ROUNDING, _LAST_DIGITS = RIDGE, 1e-15
_ROUNDS_PER_CORNER = 4


class Corners(NamedTuple):
    """The corners in the model. In a batch they are padded with ones whose jump is 0."""

    places: Array  # (held,), among all the likelihood's corners
    normals: Array  # (held, parameter)
    level: Array  # (held,)
    multiplier: Array  # (held,): τ₀
    jump: Array  # (held,)


def held_corners(
    likelihood: Likelihood,
    data: Data,
    point: Point,
    slopes: Slopes,
    multipliers: Array,
    held: Array,
) -> Corners:
    """Gather the corners that `held` marks."""
    index = positions(held)
    normals = corner_normals(likelihood, point, slopes, multipliers, index, held)
    level = picked(point.levels, index)
    if not index.size:
        return Corners(index, normals, level, level, level)
    # The parameters' last digits must not lift a steep level above its floor.
    level = level + _LAST_DIGITS * project(np.abs(normals), np.abs(point.x))
    jump = picked(effective_jumps(likelihood, data, point, multipliers) * held, index)
    return Corners(index, normals, level, picked(multipliers, index), jump)


def effective_jumps(likelihood: Likelihood, data: Data, point: Point, multipliers: Array) -> Array:
    """Every corner's slope jump, as far as its bin is above its own floor."""
    return slope_jumps(likelihood, data, point) * enclosing_multipliers(likelihood, multipliers)


def corner_rise(corners: Corners, step: Array) -> Array:
    """What the corners add to the model's value after a step, beyond their part of the gradient."""
    change = project(corners.normals, step)
    rise = np.maximum(corners.level + change, 0.0) - np.maximum(corners.level, 0.0)
    return inner(corners.jump, rise - corners.multiplier * change)


def solve_dual(corners: Corners, coupling: Array, levels: Array) -> Array:
    """The dual variables u, by an active-set method.

    `levels` are those after the step for u = 0, and `coupling` is ∇z·H⁻¹·∇z by (held, held).
    """
    least = -corners.jump * corners.multiplier
    most = corners.jump * (1 - corners.multiplier)
    dual, free = 0 * levels, corners.jump > 0
    noise = _LEVEL_ROUNDING * np.abs(levels)
    # Aim just below each floor, where an error costs nothing however steep the level is.
    levels = levels + 3 * noise
    for _ in range(_ROUNDS_PER_CORNER * levels.shape[-1] + 1):
        # Bring the free variables' levels to 0, or stop where the first meets its limit.
        move = solve_among(coupling, levels - project(coupling, dual), free)
        end = where(move > 0, most, least)
        overshoot = np.abs(move) / (np.abs(end - dual) + 1e-300)
        worst = largest(overshoot, 1.0)
        blocked = (overshoot >= spread(worst)) & (move != 0)
        dual = where(blocked, end, dual + move / spread(worst))
        free = free & ~blocked

        # If none was blocked, release the variable whose limit is most in the way.
        level = levels - project(coupling, dual)
        gain = where(level > 0, most - dual, least - dual) * level
        gain = gain * (~free & (np.abs(level) > noise) & spread(~some(blocked)))
        released = (gain > 0) & (gain >= spread(largest(gain, 0.0)))
        free = free | released
        if not anyone(some(blocked | released)):
            break
    return dual


def new_multipliers(corners: Corners, dual: Array, everywhere: Array) -> Array:
    """The τ that the dual variables imply, for all the likelihood's corners like `everywhere`."""
    tau = corners.multiplier + dual / np.maximum(corners.jump, 1e-300)
    tau = np.minimum(np.maximum(tau, 0.0), 1.0)
    tau = where(corners.jump > 0, tau, 0 * tau + NOT_HELD)
    return placed(0 * everywhere + NOT_HELD, corners.places, tau)
