"""What the minimiser is given, and what it carries from step to step.

Each field is one fit's number or vector, or a batch of them; see batch.py. The shapes given are
those of one fit, and a field without one is a number.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Point
from pyhf_asymz.likelihood.derivatives import Slopes

RUNNING = 0
NEEDS_HESSIAN = 1  # Gauss-Newton has done what it can
CONVERGED = 2
ON_SADDLE = 3
STOPPED = 4  # stuck, or as far as a coarse fit goes
REDUNDANT = 5  # a coarse fit on its way to a known minimum

NOT_HELD = -1.0
"""In place of the multiplier of a corner that the minimiser is not following."""


class Problem(NamedTuple):
    """What differs between the fits of one likelihood."""

    data: Data
    lower: Array  # (parameter,)
    upper: Array  # (parameter,)
    best_x: Array  # (parameter,): the best point so far, which a coarse fit has to beat
    best_value: Array

    def at(self, chosen: slice) -> Problem:
        """Some of a batch's fits."""
        return Problem(self.data.at(chosen), *(part[chosen] for part in self[1:]))


class Goal(NamedTuple):
    """When a fit is done. It is the same for a whole batch."""

    precision: float  # in the value; rounding sets a limit to it
    verify: bool  # the exact Hessian must confirm that the end is no saddle
    warm: bool  # the start is close to a minimum
    most_steps: int
    # A coarse fit only looks for new minima. It stops within the radius of the best or another
    # known one, and once it cannot come within the margin of the best.
    coarse: bool
    known_x: Array  # (minimum, parameter)
    known_value: Array  # (minimum,)
    radius: float
    margin: float


class Memory(NamedTuple):
    """What earlier steps have taught."""

    ratio: Array  # (bin,): the estimate of n/ν at the minimum
    held: Array  # (corner,): the multipliers of those in the model, and else NOT_HELD
    damping: Array
    gain: Array  # that the last step promised


class State(NamedTuple):
    """A fit between two steps."""

    point: Point
    value: Array
    memory: Memory


class Room(NamedTuple):
    """How far each parameter may move down and up."""

    below: Array  # (parameter,), not positive
    above: Array  # (parameter,), not negative
    free: Array  # (parameter,): whether it can move downhill
    is_pressed: Array  # some parameter is held by a bound


class Local(NamedTuple):
    """The likelihood around the present point."""

    problem: Problem
    point: Point
    value: Array
    tolerance: Array  # a smaller gain is not worth a step
    slopes: Slopes
    model: Any
    room: Room
    factors: Any  # of the model, over the free parameters
    multipliers: Array  # (corner,), as the slopes have them


class Step(NamedTuple):
    """Where the model says to go."""

    direction: Array  # (parameter,)
    trust: Array  # the fraction of the direction for which the model can hold
    slope: Array  # of the objective along the direction, at most
    gain: Array  # how far below the present point the model's minimum lies
    fraction: Array  # of the way to that minimum that the bounds leave
    change: Array  # (bin,): Δν/ν
    held: Array  # (corner,): the new multipliers, as in `Memory`
    plain: Array  # no bound was met or would be released
    indefinite: Array  # the Hessian has a direction of negative curvature


class Trial(NamedTuple):
    """The point x + t·direction + t²·curve, where t = `length`·`step.trust`."""

    step: Step
    curve: Array  # (parameter,)
    length: Array
    point: Point
    value: Array
