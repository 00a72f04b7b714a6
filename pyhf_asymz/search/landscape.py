"""One problem with the minima that are known so far, and the fits that add to them.

Most restarts lead back to a known minimum, so they are made coarsely: a few steps at a low
precision, dropped once they come near one. Only the few that end low and apart are finished.

With the floors the deviance is never negative. So a point below the lowest value f has a penalty
below f, and no pull beyond √f. That *reach* limits every move.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import minimise
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.batch import clipped
from pyhf_asymz.minimiser.fit import FULL, Bounds, Fits
from pyhf_asymz.search.feasible import feasible_start, unjammed
from pyhf_asymz.search.floor_moves import stays_convex
from pyhf_asymz.search.neighbourhood import Neighbourhood
from pyhf_asymz.search.starts import scattered

_COARSE_STEPS, _RESCUES = 25, 12
# In σ: two points this close count as one, and a fit this close is on its way there.
_SAME_PLACE, _HEADING_BACK = 0.1, 0.2
# In q0: how far above the minima of interest a coarse fit may end and still be finished.
_MARGIN = 0.5
# If a sample can grow by more than e to this power within 1σ, minima can lie closer together.
_STEEP = 5.0


class Minima(NamedTuple):
    """The distinct minima that were found, lowest first; none if no fit converged."""

    x: Array  # (minimum, parameter)
    value: Array  # (minimum,)
    first: Fits  # the single fit from the first start
    unfinished: Array  # where the lowest fit that did not converge stopped
    proven: bool  # that no other minimum is lower
    restarts: list[Array]  # the starts of each batch of coarse fits


class Landscape:
    """`x` and `value` are the minima, lowest first. Values are right to `precision`."""

    def __init__(
        self,
        likelihood: Likelihood,
        data: Data,
        start: Array,
        bounds: Bounds | None,
        precision: float = 0.0,
    ) -> None:
        self.likelihood, self.data, self.start = likelihood, data, start
        self.bounds = bounds or (likelihood.constraints.lower, likelihood.constraints.upper)
        self.x, self.value = np.empty((0, likelihood.layout.size)), np.empty(0)
        self.is_steep = likelihood.layout.steepness > _STEEP
        self._goal = FULL._replace(precision=precision, verify=not precision)
        self._restarts: list[Array] = []
        self._stuck_x, self._stuck_value = start, np.inf

    @cached_property
    def rng(self) -> np.random.Generator:
        """Always the same sequence, so that the search is deterministic."""
        return np.random.default_rng(0)

    def first_fits(self, starts: Array) -> Fits:
        """Fit from the starts. If the first is impossible or all fail, try nearby."""
        fits = self.fit(starts)
        if np.isinf(fits.value[0]):
            self.start = feasible_start(self.likelihood, self.data, self.start, self.bounds)
            self._stuck_x = self.start
            fits.improve(np.zeros(1, int), self.fit(self.start[None]))
        if not fits.converged.any():
            far = scattered(self.likelihood, self.start, _RESCUES, self.rng)
            self.record(self.fit((2 * self.start + far) / 3))
        return fits

    def fit(self, starts: Array) -> Fits:
        fits = minimise(self.likelihood, self.data, starts, self.bounds, self._goal)
        if fits.converged.all():
            return fits
        # One that is stuck above a minimum is of no interest.
        lowest = min([*self.value[:1], *fits.value[fits.converged]], default=np.inf)
        for at in np.flatnonzero(~fits.converged & (fits.value < lowest))[:_RESCUES]:
            if freed := unjammed(self.likelihood, self.data, starts[at], fits.x[at], self.bounds):
                fits.x[at], fits.value[at], fits.converged[at] = *freed, True
        return fits

    def record(self, fits: Fits) -> None:
        """Add the minima that are new. A flat valley counts as one."""
        for x, value, converged in zip(fits.x, fits.value, fits.converged, strict=True):
            if not converged:
                if value < self._stuck_value:
                    self._stuck_x, self._stuck_value = x, value
            elif not np.count_nonzero(np.abs(self.value - value) <= self._noise(value)):
                at = self.value.searchsorted(value)
                self.x = np.concatenate([self.x[:at], [x], self.x[at:]])
                self.value = np.concatenate([self.value[:at], [value], self.value[at:]])

    def restart(self, starts: Array, frontier: int) -> None:
        """Fit coarsely from each start, and finish those that may join the `frontier` lowest."""
        if not len(starts):
            return
        starts = clipped(starts, *self.bounds)
        self._restarts.append(starts)
        lowest = abs(self.value[0])
        # The scale of distances: 1σ, unless the reach is shorter or a sample is steep.
        unit = math.sqrt(min(lowest, 1))
        if self.is_steep:
            unit *= _STEEP / self.likelihood.layout.steepness
        goal = FULL._replace(
            coarse=True,
            precision=float(1e-4 * min(lowest, 10)),
            most_steps=_COARSE_STEPS,
            known_x=self.x[1:],
            known_value=self.value[1:],
            radius=_HEADING_BACK * unit,
            margin=_MARGIN,
        )
        best = self.x[0], self.value[:1]
        ends = minimise(self.likelihood, self.data, starts, self.bounds, goal, best)

        highest = self.value[frontier - 1] if len(self.value) >= frontier else np.inf
        order = ends.value.argsort(kind="stable")
        left = ends.x[order[ends.value[order] < highest + _MARGIN]]
        chosen: list[Array] = []
        while len(left) and len(chosen) < 2 * frontier:
            chosen.append(left[0])
            left = left[~self._are_near(left, left[0], _SAME_PLACE * unit)]
        if chosen:
            self.record(self.fit(np.array(chosen)))

    def around(self, x: Array) -> Neighbourhood:
        reach = math.sqrt(max(abs(self.value[0]), 1e-14))
        return Neighbourhood(self.likelihood, self.data, x, self.bounds, reach)

    def is_proven(self) -> bool:
        """Whether no other minimum can be lower."""
        if not len(self.value):
            return False
        likelihood, lowest = self.likelihood, self.value[0]
        # No term of the objective is negative, unless the rate of an empty bin can be.
        if abs(lowest) < 1e-14 and not likelihood.rewards_negative_rates(self.data):
            return True
        return likelihood.linear and stays_convex(likelihood, self.data, self.x[0], lowest)

    def outcome(self, first: Fits, proven: bool) -> Minima:
        # A minimum is worthless if a fit that got stuck had already passed below it.
        lowest = self.value[0] if len(self.value) else 0.0
        found = slice(0 if self._stuck_value < lowest - 10 * self._noise(1 + abs(lowest)) else None)
        return Minima(
            self.x[found], self.value[found], first, self._stuck_x, proven, self._restarts
        )

    def _noise(self, value: float) -> float:
        """How far two fits to one minimum can differ."""
        return 1e-8 * abs(value) + 1e-14 + 5 * self._goal.precision

    def _are_near(self, x: Array, other: Array, radius: float) -> Array:
        """Whether each point is close to the other, and on its side of every kink."""
        shared = slice(self.likelihood.layout.n_shared)
        x, other, kinked = x[:, shared], other[shared], self.likelihood.kinked[shared]
        return ((np.abs(x - other) <= radius) & (~kinked | (x * other >= 0))).all(1)
