"""From a proposed step to a point that is really lower.

A step that gains less than its model promised gets three remedies in turn:

1. The convex corners that it crossed join the model, which is solved again.
2. A second-order correction bends it along a curved valley, to x + t·direction + t²·curve.
3. Backtracking shortens t by parabolic interpolation, until Armijo's condition holds.

See Nocedal and Wright, Numerical Optimization, sections 3.1 and 15.6.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Likelihood, evaluate, objective
from pyhf_asymz.likelihood.derivatives import from_bins, rate_change
from pyhf_asymz.likelihood.valleys import along_valley
from pyhf_asymz.minimiser.batch import (
    anyone,
    clipped,
    each,
    either,
    highest_few,
    largest,
    picked,
    project,
    put,
    some,
    spread,
    take,
)
from pyhf_asymz.minimiser.corners import Corners, effective_jumps, held_corners
from pyhf_asymz.minimiser.kinks import allowed, smooth_bounds
from pyhf_asymz.minimiser.state import Local, Step, Trial
from pyhf_asymz.minimiser.steps import propose

# Below these fractions of the promised gain, corners are looked for and the step is bent.
_BLAME_CORNERS, _BLAME_CURVATURE = 0.8, 0.4
# Armijo's condition: a step must gain this fraction of what its slope promises.
_SUFFICIENT = 1e-4
_CORNER_ROUNDS, _CORNERS_PER_ROUND = 6, 24
_SHORTEST = 1e-8


def line_search(likelihood: Likelihood, local: Local, step: Step) -> Trial:
    """The trial to go on from. Unless it `is_accepted`, there is no way down along this step."""
    trial = _trial(likelihood, local, step, 0 * step.direction, each(step.direction, 1.0))
    for _ in range(_CORNER_ROUNDS if local.multipliers.size else 0):
        poor = _is_poor(local, trial, _BLAME_CORNERS)
        if not anyone(poor):
            break
        crossed = _crossed(likelihood, local, trial)
        blocked = poor & some(crossed)
        if not anyone(blocked):
            break
        held = take(crossed | (trial.step.held >= 0), blocked)
        trial = put(trial, blocked, _around_corners(likelihood, take(local, blocked), held))

    poor = _is_poor(local, trial, _BLAME_CURVATURE)
    if anyone(poor):
        trial = put(trial, poor, _bent(likelihood, take(local, poor), take(trial, poor)))
    while anyone(poor):
        poor = poor & ~is_accepted(local, trial) & (trial.length > _SHORTEST)
        if anyone(poor):
            trial = put(trial, poor, _shorter(likelihood, take(local, poor), take(trial, poor)))
    return trial


def promised(trial: Trial) -> Array:
    """What the objective would fall by if it kept its first slope."""
    return -trial.step.slope * trial.step.trust * trial.length


def is_accepted(local: Local, trial: Trial) -> Array:
    """Whether the trial is low enough. It may lose a little to rounding."""
    needed = _SUFFICIENT * np.maximum(promised(trial), 0.0) - 0.01 * local.tolerance
    return local.value - trial.value > needed


def _is_poor(local: Local, trial: Trial, fraction: float) -> Array:
    # A parabola gives half of what its slope promises.
    good = local.value - trial.value >= fraction * np.abs(promised(trial)) / 2
    # Rounding on a corner can make the gain negative, and no remedy helps such a step.
    return ~good & (trial.step.gain > local.tolerance)


def _trial(likelihood: Likelihood, local: Local, step: Step, curve: Array, length: Array) -> Trial:
    origin, problem = local.point.x, local.problem
    x = origin + (spread(length * step.trust) * step.direction + spread(length * length) * curve)
    if likelihood.roots.size:
        x = along_valley(likelihood, local.point, local.slopes, x)
    if likelihood.has_kinks:
        lower, upper = smooth_bounds(likelihood, origin, problem.lower, problem.upper)
        x = clipped(x, lower, upper)
    point = evaluate(likelihood, allowed(likelihood, problem, x, origin))
    value = objective(likelihood, problem.data, point.x, point.rates)
    return Trial(step, curve, length, point, value)


def _crossed(likelihood: Likelihood, local: Local, trial: Trial) -> Array:
    """The convex corners outside the model that have cost the trial most."""
    # How far each level ends on the other side of its floor.
    beyond = trial.point.levels * (1 - 2 * local.multipliers) * (trial.step.held < 0)
    if not anyone(largest(beyond, 0.0) > 0):
        return beyond > 0
    jumps = effective_jumps(likelihood, local.problem.data, local.point, local.multipliers)
    cost = np.maximum(jumps, 0.0) * beyond
    return highest_few(cost * (cost > spread(1e-3 * local.tolerance)), _CORNERS_PER_ROUND)


def _corners(likelihood: Likelihood, local: Local, held: Array) -> Corners:
    return held_corners(
        likelihood, local.problem.data, local.point, local.slopes, local.multipliers, held
    )


def _around_corners(likelihood: Likelihood, local: Local, held: Array) -> Trial:
    step = propose(likelihood, local, _corners(likelihood, local, held), local.slopes.gradient)
    return _trial(likelihood, local, step, 0 * step.direction, each(step.direction, 1.0))


def _bent(likelihood: Likelihood, local: Local, trial: Trial) -> Trial:
    """A second-order correction: solve again, with the rates and levels as they turned out."""
    slopes, way = local.slopes, trial.point.x - local.point.x
    surprise = trial.point.rates - local.point.rates - rate_change(likelihood, slopes, way)
    gradient = slopes.gradient + from_bins(likelihood, slopes, slopes.weight * surprise)
    held = _corners(likelihood, local, trial.step.held >= 0)
    level = picked(trial.point.levels, held.places) - project(held.normals, way)
    corners = Corners(held.places, held.normals, level, held.multiplier, held.jump)
    again = propose(likelihood, local, corners, gradient)

    curve = again.direction - trial.step.direction
    bent = _trial(likelihood, local, trial.step, curve, trial.length)
    better = bent.value < trial.value
    return put(trial, better, take(bent, better)) if anyone(better) else trial


def _shorter(likelihood: Likelihood, local: Local, trial: Trial) -> Trial:
    """Go to the minimum of the parabola through what is known, within limits."""
    expected = promised(trial)
    parabola = expected / (2 * (expected - (local.value - trial.value)))
    factor = either(parabola > 0.2, np.minimum(parabola, 0.6), 0.2)
    return _trial(likelihood, local, trial.step, trial.curve, trial.length * factor)
