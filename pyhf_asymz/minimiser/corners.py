"""Corners in the quadratic model.

A floor replaces a level z by max(z, 0) = the largest τ·z for τ in [0, 1]. Where its price is
positive, that is a convex term which can be kept in the model exactly. With z linear in the step,
the shares τ of a few corners solve a small quadratic problem in a box, which is the model's dual.
This is Fletcher's method for composite non-smooth functions (Practical Methods of Optimization,
chapter 14). A share strictly between 0 and 1 means that the step ends on the corner.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood, Point
from pyhf_asymz.likelihood.corners import corner_normals, corner_prices, enclosing_shares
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
from pyhf_asymz.minimiser.linear import solve_among
from pyhf_asymz.minimiser.state import NOT_HELD

# A level is right to about this share of the terms that make it up.
_LEVEL_ROUNDING = 1e-9
_ROUNDS_PER_CORNER = 4


class Corners(NamedTuple):
    """The corners in the model. Padding has the price 0."""

    places: Array
    normals: Array
    level: Array
    share: Array
    price: Array


def held_corners(
    likelihood: Likelihood, data: Data, point: Point, slopes: Slopes, shares: Array, held: Array
) -> Corners:
    """Gather the corners that `held` marks."""
    index = positions(held)
    normals = corner_normals(likelihood, point, slopes, shares, index, held)
    level = picked(point.levels, index)
    if not index.size:
        return Corners(index, normals, level, level, level)
    price = picked(shared_prices(likelihood, data, point, shares) * held, index)
    return Corners(index, normals, level, picked(shares, index), price)


def shared_prices(likelihood: Likelihood, data: Data, point: Point, shares: Array) -> Array:
    """The price of every corner, as far as its bin counts."""
    return corner_prices(likelihood, data, point) * enclosing_shares(likelihood, shares)


def corner_rise(corners: Corners, step: Array) -> Array:
    """What the corners add to the model's value after a step, beyond their shares' slopes."""
    change = project(corners.normals, step)
    rise = np.maximum(corners.level + change, 0.0) - np.maximum(corners.level, 0.0)
    return inner(corners.price, rise - corners.share * change)


def loads(corners: Corners, coupling: Array, levels: Array) -> Array:
    """The force on each corner, price·(τ - share), by an active-set method.

    `levels` are those after the step without these forces, and `coupling` says how far a force
    on one corner lowers another.
    """
    least, most = -corners.price * corners.share, corners.price * (1 - corners.share)
    load, free = 0 * levels, corners.price > 0
    noise = _LEVEL_ROUNDING * np.abs(levels)
    for _ in range(_ROUNDS_PER_CORNER * levels.shape[-1] + 1):
        move = solve_among(coupling, levels - project(coupling, load), free)
        end = where(move > 0, most, least)
        overshoot = np.abs(move) / (np.abs(end - load) + 1e-300)
        worst = largest(overshoot, 1.0)
        blocked = (overshoot >= spread(worst)) & (move != 0)
        load = where(blocked, end, load + move / spread(worst))
        free = free & ~blocked

        # At the minimum of one face, let go of the limit that is most in the way.
        level = levels - project(coupling, load)
        pull = where(level > 0, most - load, least - load) * level
        pull = pull * (~free & (np.abs(level) > noise) & spread(~some(blocked)))
        released = (pull > 0) & (pull >= spread(largest(pull, 0.0)))
        free = free | released
        if not anyone(some(blocked | released)):
            break
    return load


def new_shares(corners: Corners, load: Array, everywhere: Array) -> Array:
    """For all the likelihood's corners, like `everywhere`: the share that the load implies."""
    share = corners.share + load / np.maximum(corners.price, 1e-300)
    share = where(corners.price > 0, np.minimum(np.maximum(share, 0.0), 1.0), 0 * share + NOT_HELD)
    return placed(0 * everywhere + NOT_HELD, corners.places, share)
