"""One step of the minimiser: the model's minimum, kept inside the bounds.

The ideal step is -H⁻¹·g over the free parameters, with the corners' terms of corners.py. If it
leaves the bounds, each parameter that crosses one is pinned to it and the rest are solved again.
That is an active-set method which changes many bounds at once, so it can lead uphill; then the
ideal step is cut at its first bound instead.

The step also gets a trust region, since the model holds neither far along an exponential nor
where a rate nears 0.
"""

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
from pyhf_asymz.minimiser.corners import Corners, corner_rise, new_multipliers, solve_dual
from pyhf_asymz.minimiser.quadratic import answer, answers, factorise, times
from pyhf_asymz.minimiser.room import is_outside, longest_pull
from pyhf_asymz.minimiser.state import NOT_HELD, Local, Step

_PINNING_ROUNDS = 8
# ln ν is steep near 0 and the way back is long, so one step takes at most this fraction of a rate.
_MOST_OF_RATE = 0.95
# A Hessian that needs more than this to be positive definite has a way down.
_INDEFINITE = 1e-6


class Solution(NamedTuple):
    """The model's minimum over the `free` parameters."""

    direction: Array  # (parameter,)
    free: Array  # (parameter,)
    dual: Array  # (held corner,)
    shift: Array  # that the Hessian needed


def propose(likelihood: Likelihood, local: Local, corners: Corners, gradient: Array) -> Step:
    """The step that the model with these corners and this gradient calls for."""
    x, room = local.point.x, local.room
    ideal = _solve(likelihood, local, corners, local.factors, gradient, room.free, 0 * x)

    gain = -inner(gradient, ideal.direction) / 2
    force = gradient
    if corners.jump.size:
        pull = combine(ideal.dual, corners.normals)
        gain += inner(pull, ideal.direction) / 2 - corner_rise(corners, ideal.direction)
        force = gradient + pull
    plain = each(x, True)
    if anyone(room.is_pressed):
        # The model's gradient after the step may point away from a bound that is held now.
        force = force + times(likelihood, local.slopes, local.model, ideal.direction)
        plain = ~some(~room.free & (where(force > 0, room.below, room.above) * force != 0))

    direction, dual, fraction = ideal.direction, ideal.dual, each(x, 1.0)
    outside = is_outside(direction, room.below, room.above)
    if anyone(outside):
        inside, cut_to = _within(
            likelihood,
            take(local, outside),
            take(corners, outside),
            take(gradient, outside),
            take(ideal, outside),
        )
        direction = put(direction, outside, inside.direction)
        dual = put(dual, outside, inside.dual)
        fraction = put(fraction, outside, cut_to)

    slope = inner(gradient, direction)
    held = 0 * local.multipliers + NOT_HELD
    if corners.jump.size:
        slope += corner_rise(corners, direction)
        held = new_multipliers(corners, dual, local.multipliers)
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
    dual = 0 * corners.jump
    if corners.jump.size:
        reactions = answers(likelihood, local.slopes, local.model, factors, corners.normals)
        levels = corners.level + project(corners.normals, direction)
        dual = solve_dual(corners, products(corners.normals, reactions), levels)
        direction = direction - combine(dual, reactions)
    return Solution(direction, free, dual, factors.shift)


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
        # Those that are on their bound already go first: the others may then cross none.
        blocked = crossing & (direction == 0)
        free = solution.free & ~either(spread(some(blocked)), blocked, crossing)
        pinned = direction * ~free
        force = gradient + times(likelihood, local.slopes, local.model, pinned)
        factors = factorise(likelihood, local.slopes, local.model, free)
        solution = _solve(likelihood, local, corners, factors, force, free, pinned)
    direction = clipped(solution.direction, room.below, room.above)

    # Pinning can lead uphill. The ideal step, cut at the first bound, at least starts downhill.
    limit = where(ideal.direction < 0, room.below, room.above)
    cut = ideal.direction * (limit != 0)
    fraction = 1 / largest(np.abs(cut) / (np.abs(limit) + 1e-300), 1.0)
    cut = cut * spread(fraction)
    to_beat = np.minimum(_rise(likelihood, local, corners, gradient, cut), 0.0)
    pinning_pays = _rise(likelihood, local, corners, gradient, direction) <= to_beat
    if corners.jump.size:
        # Not so if a bound has taken away a part of it that kept the step on a corner.
        pinning_pays = pinning_pays | (inner(gradient, cut) + corner_rise(corners, cut) > 0)
    direction = either(spread(pinning_pays), direction, cut)
    dual = either(spread(pinning_pays), solution.dual, ideal.dual)
    return Solution(direction, ideal.free, dual, ideal.shift), either(pinning_pays, 1.0, fraction)


def _rise(
    likelihood: Likelihood, local: Local, corners: Corners, gradient: Array, step: Array
) -> Array:
    """The model's value after a step, in which negative curvature gets no credit."""
    curvature = inner(times(likelihood, local.slopes, local.model, step), step)
    return inner(gradient, step) + np.maximum(curvature, 0.0) / 2 + corner_rise(corners, step)
