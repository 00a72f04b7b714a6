"""The kink that code0, code1 and heaviside responses have at α = 0.

Each side of a kink is smooth, so within one step it acts as a bound. Between steps a parameter on
a kink compares its two one-sided derivatives, and takes the side that falls more steeply. If
neither falls, the kink is a minimum in that parameter.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Likelihood, Point, evaluate
from pyhf_asymz.likelihood.derivatives import differentiate
from pyhf_asymz.minimiser.batch import anyone, clipped, some, where
from pyhf_asymz.minimiser.state import Problem

BESIDE_KINK = 1e-150
"""A parameter on a kink sits this far to one side, which says whose derivative applies."""


def allowed(likelihood: Likelihood, problem: Problem, x: Array, origin: Array) -> Array:
    """`x` inside the bounds, and beside any kink on the side that it comes from."""
    lower, upper = problem.lower, problem.upper
    x = clipped(x, lower, upper)
    if not likelihood.has_kinks:
        return x
    on_kink = likelihood.kinked & (np.abs(x) <= BESIDE_KINK) & (lower < upper)
    from_below = ((origin < 0) & (lower < 0)) | (upper <= 0)
    return where(on_kink, BESIDE_KINK * (1 - 2.0 * from_below), x)


def smooth_bounds(
    likelihood: Likelihood, x: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The bounds of the smooth piece that `x` lies in."""
    if not likelihood.has_kinks:
        return lower, upper
    return (
        where(likelihood.kinked & (x > 0), np.maximum(lower, BESIDE_KINK), lower),
        where(likelihood.kinked & (x < 0), np.minimum(upper, -BESIDE_KINK), upper),
    )


def on_steeper_sides(
    likelihood: Likelihood, problem: Problem, point: Point, ratio: Array, multipliers: Array
) -> Point:
    """Move the parameters that are on a kink to the side that falls more steeply."""
    x, data = point.x, problem.data
    inside = (problem.lower < 0) & (problem.upper > 0)
    on_kink = likelihood.kinked & (np.abs(x) <= BESIDE_KINK) & inside
    if not anyone(some(on_kink)):
        return point
    mirror = evaluate(likelihood, where(on_kink, -x, x))
    here = differentiate(likelihood, data, point, ratio, multipliers).gradient * -np.sign(x)
    there = differentiate(likelihood, data, mirror, ratio, multipliers).gradient * np.sign(x)
    return evaluate(likelihood, where(on_kink & (there > np.maximum(here, 0.0)), -x, x))
