"""How far the parameters may move in one step. `compiled/room.py` has the twins.

A parameter on a bound is held for this step if the gradient presses it outwards. The others are
free, as in Bertsekas' projected Newton method.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Likelihood
from pyhf_asymz.minimiser.batch import largest, some

# ln γ is steep near 0 and the way back is long, so one step takes at most this fraction of a γ.
MOST_OF_GAMMA = 0.9


def room_within(
    likelihood: Likelihood, lower: Array, upper: Array, x: Array, centres: Array, gradient: Array
) -> tuple[Array, Array, Array, Array]:
    """The fields of `Room`."""
    movable = lower < upper
    below, above = np.minimum(lower - x, 0.0) * movable, np.maximum(upper - x, 0.0) * movable
    free = np.where(gradient > 0, below, above) != 0
    if likelihood.constraints.has_gammas:
        steep = likelihood.constraints.is_gamma & (centres > 0)
        below = np.where(steep, np.maximum(below, -MOST_OF_GAMMA * x), below)
    return below, above, free, some(movable & ~free)


def is_outside(vector: Array, lower: Array, upper: Array) -> Array:
    """Whether any entry is."""
    return some((vector < lower) | (vector > upper))


def longest_pull(likelihood: Likelihood, x: Array, step: Array) -> Array:
    """The largest step of an α, in units of 1 + |α|; at least 1."""
    return largest(np.abs(step) / (1 + np.abs(x)) * likelihood.constraints.alpha, 1.0)
