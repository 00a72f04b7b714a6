"""One step of the minimiser: the model's minimum, kept inside the bounds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Likelihood
from pyhf_asymz.likelihood.derivatives import rate_change
from pyhf_asymz.minimiser.batch import (
    anyone,
    clipped,
    combine,
    each,
    either,
    inner,
    largest,
    products,
    project,
    put,
    some,
    spread,
    take,
    where,
)
from pyhf_asymz.minimiser.corners import Corners, corner_rise, loads, new_shares
from pyhf_asymz.minimiser.quadratic import answer, answers, factorise, times
from pyhf_asymz.minimiser.room import is_outside, longest_pull
from pyhf_asymz.minimiser.state import NOT_HELD, Local, Step

_PINNING_ROUNDS = 8
# ln ν is steep near 0 and the way back is long, so one step takes at most this share of a rate.
_MOST_OF_RATE = 0.95
# A Hessian that needs more than this to be positive definite has a way down.
_INDEFINITE = 1e-6


class Solution(NamedTuple):
    """The model's minimum over the `free` parameters."""

    direction: Array
    free: Array
    load: Array  # on the corners
    shift: Array  # that the Hessian needed


def propose(likelihood: Likelihood, local: Local, corners: Corners, gradient: Array) -> Step:
    """The step that the model with these corners and this gradient calls for."""
    x, room = local.point.x, local.room
    ideal = _solve(likelihood, local, corners, local.factors, gradient, room.free, 0 * x)

    gain, held = -inner(gradient, ideal.direction) / 2, 0 * local.shares + NOT_HELD
    force = gradient
    if corners.price.size:
        pull = combine(ideal.load, corners.normals)
        gain += inner(pull, ideal.direction) / 2 - corner_rise(corners, ideal.direction)
        force = gradient + pull
    plain = each(x, True)
    if anyone(room.is_pressed):
        force = force + times(likelihood, local.slopes, local.model, ideal.direction)
        plain = ~some(~room.free & (where(force > 0, room.below, room.above) * force != 0))

    direction, load, fraction = ideal.direction, ideal.load, each(x, 1.0)
    outside = is_outside(direction, room.below, room.above)
    if anyone(outside):
        inside, share = _within(
            likelihood,
            take(local, outside),
            take(corners, outside),
            take(gradient, outside),
            take(ideal, outside),
        )
        direction, load = put(direction, outside, inside.direction), put(load, outside, inside.load)
        fraction = put(fraction, outside, share)

    slope = inner(gradient, direction)
    if corners.price.size:
        slope += corner_rise(corners, direction)
        held = new_shares(corners, load, local.shares)
    # The model holds neither far along an exponential nor where a rate nears 0.
    change = rate_change(likelihood, local.slopes, direction) * local.slopes.inverse_rates
    reach = longest_pull(likelihood, x, direction)
    trust = 1 / np.maximum(reach, largest(-change, 0.0) / _MOST_OF_RATE)
    indefinite = ideal.shift > _INDEFINITE
    return Step(direction, trust, slope, gain, fraction, change, held, plain & ~outside, indefinite)


def _solve(
    likelihood: Likelihood,
    local: Local,
    corners: Corners,
    factors: Any,
    force: Array,
    free: Array,
    pinned: Array,
) -> Solution:
    """`pinned` is the step of the other parameters, and `force` the model's gradient after it."""
    direction = pinned - answer(likelihood, local.slopes, local.model, factors, force)
    load = 0 * corners.price
    if corners.price.size:
        reactions = answers(likelihood, local.slopes, local.model, factors, corners.normals)
        levels = corners.level + project(corners.normals, direction)
        load = loads(corners, products(corners.normals, reactions), levels)
        direction = direction - combine(load, reactions)
    return Solution(direction, free, load, factors.shift)


def _within(
    likelihood: Likelihood,
    local: Local,
    corners: Corners,
    gradient: Array,
    ideal: Solution,
) -> tuple[Solution, Array]:
    """Pin each parameter that would cross a bound, and let the others adapt.

    The second result is below 1 where it is better to stop short at the first bound.
    """
    solution, room = ideal, local.room
    for _ in range(_PINNING_ROUNDS):
        direction = clipped(solution.direction, room.below, room.above)
        crossing = direction != solution.direction
        if not anyone(some(crossing)):
            break
        free = solution.free & ~crossing
        pinned = direction * ~free
        force = gradient + times(likelihood, local.slopes, local.model, pinned)
        factors = factorise(likelihood, local.slopes, local.model, free)
        solution = _solve(likelihood, local, corners, factors, force, free, pinned)
    direction = clipped(solution.direction, room.below, room.above)

    # Pinning several at once can lead uphill. The ideal step, cut at the first bound, cannot.
    limit = where(ideal.direction < 0, room.below, room.above)
    cut = ideal.direction * (limit != 0)
    fraction = 1 / largest(np.abs(cut) / (np.abs(limit) + 1e-300), 1.0)
    cut = cut * spread(fraction)
    pinning_pays = _rise(likelihood, local, corners, gradient, direction) <= np.minimum(
        _rise(likelihood, local, corners, gradient, cut), 0.0
    )
    direction = either(spread(pinning_pays), direction, cut)
    load = either(spread(pinning_pays), solution.load, ideal.load)
    return Solution(direction, ideal.free, load, ideal.shift), either(pinning_pays, 1.0, fraction)


def _rise(
    likelihood: Likelihood, local: Local, corners: Corners, gradient: Array, step: Array
) -> Array:
    """The model's value after a step, in which negative curvature gets no credit."""
    curvature = inner(times(likelihood, local.slopes, local.model, step), step)
    return inner(gradient, step) + np.maximum(curvature, 0.0) / 2 + corner_rise(corners, step)
