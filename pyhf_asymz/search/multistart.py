"""The search for the lowest minimum: a deterministic multi-start with informed restarts.

1. Fit from the start. If the rates are linear the problem is convex, and that is all.
2. Rate the moves away from that minimum, and restart from those of low curvature.
3. If that shows the terrain to be rough, restart also from moves off the start and from
   scattered points, and repeat step 2 from each of the lowest minima until none is new.

A restart is a coarse fit, which is finished only if it looks new and low.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import ON_FLOOR, Data, Likelihood
from pyhf_asymz.likelihood.deviance import deviance
from pyhf_asymz.minimiser.fit import FULL, Bounds, Fits, minimise
from pyhf_asymz.minimiser.threads import one_thread
from pyhf_asymz.search.feasible import feasible_start, unjammed
from pyhf_asymz.search.floor_moves import has_decisive_floors, hides_what_is_wanted, stays_convex
from pyhf_asymz.search.moves import inflations, promising_moves, sample_moves, wide_moves
from pyhf_asymz.search.neighbourhood import Neighbourhood
from pyhf_asymz.search.profiles import along_free_factors
from pyhf_asymz.search.starts import combined, crossovers, scattered


class _Effort(NamedTuple):
    rough_below: float  # a move of less curvature than this shows rough terrain
    restarts: int  # from each minimum, at most
    scattered: int
    frontier: int  # how many of the lowest minima are explored
    patience: int  # rounds without a new one among them, at most


_EFFORTS = {"auto": _Effort(0.3, 16, 24, 3, 4), "thorough": _Effort(np.inf, 64, 256, 8, 6)}
GUIDED = "guided"
"""The search for a variant of a problem that has had the full one, whose minima are the hints."""
# Moves of at least this curvature get no restart. docs/search.md has the evidence.
_CONVEX_ENOUGH = 0.6
_MOST_ROUNDS, _COARSE_STEPS, _RESCUES = 30, 25, 12
# In σ: two points this close count as one, and a fit this close is on its way there.
_SAME_PLACE, _HEADING_BACK = 0.1, 0.2
# In q0: how far above the minima of interest a coarse fit may end and still be finished.
_MARGIN = 0.5
# A sample has been suppressed if the fit leaves less than this share of it.
_SUPPRESSED = 0.25
# In q0: floors that change a start by less than this do not change where it leads.
_NEGLIGIBLE = 0.01
# In σ. Negative rates can pay for any pull, so that the lowest value limits none.
_REACH_WITH_REWARDS = 4.0


class Minima(NamedTuple):
    """The distinct minima that were found, lowest first; none if no fit converged."""

    x: Array
    value: Array
    first: Fits  # the single fit from the first start
    unfinished: Array  # where the lowest fit that did not converge stopped
    proven: bool  # that no other minimum is lower
    rough: bool  # the search had to widen
    restarts: list[Array]


def lowest_minimum(
    likelihood: Likelihood,
    data: Data,
    starts: Array,
    search: str,
    bounds: Bounds | None = None,
    fits: Fits | None = None,
    precision: float = 0.0,
) -> Minima:
    """Search one data set. The first start is the reference; any others are hints.

    Converged `fits` that are already at hand take the place of those from the starts.
    Values are right to `precision`, and by default to their rounding.
    """
    with one_thread(), np.errstate(all="ignore"):
        state = _Search(likelihood, data, starts[0], bounds, search, precision)
        if fits is None or not fits.converged.all():
            fits = state.first_fits(starts)
        state.record(fits)
        proven = state.is_proven()
        if search != "off" and not proven and len(state.value):
            settled = state.is_confirmed() if search == GUIDED else state.is_smooth()
            if not settled:
                state.explore()
        return state.outcome(fits.at(slice(1)), proven)


def without_floors(
    likelihood: Likelihood,
    data: Data,
    start: Array,
    search: str,
    bounds: Bounds | None,
    floored: Minima,
) -> Minima:
    """The minima of pyhf's likelihood, from those of the floored `likelihood`.

    Only what met a floor is done again, so where nothing did, the result is `floored` itself.
    """
    plain = likelihood.unfloored
    if plain is likelihood:
        return floored

    with one_thread(), np.errstate(all="ignore"):
        points = np.concatenate([floored.x, *floored.restarts])
        survey, count = likelihood.survey(points), len(floored.x)
        touching = survey.lowest_level[:count] < ON_FLOOR
        change = deviance(data.counts, survey.rates) - deviance(data.counts, survey.unfloored_rates)
        restarts = points[count:][np.abs(change[count:].sum(1)) > _NEGLIGIBLE]
        if not (len(restarts) or touching.any()):
            return floored
        state = _Search(plain, data, start, bounds, search)
        state.record(Fits(floored.x, floored.value, ~touching).at(~touching))
        state.record(minimise(plain, data, floored.x[touching], state.bounds))
        if not len(state.value):
            return lowest_minimum(plain, data, start[None], search, bounds)
        if search != "off":
            state.restart(restarts)
            if state.value[0] < floored.value[0] - _NEGLIGIBLE:
                # The ground without a floor has been searched, so only the new minima are left.
                state.explore_lowest()
        return state.outcome(floored.first, state.is_proven())


class _Search:
    """The minima of one problem so far, lowest first."""

    def __init__(
        self,
        likelihood: Likelihood,
        data: Data,
        start: Array,
        bounds: Bounds | None,
        search: str,
        precision: float = 0.0,
    ) -> None:
        self.goal = FULL._replace(precision=precision, verify=not precision)
        self.likelihood, self.data, self.start = likelihood, data, start
        self.bounds = bounds or (likelihood.constraints.lower, likelihood.constraints.upper)
        self.effort = _EFFORTS.get(search, _EFFORTS["auto"])
        self.x, self.value = np.empty((0, likelihood.layout.size)), np.empty(0)
        self.explored: set[float] = set()
        self.restarts: list[Array] = []
        self.stuck_x, self.stuck_value, self.rough = start, np.inf, False

    @cached_property
    def rng(self) -> np.random.Generator:
        """Always the same sequence, so that the search is deterministic."""
        return np.random.default_rng(0)

    def first_fits(self, starts: Array) -> Fits:
        """Fit from the starts. If the first is impossible or all fail, try nearby."""
        likelihood, data, bounds = self.likelihood, self.data, self.bounds
        fits = self._fit(starts)
        if np.isinf(fits.value[0]):
            self.start = self.stuck_x = feasible_start(likelihood, data, self.start, bounds)
            fits.improve(np.zeros(1, int), self._fit(self.start[None]))
        if not fits.converged.any():
            nearby = (2 * self.start + scattered(likelihood, self.start, _RESCUES, self.rng)) / 3
            self.record(self._fit(nearby))
        return fits

    def record(self, fits: Fits) -> None:
        """Add the minima that are new. A flat valley counts as one."""
        for x, value, converged in zip(fits.x, fits.value, fits.converged, strict=True):
            if not converged:
                if value < self.stuck_value:
                    self.stuck_x, self.stuck_value = x, value
                continue
            same = np.abs(self.value - value) <= 1e-8 * abs(value) + 1e-14 + 5 * self.goal.precision
            if not same.any():
                at = np.searchsorted(self.value, value)
                self.x = np.concatenate([self.x[:at], [x], self.x[at:]])
                self.value = np.concatenate([self.value[:at], [value], self.value[at:]])

    def is_proven(self) -> bool:
        if not len(self.value):
            return False
        likelihood, lowest = self.likelihood, self.value[0]
        # No term of the objective is negative, unless the rate of an empty bin can be.
        if abs(lowest) < 1e-14 and not likelihood.rewards_negative_rates(self.data):
            return True
        return likelihood.linear and stays_convex(likelihood, self.data, self.x[0], lowest)

    def outcome(self, first: Fits, proven: bool) -> Minima:
        # A minimum is worthless if a fit that got stuck had already passed below it.
        lowest = self.value[0] if len(self.value) else np.inf
        found = slice(
            0
            if self.stuck_value < lowest - 1e-7 * (1 + abs(lowest)) - 5 * self.goal.precision
            else None
        )
        x, value = self.x[found], self.value[found]
        return Minima(x, value, first, self.stuck_x, proven, self.rough, self.restarts)

    def is_smooth(self) -> bool:
        """Whether every move from the minimum curves upwards, or at least leads back to it."""
        around, effort = self._around(self.x[0]), self.effort
        if len(self.value) > 1 or hides_what_is_wanted(around) or has_decisive_floors(around):
            return False
        moves = promising_moves(around, _CONVEX_ENOUGH, effort.restarts)
        if moves.curvature.min(initial=1) < effort.rough_below:
            return False
        starts = [moves.x, along_free_factors(around, self.start[None])]
        # A sample that the fit has all but removed shows from the start only what it could do.
        before, after = self.likelihood.survey(np.array([self.start, self.x[0]])).row_yields
        if (suppressed := (after < _SUPPRESSED * before) & (before > 0)).any():
            origin = self._around(self.start)
            hidden = sample_moves(origin, suppressed, _CONVEX_ENOUGH, effort.restarts)
            if hidden.curvature.min(initial=1) < effort.rough_below:
                return False
            starts.append(hidden.x)
        self.restart(np.concatenate(starts))
        return len(self.value) == 1

    def is_confirmed(self) -> bool:
        """Whether no soft move from the lowest minimum or from the start leads lower."""
        lowest, most = self.value[0], self.effort.restarts
        origins = self._around(self.x[0]), self._around(self.start)
        self.restart(np.concatenate([promising_moves(o, _CONVEX_ENOUGH, most).x for o in origins]))
        return bool(self.value[0] > lowest - _NEGLIGIBLE)

    def explore_lowest(self) -> None:
        """Restart from the moves off the lowest minimum, for as long as that finds a lower one."""
        while (lowest := float(self.value[0])) not in self.explored:
            self.explored.add(lowest)
            self.restart(wide_moves(self._around(self.x[0]), self.effort.restarts))

    def explore(self) -> None:
        """Restart widely, until the lowest minima have all been explored."""
        likelihood, start, effort, rng = self.likelihood, self.start, self.effort, self.rng
        around, self.rough = self._around(start), True
        steps, quiet = inflations(around), 0
        starts = [
            wide_moves(around, effort.restarts),
            scattered(likelihood, start, effort.scattered, rng),
        ]
        starts.append(
            along_free_factors(around, np.vstack([start, starts[1][: effort.scattered // 4]]))
        )
        for _ in range(_MOST_ROUNDS):
            frontier = self.value[: effort.frontier].tolist()
            fresh = [at for at, value in enumerate(frontier) if value not in self.explored]
            # The more minima there are, the longer the search goes on without a new low one.
            quiet = 0 if fresh else quiet + 1
            if quiet > min(len(self.value) // 2, effort.patience):
                break
            self.explored.update(frontier)
            starts += [wide_moves(self._around(self.x[at]), effort.restarts) for at in fresh]
            starts.append(combined(start, steps, effort.scattered, rng))
            starts.append(crossovers(likelihood, start, self.x, effort.scattered // 2, rng))
            self.restart(np.concatenate(starts))
            starts = []

    def restart(self, starts: Array) -> None:
        """Fit coarsely from each start, and finish only those that look new and low."""
        if not len(starts):
            return
        likelihood, data, bounds, effort = self.likelihood, self.data, self.bounds, self.effort
        starts = np.minimum(np.maximum(starts, bounds[0]), bounds[1])
        self.restarts.append(starts)
        lowest = abs(self.value[0])
        unit = np.sqrt(min(lowest, 1))
        goal = FULL._replace(
            coarse=True,
            precision=float(1e-4 * min(lowest, 10)),
            most_steps=_COARSE_STEPS,
            known_x=self.x[1:],
            known_value=self.value[1:],
            radius=float(_HEADING_BACK * unit),
            margin=_MARGIN,
        )
        ends = minimise(likelihood, data, starts, bounds, goal, (self.x[0], self.value[:1]))
        highest = self.value[effort.frontier - 1] if len(self.value) >= effort.frontier else np.inf
        order = np.argsort(ends.value, kind="stable")
        left = ends.x[order[ends.value[order] < highest + _MARGIN]]
        chosen: list[Array] = []
        while len(left) and len(chosen) < 2 * effort.frontier:
            chosen.append(left[0])
            left = left[~self._are_near(left, left[0], _SAME_PLACE * unit)]
        if chosen:
            self.record(self._fit(np.array(chosen)))

    def _fit(self, starts: Array) -> Fits:
        fits = minimise(self.likelihood, self.data, starts, self.bounds, self.goal)
        # One that is stuck above a minimum is of no interest.
        lowest = min([*self.value[:1], *fits.value[fits.converged]], default=np.inf)
        for at in np.flatnonzero(~fits.converged & (fits.value < lowest))[:_RESCUES]:
            if freed := unjammed(self.likelihood, self.data, starts[at], fits.x[at], self.bounds):
                fits.x[at], fits.value[at], fits.converged[at] = *freed, True
        return fits

    def _around(self, x: Array) -> Neighbourhood:
        # A lower point has a penalty below the lowest value so far, which limits every pull.
        reach = np.sqrt(max(abs(self.value[0]), 1e-14))
        if self.likelihood.rewards_negative_rates(self.data):
            reach = max(reach, _REACH_WITH_REWARDS)
        return Neighbourhood(self.likelihood, self.data, x, self.bounds, reach)

    def _are_near(self, x: Array, other: Array, radius: float) -> Array:
        """Whether each point is close to the other, and on its side of every kink."""
        shared = slice(self.likelihood.layout.n_shared)
        x, other, kinked = x[:, shared], other[shared], self.likelihood.kinked[shared]
        return ((np.abs(x - other) <= radius) & (~kinked | (x * other >= 0))).all(1)
