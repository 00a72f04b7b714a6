"""When a fit is done, hands over to the exact Hessian, or gives up.

The measure is a step's *gain* g·H⁻¹·g/2: how far the model's minimum lies below the present point.
It is Minuit's estimated distance to the minimum, and does not depend on the parameters' units. A
fit has converged when the gain of an undamped step is below 1e-11 of the value.

Newton's method converges quadratically, so a short exact step that gains what it predicted needs no
further one to confirm it. And a fit that rounding keeps from moving has converged too.
"""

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
# Within this fraction of the value, and this much in all, one exact step finishes a fit.
_CLOSE, _CLOSE_AT_MOST = 3e-5, 1e-3
# A step that changes no parameter or rate by more than this fraction has no cubic term to speak of.
_SHORT = 0.01
# The estimate of n/ν counts as settled within this fraction of the true one.
_SETTLED = 0.1
# Gauss-Newton is too slow once a step that gains under the first leaves the second fraction of the
# gain to the next, or after so many steps.
_ENDGAME, _SLOW, _MOST_CHEAP_STEPS = 0.01, 0.55, 35
# A fit that cannot move is at its minimum if it is within this many tolerances, as rounding goes.
_ROUNDING = 1e4
# A step that keeps less than this fraction of its promise may be lost in a parameter's last digits.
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
    """The fit's status after this trial, which is its step number `steps` with this model."""
    if goal.coarse:
        return _coarse_status(likelihood, local, memory, trial, goal, steps)
    accepted = is_accepted(local, trial)
    settled = _is_settled(local, memory)
    small = np.abs(trial.step.gain) <= local.tolerance
    # A step that meets or releases a bound changes the model, so it takes two small ones.
    was_small = (steps > 1) & (np.abs(memory.gain) <= local.tolerance)
    arrived = settled & small & (trial.step.plain | was_small)
    stuck = settled & ~small & ~accepted
    if not exact:
        verify = goal.verify and not likelihood.linear
        return _gauss_newton_status(local, memory, trial, arrived, stuck, verify, steps)

    arrived = arrived | _was_last_step(local, trial, settled & accepted)
    arrived = arrived | (stuck & _is_lost_in_the_value(local, trial))
    fruitless = (~accepted | _falls_short(local, trial)) & ~arrived & (memory.damping == 0)
    if anyone(fruitless):
        arrived = arrived | (fruitless & _is_lost_in_the_parameters(likelihood, local, trial))
    end = either(trial.step.indefinite, ON_SADDLE, CONVERGED)
    return either(arrived, end, either(stuck, STOPPED, RUNNING))


def _is_settled(local: Local, memory: Memory) -> Array:
    """Whether the gain can be trusted: the model is not damped, and its n/ν is not stale."""
    actual = local.problem.data.counts * local.slopes.inverse_rates
    mismatch = largest(np.abs(memory.ratio - actual) / (memory.ratio + 1e-6), 0.0)
    return (mismatch < _SETTLED) & (memory.damping == 0)


def _within_one_step(local: Local) -> Array:
    """The gain below which one exact step finishes the fit."""
    return np.minimum(_CLOSE * np.abs(local.value), _CLOSE_AT_MOST) + local.tolerance


def _gauss_newton_status(
    local: Local,
    memory: Memory,
    trial: Trial,
    arrived: Array,
    stuck: Array,
    verify: bool,
    steps: int,
) -> Array:
    """Gauss-Newton converges linearly: each gain is about the same fraction of the one before."""
    gain = np.abs(trial.step.gain)
    rate = gain / (np.abs(memory.gain) + 1e-300)
    in_endgame = (steps > 3) & (gain < _ENDGAME) & (memory.damping == 0)
    slow = in_endgame & (rate > _SLOW) & (rate < 1)
    exhausted = ~arrived & (slow | stuck | (steps >= _MOST_CHEAP_STEPS))

    # If the exact Hessian is needed anyway, it may as well take the last step.
    nearly_there = (steps > 1) & (gain * rate < _within_one_step(local))
    to_verify = (arrived | nearly_there) & verify
    return either(exhausted | to_verify, NEEDS_HESSIAN, either(arrived, CONVERGED, RUNNING))


def _was_last_step(local: Local, trial: Trial, trusted: Array) -> Array:
    """A short exact step that gains what it predicted leaves only a negligible cubic term."""
    step = trial.step
    close = trusted & step.plain & ~step.indefinite & (np.abs(step.gain) < _within_one_step(local))
    if not anyone(close):
        return close
    strides = np.abs(step.direction) / (1 + np.abs(local.point.x))
    short = np.maximum(largest(strides, 0.0), largest(np.abs(step.change), 0.0)) < _SHORT
    crossed = trial.point.levels * local.point.levels < 0
    smooth = ~some(crossed | (step.held >= 0))
    # If the error is the cubic term, the next step would gain about 2·error²/gain.
    error = local.value - trial.value - step.gain
    return close & short & smooth & (error * error <= 0.2 * local.tolerance * step.gain)


def _falls_short(local: Local, trial: Trial) -> Array:
    gained = local.value - trial.value
    return (trial.length < 1) | (gained < _FRUITLESS * np.abs(trial.step.gain))


def _is_lost_in_the_value(local: Local, trial: Trial) -> Array:
    """Whether rounding in the objective can hide the gain."""
    return np.abs(trial.step.gain) <= _ROUNDING * RELATIVE_TOLERANCE * local.value + 1e-9


def _is_lost_in_the_parameters(likelihood: Likelihood, local: Local, trial: Trial) -> Array:
    """Whether a rate is so steep that the parameters' last digits are too coarse a step."""
    digit = _LAST_DIGITS * local.point.x
    resolution = inner(digit, times(likelihood, local.slopes, local.model, digit))
    return np.abs(trial.step.gain) < resolution


def _coarse_status(
    likelihood: Likelihood, local: Local, memory: Memory, trial: Trial, goal: Goal, steps: int
) -> Array:
    """A coarse fit ends near a known minimum, near its own, or once it cannot come low enough."""
    gain = np.abs(trial.step.gain)
    hopeless = local.value - _OPTIMISM * gain > local.problem.best_value + goal.margin
    arrived = gain < local.tolerance
    # A damped step says little of what is left, unless the fit has been crawling for long.
    enough = either(memory.damping == 0, hopeless | arrived, hopeless & (steps >= _CRAWLING))
    enough = enough & (steps >= _FEWEST_COARSE_STEPS)
    known = is_known(likelihood, local.problem, goal, trial.point.x, trial.value)
    return either(known & is_accepted(local, trial), REDUNDANT, either(enough, STOPPED, RUNNING))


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
