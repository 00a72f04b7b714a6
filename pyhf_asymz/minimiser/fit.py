"""A batch of fits: descend from each start, and leave any saddle on which that ends.

Newton's method stops wherever the gradient vanishes. If the Hessian there has a negative
eigenvalue, the fit takes a step along its eigenvector and descends again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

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


class Fits(NamedTuple):
    """Where each fit ended. A value counts only if its fit converged."""

    x: Array  # (fit, parameter)
    value: Array  # (fit,)
    converged: Array  # (fit,)

    def at(self, chosen: Array | slice) -> Fits:
        """Some of the fits."""
        return Fits(self.x[chosen], self.value[chosen], self.converged[chosen])

    def improve(self, chosen: Array, other: Fits) -> None:
        """Take over those of the other fits that converged lower, or where these failed."""
        better = other.converged & (~self.converged[chosen] | (other.value < self.value[chosen]))
        where = chosen[better]
        self.x[where], self.value[where] = other.x[better], other.value[better]
        self.converged[where] = True


class Ends(NamedTuple):
    """Where each descent stopped."""

    x: Array  # (fit, parameter)
    value: Array  # (fit,)
    held: Array  # (fit, corner), as in `Memory`
    status: Array  # (fit,)


def fit_batch(
    descent: Callable[[Likelihood, Problem, Array, Goal], Ends],
    likelihood: Likelihood,
    data: Data,
    starts: Array,
    bounds: Bounds | None,
    goal: Goal,
    rivals: tuple[Array, Array] | None,
) -> Fits:
    """What `dispatch.minimise` does, with the `descent` that it has chosen."""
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
        x, value, held, status = descent(likelihood, problems, starts, goal)
        for fit in indices(status == ON_SADDLE) if goal.verify else ():
            at = slice(fit, fit + 1)
            problem = problems.at(at)
            for _ in range(_MOST_SADDLES):
                if status[fit] != ON_SADDLE:
                    break
                if (start := way_down(likelihood, problem, x[at], held[at], goal)) is None:
                    break
                x[at], value[at], held[at], status[at] = descent(likelihood, problem, start, goal)
    x[np.abs(x) <= BESIDE_KINK] = 0.0
    value[status == REDUNDANT] = np.inf
    return Fits(x, value, (status == CONVERGED) | (status == ON_SADDLE))


def _for_each(vectors: Array, count: int) -> Array:
    vectors = vectors.reshape(-1, vectors.shape[-1])
    return vectors if len(vectors) == count else vectors.repeat(count, 0)


def descend_in_chunks(likelihood: Likelihood, problem: Problem, starts: Array, goal: Goal) -> Ends:
    """The descent on NumPy."""
    pieces = []
    with one_thread():
        for at in likelihood.chunks(len(starts)):
            state, status = descend(likelihood, problem.at(at), starts[at], goal)
            pieces.append((state.point.x, state.value, state.memory.held, status))
    return Ends(*map(np.concatenate, zip(*pieces, strict=True)))
