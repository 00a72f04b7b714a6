"""A damped Newton method with bounds, for a likelihood that has corners.

Each step d solves (H + damping)·d = -g. A fit starts with the Gauss-Newton H, which is cheap, and
changes to the exact Hessian when those steps slow down or arrive. A step that had to be cut raises
the Levenberg-Marquardt damping, and a good one relaxes it.

The deviance's curvature n/ν² is a poor guide near ν = 0, where a step would barely move. As in a
primal-dual interior-point method, ρ = n/ν is therefore a variable of its own. Linearising ρ·ν = n
gives its update,

    Δρ = n/ν - ρ·(1 + Δν/ν).

See Nocedal and Wright, Numerical Optimization, chapters 10, 18 and 19.

The code is that of one fit, and runs on a batch too; see batch.py.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood, Point, evaluate, objective
from pyhf_asymz.likelihood.corners import slope_jumps
from pyhf_asymz.likelihood.derivatives import differentiate
from pyhf_asymz.likelihood.floors import ON_FLOOR
from pyhf_asymz.minimiser.batch import anyone, each, either, inner, put, some, spread, take, where
from pyhf_asymz.minimiser.corners import Corners, held_corners
from pyhf_asymz.minimiser.kinks import allowed, on_steeper_sides, smooth_bounds
from pyhf_asymz.minimiser.line_search import is_accepted, line_search, promised
from pyhf_asymz.minimiser.quadratic import factorise, quadratic
from pyhf_asymz.minimiser.room import room_within
from pyhf_asymz.minimiser.state import (
    NEEDS_HESSIAN,
    NOT_HELD,
    RUNNING,
    STOPPED,
    Goal,
    Local,
    Memory,
    Problem,
    Room,
    State,
    Trial,
)
from pyhf_asymz.minimiser.steps import propose
from pyhf_asymz.minimiser.termination import check_termination, tolerance

# A step that is cut to less than this fraction raises the damping; any other relaxes it.
_CUT = 0.4
# Far from the minimum, flat directions would take any step. A damping in proportion to the last
# gain, up to this much, holds them, and fades as the fit converges.
_CAUTION, _MOST_CAUTION = 0.3, 1.0
# One step lowers the estimate of n/ν by this factor at most, which keeps it positive.
_STEEPEST_FALL = 20.0


def descend(
    likelihood: Likelihood, problem: Problem, start: Array, goal: Goal
) -> tuple[State, Array]:
    """Minimise from `start`. The second result is the status in which the fit ends."""
    state = _begin(likelihood, problem, start, goal)
    status = either(np.isfinite(state.value), RUNNING, STOPPED)
    for phase in range(2):
        exact = phase == 1
        for steps in range(1, goal.most_steps + 1):
            running = status == RUNNING
            if not anyone(running):
                break
            after, verdict = _iterate(
                likelihood, take(problem, running), take(state, running), goal, exact, steps
            )
            state, status = put(state, running, after), put(status, running, verdict)
        status = either(
            status == RUNNING, STOPPED, either(status == NEEDS_HESSIAN, RUNNING, status)
        )
    return state, status


def _iterate(
    likelihood: Likelihood, problem: Problem, state: State, goal: Goal, exact: bool, steps: int
) -> tuple[State, Array]:
    local, corners = approximate(likelihood, problem, state, goal, exact)
    step = propose(likelihood, local, corners, local.slopes.gradient)
    trial = line_search(likelihood, local, step)
    status = check_termination(likelihood, local, state.memory, trial, goal, exact, steps)
    return _advance(local, state.memory, trial), status


def _begin(likelihood: Likelihood, problem: Problem, start: Array, goal: Goal) -> State:
    point = evaluate(likelihood, allowed(likelihood, problem, start, start))
    value = objective(likelihood, problem.data, point.x, point.rates)
    # Estimating n/ν as 1 makes the first step Fisher scoring, which is better from afar.
    ratio = _ratio(problem.data, point.rates) if goal.warm else 1.0 * (problem.data.counts > 0)
    gain = each(start, 0.0 if goal.warm else np.inf)
    held = np.full(point.levels.shape, NOT_HELD)
    return State(point, value, Memory(ratio, held, each(start, 0.0), gain))


def _ratio(data: Data, rates: Array) -> Array:
    return data.counts / np.maximum(rates, 1e-300)


def approximate(
    likelihood: Likelihood, problem: Problem, state: State, goal: Goal, exact: bool
) -> tuple[Local, Corners]:
    """The quadratic model at the present point, and the corners that the fit still rests on."""
    point, memory = state.point, state.memory
    multipliers, held = _sides_of_corners(likelihood, problem.data, point, memory)
    if likelihood.has_kinks:
        point = on_steeper_sides(likelihood, problem, point, memory.ratio, multipliers)
    slopes = differentiate(likelihood, problem.data, point, memory.ratio, multipliers)
    corners = held_corners(likelihood, problem.data, point, slopes, multipliers, held)
    damping = memory.damping
    if not (exact or likelihood.linear):
        damping = damping + np.minimum(_CAUTION * np.abs(memory.gain), _MOST_CAUTION)
    model = quadratic(likelihood, point, slopes, damping, corners.normals, exact)
    enough = tolerance(problem.data, point.rates, state.value, goal)
    room = _room(likelihood, problem, point.x, slopes.gradient)
    factors = factorise(likelihood, slopes, model, room.free)
    local = Local(problem, point, state.value, enough, slopes, model, room, factors, multipliers)
    return local, corners


def _sides_of_corners(
    likelihood: Likelihood, data: Data, point: Point, memory: Memory
) -> tuple[Array, Array]:
    """Each corner's multiplier, and whether the fit rests on it. Only a convex one can hold it."""
    above = point.levels >= 0
    # Only before the first step. Later, a factor that falls to 0 would bring all its levels close.
    grazing = ~above & (point.levels > -ON_FLOOR) & spread(memory.gain == np.inf)
    held = (memory.held > 0) & (memory.held < 1)
    if not anyone(some(held | grazing)):
        return 1.0 * above, held
    convex = slope_jumps(likelihood, data, point) > 0
    # From just below a concave corner, the way down across it would not show.
    above = above | (grazing & ~convex)
    held = held & convex
    return where(held, memory.held, 1.0 * above), held


