"""One step of the minimiser: a quadratic model's minimum, kept inside the bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array, dot
from pyhf_asymz.likelihood.core import Data
from pyhf_asymz.likelihood.derivatives import Derivatives
from pyhf_asymz.minimiser.quadratic import GaussNewton, Newton

# A parameter on a kink sits this far to one side, which says whose derivative applies.
BESIDE_KINK = 1e-150
_PINNING_ROUNDS = 8


class Step(NamedTuple):
    """Where to go from `origin`, and what the model expects of it."""

    origin: Array
    direction: Array
    slope: Array
    gain: Array  # how far below the origin the model's minimum lies
    fraction: Array  # of the way to that minimum that can be trusted
    stiffness: Array  # the model's curvature along the way, in the units of the damping
    ratio_change: Array
    stride: Array  # the largest relative change of a parameter or a rate; ∞ if a bound is in play
    escape: Array | None


def propose(
    at: Derivatives, data: Data, bounds: tuple[Array, Array], damping: Array, exact: bool
) -> Step:
    """The next step for a batch of fits, shortened by a Levenberg-Marquardt `damping`."""
    likelihood, (lower, upper) = at.likelihood, bounds
    if likelihood.has_kinks:
        at = _choose_sides(at, data, lower, upper)
    x, gradient = np.minimum(np.maximum(at.point.x, lower), upper), at.gradient
    if likelihood.has_kinks:
        # Each side of a kink is smooth, so the kink acts as a bound.
        lower = np.where(likelihood.kinked & (x > 0), np.maximum(lower, BESIDE_KINK), lower)
        upper = np.where(likelihood.kinked & (x < 0), np.minimum(upper, -BESIDE_KINK), upper)

    below, above, unit = lower - x, upper - x, 1 + np.abs(x)
    movable = lower < upper
    free = movable & (np.where(gradient > 0, below, above) != 0)
    extra = damping[:, None] / unit**2 if np.count_nonzero(damping) else 0.0
    model = Newton(at, extra) if exact else GaussNewton(at, extra)
    ideal = model.step(gradient, free)
    escape = model.escape if isinstance(model, Newton) and model.escape.any() else None
    gain = dot(gradient, ideal) / -2

    poisson = likelihood.constraints.poisson
    if poisson.size and (ideal + 0.9 * x).take(poisson, 1).min() < 0:
        # ln γ is steep near 0, and the way back from there is long.
        floor = np.where(data.centres[:, poisson] > 0, -0.9 * x[:, poisson], -np.inf)
        below[:, poisson] = np.maximum(below[:, poisson], floor)
    direction, fraction = _within(model, gradient, free, ideal, below, above)

    # The model holds neither far along an exponential nor where a rate nears 0.
    change = at.rate_change(direction) * at.inverse_rates
    strides = np.abs(direction) / unit
    reach = (strides * likelihood.constraints.alpha).max(1, initial=1.0)
    shrink = 1 / np.maximum(reach, change.min(1) / -0.95)[:, None]
    ratio_change = (at.actual_ratio - at.ratio * (1 + change)) * shrink

    stride = np.maximum(strides.max(1, initial=0.0), np.abs(change).max(1))
    if exact and (held := movable & ~free).any():
        released = held & ((gradient + model.times(direction)) * gradient < 0)
        stride[released.any(1)] = np.inf
    if direction is not ideal:
        stride[(np.abs(direction - ideal) > 1e-12 * unit).any(1)] = np.inf
    slope = dot(gradient, direction)
    stiffness = -slope * fraction / (dot(strides, strides) + 1e-300)
    return Step(
        x,
        direction * shrink,
        slope * shrink[:, 0],
        gain,
        fraction * shrink[:, 0],
        stiffness,
        ratio_change,
        stride,
        escape,
    )


def _within(
    model: GaussNewton | Newton,
    gradient: Array,
    free: Array,
    ideal: Array,
    below: Array,
    above: Array,
) -> tuple[Array, Array | float]:
    """Pin each parameter that would cross a bound, and let the others adapt."""
    direction = ideal
    for _ in range(_PINNING_ROUNDS):
        inside = np.minimum(np.maximum(direction, below), above)
        crossing = inside != direction
        if not np.count_nonzero(crossing):
            break
        free = free & ~crossing
        pinned = inside * ~free
        direction = np.where(free, model.step(gradient + model.times(pinned), free), pinned)
    if direction is ideal:
        return direction, 1.0

    direction = np.minimum(np.maximum(direction, below), above)
    # Pinning several at once can lead uphill. The ideal step, cut at the first bound, cannot.
    room = np.where(ideal < 0, below, above)
    ideal = ideal * (room != 0)
    fraction = np.fmin.reduce(np.where(ideal != 0, room / ideal, 1.0), 1, initial=1.0)
    cut = ideal * fraction[:, None]
    rises = [dot(gradient + model.times(step) / 2, step) for step in (direction, cut)]
    better = (dot(gradient, direction) < 0) & (rises[0] <= rises[1])
    return np.where(better[:, None], direction, cut), np.where(better, 1.0, fraction)


def _choose_sides(at: Derivatives, data: Data, lower: Array, upper: Array) -> Derivatives:
    """Move parameters on a kink to the side that falls more steeply."""
    likelihood, x = at.likelihood, at.point.x
    on_kink = likelihood.kinked & (np.abs(x) <= BESIDE_KINK) & (lower < 0) & (upper > 0)
    if not on_kink.any():
        return at
    mirrored = Derivatives(likelihood, likelihood.at(np.where(on_kink, -x, x)), data, at.ratio)
    here, there = -np.sign(x) * at.gradient, np.sign(x) * mirrored.gradient
    cross = on_kink & (there > np.maximum(here, 0))
    if not cross.any():
        return at
    return Derivatives(likelihood, likelihood.at(np.where(cross, -x, x)), data, at.ratio)
