"""When a fit is done, hands over to the exact Hessian, or gives up."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.batch import anyone, either, inner, largest, some
from pyhf_asymz.minimiser.line_search import is_accepted
from pyhf_asymz.minimiser.quadratic import times
from pyhf_asymz.minimiser.state import (
    CONVERGED,
    NEEDS_HESSIAN,
    ON_SADDLE,
    REDUNDANT,
    RUNNING,
    STOPPED,
    Goal,
    Local,
    Memory,
    Problem,
    Trial,
)

RELATIVE_TOLERANCE = 1e-11
# Within this share of the value, and this much in all, one exact step finishes a fit.
_CLOSE, _CLOSE_AT_MOST = 3e-5, 1e-3
# A step that changes no parameter or rate by more than this share has no cubic term to speak of.
_SHORT = 0.01
# The estimate of n/ν counts as settled within this share of the true one.
_SETTLED = 0.1
# Gauss-Newton is too slow once a step that gains under the first leaves the second share of the
# gain to the next, or after so many steps.
_ENDGAME, _SLOW, _MOST_CHEAP_STEPS = 0.01, 0.55, 35
# A fit that cannot move is at its minimum if it is within this many tolerances, as rounding goes.
_ROUNDING = 1e4
# A step that keeps less than this share of its promise may be lost in a parameter's last digits.
_FRUITLESS, _LAST_DIGITS = 0.1, 1e-14
# A coarse fit is hopeless if this many more of its last gain would leave it outside the margin.
_OPTIMISM, _FEWEST_COARSE_STEPS, _CRAWLING = 20.0, 3, 8


def tolerance(data: Data, rates: Array, value: Array, goal: Goal) -> Array:
    """The gain below which a step is not worth taking."""
    # Rounding in a rate is worth ε·|ν - n| at best.
    noise = 1e-14 * np.abs(rates - data.counts) + 1e-29 * data.counts
    return goal.precision + RELATIVE_TOLERANCE * np.abs(value) + inner(noise, 0 * noise + 1) + 1e-18


def check_termination(
    likelihood: Likelihood,
    local: Local,
    memory: Memory,
    trial: Trial,
    goal: Goal,
    exact: bool,
    steps: int,
) -> Array:
    """The fit's status after this trial."""
    step, accepted = trial.step, is_accepted(local, trial)
    gain = np.abs(step.gain)
    if goal.coarse:
        return _coarse_status(likelihood, local, memory, trial, goal, steps)

    # A small gain means little in a damped model, or with stale multipliers.
    actual = local.problem.data.counts * local.slopes.inverse_rates
    mismatch = largest(np.abs(memory.ratio - actual) / (memory.ratio + 1e-6), 0.0)
    settled = (mismatch < _SETTLED) & (memory.damping == 0)
    small = gain <= local.tolerance
    arrived = (
        settled & small & (step.plain | ((steps > 1) & (np.abs(memory.gain) <= local.tolerance)))
    )
    stuck = settled & ~accepted & ~small
    close = np.minimum(_CLOSE * np.abs(local.value), _CLOSE_AT_MOST) + local.tolerance

    if exact:
        last = settled & accepted & step.plain & ~step.indefinite & (gain < close)
        if anyone(last):
            arrived = arrived | (last & _was_last_step(local, trial))
        arrived = arrived | (stuck & (gain <= _ROUNDING * RELATIVE_TOLERANCE * local.value + 1e-9))
        fruitless = (trial.length < 1) | (local.value - trial.value < _FRUITLESS * gain)
        fruitless = (fruitless | ~accepted) & ~arrived & (memory.damping == 0)
        if anyone(fruitless):
            # A rate can be so steep that the last digit of a parameter is too coarse a step.
            digit = _LAST_DIGITS * local.point.x
            resolution = inner(digit, times(likelihood, local.slopes, local.model, digit))
            arrived = arrived | (fruitless & (gain < resolution))
        end = either(step.indefinite, ON_SADDLE, CONVERGED)
        return either(arrived, end, either(stuck, STOPPED, RUNNING))

    shrinkage = gain / (np.abs(memory.gain) + 1e-300)
    slow = (
        (steps > 3)
        & (shrinkage > _SLOW)
        & (shrinkage < 1)
        & (memory.damping == 0)
        & (gain < _ENDGAME)
    )
    verify = goal.verify and not likelihood.linear
    near = (arrived | ((steps > 1) & (gain * shrinkage < close))) & verify
    hand_over = near | (~arrived & (slow | stuck | (steps >= _MOST_CHEAP_STEPS)))
    return either(hand_over, NEEDS_HESSIAN, either(arrived, CONVERGED, RUNNING))


def _was_last_step(local: Local, trial: Trial) -> Array:
    """A short exact step that gains what it predicted leaves only a negligible cubic term."""
    step = trial.step
    strides = np.abs(step.direction) / (1 + np.abs(local.point.x))
    short = np.maximum(largest(strides, 0.0), largest(np.abs(step.change), 0.0)) < _SHORT
    error = local.value - trial.value - step.gain
    smooth = ~some((step.held >= 0) | (trial.point.levels * local.point.levels < 0))
    return short & smooth & (error * error <= 0.2 * local.tolerance * step.gain)


def _coarse_status(
    likelihood: Likelihood, local: Local, memory: Memory, trial: Trial, goal: Goal, steps: int
) -> Array:
    gain, undamped = np.abs(trial.step.gain), memory.damping == 0
    hopeless = local.value - _OPTIMISM * gain > local.problem.best_value + goal.margin
    # A damped step says little of what is left, unless the fit has been crawling for long.
    enough = either(undamped, hopeless | (gain < local.tolerance), hopeless & (steps >= _CRAWLING))
    enough = enough & (steps >= _FEWEST_COARSE_STEPS)
    known = is_known(likelihood, local.problem, goal, trial.point.x, trial.value) & is_accepted(
        local, trial
    )
    return either(known, REDUNDANT, either(enough, STOPPED, RUNNING))


def is_known(likelihood: Likelihood, problem: Problem, goal: Goal, x: Array, value: Array) -> Array:
    """Whether a point is near a known minimum, above it, and on its side of every kink."""
    shared = slice(likelihood.layout.n_shared)

    def is_near(other: Array, other_value: Array) -> Array:
        close = np.abs(x[:, shared] - other[..., shared]) < goal.radius
        if likelihood.has_kinks:
            close &= ~likelihood.kinked[shared] | (x[:, shared] * other[..., shared] >= 0)
        return close.all(-1) & (value >= other_value)

    near = is_near(problem.best_x, problem.best_value)
    if len(goal.known_value):
        near |= is_near(goal.known_x[:, None], goal.known_value[:, None]).any(0)
    return near