def _room(likelihood: Likelihood, problem: Problem, x: Array, gradient: Array) -> Room:
    lower, upper = smooth_bounds(likelihood, x, problem.lower, problem.upper)
    fields = room_within(likelihood, lower, upper, x, problem.data.centres, gradient)
    return Room(fields[0], fields[1], fields[2], fields[3])


def _advance(local: Local, memory: Memory, trial: Trial) -> State:
    """Move to the trial. If that is no better, stay, and drop the estimates that misled."""
    step, data = trial.step, local.problem.data
    actual = data.counts * local.slopes.inverse_rates
    change = (actual - memory.ratio * (1 + step.change)) * spread(step.trust * trial.length)
    ratio = np.maximum(memory.ratio + change, memory.ratio / _STEEPEST_FALL)
    learnt = Memory(ratio, step.held, _adapted_damping(local, memory.damping, trial), step.gain)
    state = State(trial.point, trial.value, learnt)

    rejected = ~is_accepted(local, trial)
    if anyone(rejected):
        afresh = Memory(actual, step.held, 0 * memory.damping, step.gain)
        state = put(state, rejected, take(State(local.point, local.value, afresh), rejected))
    return state


def _adapted_damping(local: Local, damping: Array, trial: Trial) -> Array:
    """Damp the model so that it proposes what this step had to be cut to, or relax it."""
    step = trial.step
    taken = step.fraction * step.trust * trial.length
    if not anyone((damping > 0) | (taken <= _CUT)):
        return 0 * damping
    # The model's curvature along the step, in the damping's units.
    strides = step.direction / (1 + np.abs(local.point.x))
    stiffness = np.abs(step.slope) * step.fraction / (inner(strides, strides) + 1e-300)
    raised = damping + stiffness * (1 / np.maximum(taken, 0.02) - 1) / 2

    # The gain over the predicted one, as in a trust-region method.
    quality = (local.value - trial.value) / (promised(trial) / 2)
    relaxed = damping * either(quality > 0.7, 0.25, either(quality < 0.25, 2.0, 0.6))
    negligible = (relaxed < 0.02 * stiffness) | (step.gain < 10 * local.tolerance)
    return either(taken > _CUT, either(negligible, 0.0, relaxed), raised)
