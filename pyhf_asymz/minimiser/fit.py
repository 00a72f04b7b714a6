"""`minimise`: a batch of fits, on the compiled kernels or on NumPy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz import acceleration
from pyhf_asymz.arrays import Array, indices
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.kinks import BESIDE_KINK
from pyhf_asymz.minimiser.newton import descend
from pyhf_asymz.minimiser.saddles import way_down
from pyhf_asymz.minimiser.state import CONVERGED, ON_SADDLE, REDUNDANT, Goal, Problem
from pyhf_asymz.minimiser.threads import one_thread

Bounds = tuple[Array, Array]

FULL = Goal(
    precision=0.0,
    verify=True,
    warm=False,
    most_steps=400,
    coarse=False,
    known_x=np.empty((0, 0)),
    known_value=np.empty(0),
    radius=0.0,
    margin=0.0,
)
_MOST_SADDLES = 30
# On so many fits of so few array elements, NumPy's batches beat the compiled loop.
_MANY, _MANY_WITH_CORNERS, _TINY = 300, 2000, 100


class Fits(NamedTuple):
    """Where each fit ended. A value counts only if its fit converged."""

    x: Array
    value: Array
    converged: Array

    def at(self, chosen: Array | slice) -> Fits:
        """Some of the fits."""
        return Fits(self.x[chosen], self.value[chosen], self.converged[chosen])

    def improve(self, chosen: Array, other: Fits) -> None:
        """Take over those of the other fits that converged lower, or where these failed."""
        better = other.converged & (~self.converged[chosen] | (other.value < self.value[chosen]))
        where = chosen[better]
        self.x[where], self.value[where] = other.x[better], other.value[better]
        self.converged[where] = True


def minimise(
    likelihood: Likelihood,
    data: Data,
    starts: Array,
    bounds: Bounds | None = None,
    goal: Goal = FULL,
    rivals: tuple[Array, Array] | None = None,
) -> Fits:
    """Minimise from each start. The data and the bounds are for all fits, or one for each.

    `rivals` are for coarse fits: the best point so far and its value, likewise.
    """
    lower, upper = bounds or (likelihood.constraints.lower, likelihood.constraints.upper)
    if not len(starts):
        return Fits(starts, np.empty(0), np.empty(0, bool))
    best_x, best_value = rivals or (starts, np.zeros(len(starts)))
    counts, centres, lower, upper, best_x = (
        _for_each(vectors, len(starts)) for vectors in (*data, lower, upper, best_x)
    )
    problems = Problem(
        Data(counts, centres), lower, upper, best_x, best_value + np.zeros(len(starts))
    )
    with np.errstate(all="ignore"):
        x, value, held, status = _descend(likelihood, problems, starts, goal)
        for fit in indices(status == ON_SADDLE) if goal.verify else ():
            at = slice(fit, fit + 1)
            problem = problems.at(at)
            for _ in range(_MOST_SADDLES):
                if status[fit] != ON_SADDLE:
                    break
                if (start := way_down(likelihood, problem, x[at], held[at], goal)) is None:
                    break
                x[at], value[at], held[at], status[at] = _descend(likelihood, problem, start, goal)
    x[np.abs(x) <= BESIDE_KINK] = 0.0
    value[status == REDUNDANT] = np.inf
    return Fits(x, value, (status == CONVERGED) | (status == ON_SADDLE))


def _for_each(vectors: Array, count: int) -> Array:
    vectors = vectors.reshape(-1, vectors.shape[-1])
    return vectors if len(vectors) == count else vectors.repeat(count, 0)


def _descend(
    likelihood: Likelihood, problem: Problem, starts: Array, goal: Goal
) -> tuple[Array, Array, Array, Array]:
    """Each fit's end point, value, held corners and status."""
    many = len(starts) >= (_MANY_WITH_CORNERS if likelihood.floors.size else _MANY)
    batched = many and likelihood.layout.footprint < _TINY and not acceleration.is_forced()
    if not batched and (compiled := likelihood.kernels()):
        return compiled.descend(likelihood, problem, starts, goal)
    acceleration.count_work(
        acceleration.estimated_seconds(len(starts), likelihood.layout.footprint)
    )
    pieces = []
    with one_thread():
        for at in likelihood.chunks(len(starts)):
            state, status = descend(likelihood, problem.at(at), starts[at], goal)
            pieces.append((state.point.x, state.value, state.memory.held, status))
    x, value, held, status = map(np.concatenate, zip(*pieces, strict=True))
    return x, value, held, status
