"""The search for the lowest minimum. It is deterministic, and spends where the terrain is rough.

1. Fit from the start. If the rates are linear the problem is convex, and that is all.
2. Rate the moves away from that minimum, and restart from those that are not firm.
3. If that shows the terrain to be rough, restart also from moves off the start and from
   scattered points, and repeat step 2 from each of the lowest minima until none is new.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.newton import Bounds, Fits, minimise
from pyhf_asymz.minimiser.threads import one_thread
from pyhf_asymz.search.moves import promising_moves, revivals, takeovers, wide_moves
from pyhf_asymz.search.surroundings import Surroundings


class _Effort(NamedTuple):
    rough_below: float  # a move less firm than this shows rough terrain
    restarts: int  # from each minimum, at most
    scattered: int
    frontier: int  # how many of the lowest minima are explored
    patience: int  # rounds without a new one among them, at most


_EFFORTS = {"auto": _Effort(0.3, 16, 24, 3, 4), "thorough": _Effort(np.inf, 64, 256, 8, 6)}
# Moves at least this firm get no restart. docs/search.md has the evidence.
_FIRM = 0.6
_MOST_ROUNDS, _SCOUTING_STEPS = 30, 25
# In σ: two points this close count as one, and a fit aimed this close is on its way there.
_SAME_PLACE, _HEADING_BACK = 0.1, 0.2
# In q0: how far above the minima of interest a scout may end and still be finished.
_MARGIN = 0.5


@dataclass(frozen=True)
class Minima:
    """The distinct minima that were found, lowest first; none if no fit converged."""

    x: Array
    value: Array
    first: Fits  # the single fit from the first start
    unfinished: Array  # where the lowest fit that did not converge stopped
    proven: bool  # that no other minimum is lower


def lowest_minimum(
    likelihood: Likelihood,
    data: Data,
    starts: Array,
    search: str,
    bounds: Bounds | None = None,
    fits: Fits | None = None,
) -> Minima:
    """Search one data set. The first start is the reference; any others are hints.

    Converged `fits` that are already at hand take the place of those from the starts.
    """
    bounds = bounds or (likelihood.constraints.lower, likelihood.constraints.upper)
    with one_thread(), np.errstate(all="ignore"):
        state = _Search(likelihood, data, bounds)
        if fits is None or not fits.converged.all():
            fits = minimise(likelihood, data, starts, bounds)
        state.record(fits)
        if not len(state.value):
            state.rescue(starts[0])
        # The objective is a sum of terms that cannot be negative, empty bins apart.
        at_zero = len(state.value) > 0 and abs(state.value[0]) < 1e-14
        proven = likelihood.linear or (at_zero and bool((data.counts > 0).all()))
        if search != "off" and not proven and len(state.value):
            state.explore(starts[0], _EFFORTS[search])
    # A minimum is worthless if a fit that got stuck had already passed below it.
    lowest = state.value[0] if len(state.value) else np.inf
    found = slice(0 if state.stuck_value < lowest - 1e-7 * (1 + abs(lowest)) else None)
    return Minima(state.x[found], state.value[found], fits[:1], state.stuck_x, proven)


class _Search:
    def __init__(self, likelihood: Likelihood, data: Data, bounds: Bounds) -> None:
        self.likelihood, self.data, self.bounds = likelihood, data, bounds
        self.x, self.value = np.empty((0, likelihood.layout.size)), np.empty(0)
        self.explored = np.empty(0, bool)
        self.stuck_x, self.stuck_value = data.centres[0], np.inf

    @cached_property
    def rng(self) -> np.random.Generator:
        """Always the same sequence, so that the search is deterministic."""
        return np.random.default_rng(0)

    def record(self, fits: Fits) -> None:
        """Add the minima that are new. A flat valley counts as one."""
        stuck = np.where(fits.converged, np.inf, fits.value)
        if stuck.min() < self.stuck_value:
            self.stuck_x, self.stuck_value = fits.x[stuck.argmin()], stuck.min()
        for x, value in zip(fits.x[fits.converged], fits.value[fits.converged], strict=True):
            if not (np.abs(self.value - value) <= 1e-8 * abs(value) + 1e-14).any():
                at = np.searchsorted(self.value, value)
                self.x = np.concatenate([self.x[:at], [x], self.x[at:]])
                self.value = np.concatenate([self.value[:at], [value], self.value[at:]])
                self.explored = np.concatenate([self.explored[:at], [False], self.explored[at:]])

    def rescue(self, start: Array) -> None:
        """After a failed fit, try again from points nearby."""
        nearby = start + (self._scattered(start, 12) - start) / 3
        self.record(minimise(self.likelihood, self.data, nearby, self.bounds))

    def explore(self, start: Array, effort: _Effort) -> None:
        if self._is_smooth(start, effort):
            return
        around = self._around(start)
        steps, quiet = takeovers(around), 0
        starts = [wide_moves(around, effort.restarts), self._scattered(start, effort.scattered)]
        for _ in range(_MOST_ROUNDS):
            fresh = np.flatnonzero(~self.explored[: effort.frontier])
            # The more minima there are, the longer the search goes on without a new low one.
            quiet = 0 if fresh.size else quiet + 1
            if quiet > min(len(self.value) // 2, effort.patience):
                break
            self.explored[fresh] = True
            starts += [wide_moves(self._around(x), effort.restarts) for x in self.x[fresh]]
            starts.append(self._recombined(start, steps, effort.scattered))
            self._restart(np.concatenate(starts), effort)
            starts = []

    def _recombined(self, start: Array, steps: Array, count: int) -> Array:
        """Starts at which a few small samples have taken over, and crosses of known minima."""
        shared, rng = slice(self.likelihood.layout.n_shared), self.rng
        starts = np.tile(start, (count if len(steps) else 0, 1))
        if len(steps):
            chosen = rng.random((count, len(steps))) < rng.uniform(1, 4, (count, 1)) / len(steps)
            total = chosen @ steps * rng.uniform(0.6, 1.4, starts[:, shared].shape)
            largest = np.abs(steps).max(0)
            starts[:, shared] += np.clip(total, -largest, largest)
        crosses = count // 2 if len(self.value) > 1 else 0
        partners = self.x[rng.integers(min(len(self.value), 8), size=crosses)]
        crossed = np.where(rng.random(partners.shape) < 0.5, self.x[0], partners)
        crossed += self._scattered(start, crosses) / 2 - start / 2
        return np.concatenate([starts, crossed])

    def _is_smooth(self, start: Array, effort: _Effort) -> bool:
        """Whether every move from the minimum is firm, or at least leads back to it."""
        around = self._around(self.x[0])
        # No force acts on what is clipped, so there the forces say nothing.
        if self.likelihood.clipped and self.likelihood.is_clipping(around.point, self.data):
            return False
        moves = promising_moves(around, _FIRM, effort.restarts)
        if moves.firmness.min(initial=1) < effort.rough_below:
            return False
        starts = moves.x
        # A sample that the fit has all but removed shows from the start only what it could do.
        sum_by_row = self.likelihood.layout.sum_by_row
        before = sum_by_row(self.likelihood.at(start[None], orders=1).yields)[0]
        if (removed := (sum_by_row(around.point.yields)[0] < before / 4) & (before > 0)).any():
            hidden = revivals(self._around(start), removed, _FIRM, effort.restarts)
            if hidden.firmness.min(initial=1) < effort.rough_below:
                return False
            starts = np.concatenate([starts, hidden.x])
        self._restart(starts, effort)
        return len(self.value) == 1

    def _around(self, x: Array) -> Surroundings:
        # A lower point has a penalty below the lowest value so far, which limits every pull.
        reach = np.sqrt(max(abs(self.value[0]), 1e-14))
        return Surroundings(self.likelihood, self.data, x, self.bounds, reach)

    def _scattered(self, start: Array, count: int) -> Array:
        """Starts around `start`, from a few large pulls to many small ones."""
        rng, alpha = self.rng, self.likelihood.constraints.alpha
        share = np.resize([1.0, 0.3, 0.1], count)[:, None] + 2 / max(alpha.sum(), 1)
        width = np.resize([0.5, 0.8, 1.2, 1.6], count)[:, None]
        noise = rng.standard_normal((count, len(start))) * width
        noise *= rng.random(noise.shape) < share
        return np.clip(np.where(alpha, start + noise, start * np.exp(noise / 10)), *self.bounds)

    def _restart(self, starts: Array, effort: _Effort) -> None:
        """Scout from each start with cheap steps, and finish only those that look new and low."""
        if not len(starts):
            return
        likelihood, data, bounds = self.likelihood, self.data, self.bounds
        scouts = minimise(likelihood, data, starts, bounds, verify=False, give_up=self._seen_enough)
        scouts = scouts[np.argsort(scouts.value, kind="stable")]
        scouts = scouts[np.isfinite(scouts.value) & ~self._is_known(scouts.x, scouts.value)]
        chosen: list[int] = []
        highest = self.value[effort.frontier - 1] if len(self.value) >= effort.frontier else np.inf
        left = scouts.value < highest + _MARGIN
        while left.any() and len(chosen) < 2 * effort.frontier:
            chosen.append(int(left.argmax()))
            left &= ~self._are_near(scouts.x, scouts.x[chosen[-1:]])[:, 0]
        if chosen:
            self.record(minimise(likelihood, data, scouts.x[np.array(chosen)], bounds))

    def _seen_enough(
        self, x: Array, value: Array, gain: Array, steps: Array
    ) -> tuple[Array, Array]:
        far_above = value - 20 * gain > self.value[0] + _MARGIN
        nearly_there = gain < 1e-4 * min(abs(self.value[0]), 10)
        enough = ((steps > 3) & (far_above | nearly_there)) | (steps > _SCOUTING_STEPS)
        return self._is_known(x, value, _HEADING_BACK), enough

    def _is_known(self, x: Array, value: Array, radius: float = _SAME_PLACE) -> Array:
        """Whether each fit is only on its way back to a known minimum."""
        return (
            np.count_nonzero(self._are_near(x, self.x, radius) & (value[:, None] >= self.value), 1)
            > 0
        )

    def _are_near(self, x: Array, others: Array, radius: float = _SAME_PLACE) -> Array:
        """By (point, other): whether both are close, and on the same side of every kink."""
        shared = slice(self.likelihood.layout.n_shared)
        x, others = x[:, None, shared], others[:, shared]
        close = np.abs(x - others) < radius * np.sqrt(min(abs(self.value[0]), 1))
        if self.likelihood.has_kinks:
            close &= ~self.likelihood.kinked[shared] | (x * others >= 0)
        return np.asarray(close.all(2))
