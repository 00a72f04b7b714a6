"""q0 for a batch of pseudo-data.

Every toy is fitted from a short list of starts. The full search is too slow for all of them, so
it is spent on the toys that decide the result. A lower minimum that it finds for one toy joins
the list and is tried on all the others, and earns more toys the search.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.fit import FULL, Bounds, Fits, minimise
from pyhf_asymz.minimiser.state import Goal
from pyhf_asymz.questions.significance.fitting import strength_between
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.search.multistart import lowest_minimum

_MINIMA_AS_STARTS, _MOST_STARTS = 3, 16
# In q0. Whole counts make toys tie, and telling a tie takes every digit.
_PRECISION = 1e-5
# In q0: a fit that the search lowers by more than this was in the wrong minimum.
_MISS = 0.05
_SEARCHES_PER_MISS = 3
_COARSE = FULL._replace(coarse=True, precision=3e-3, most_steps=20, radius=0.2, margin=_MISS)


@dataclass(frozen=True)
class ToyFitter:
    """The two fits of a toy: at μ = 0, and with μ ≥ 0, which gives q0 = 0 for a deficit."""

    likelihood: Likelihood
    truth: Array
    null_starts: tuple[Array, ...]
    free_starts: tuple[Array, ...]  # beside each toy's own μ = 0 fit
    null_bounds: Bounds
    free_bounds: Bounds
    search: str

    @classmethod
    def of(cls, fit: NullFit, search: str) -> ToyFitter:
        model, whole = fit.model, fit.model.whole
        truth, minima = whole.gather(fit.truth), tuple(whole.gather(fit.minima(_MINIMA_AS_STARTS)))
        others = (truth,) * (len(minima) > 1)
        bounds = strength_between(model, 0, 0), strength_between(model, 0, None)
        return cls(whole, truth, minima + others, others, *bounds, search)

    @property
    def is_discrete(self) -> bool:
        """Whether all data are whole counts."""
        constraints = self.likelihood.constraints
        return not constraints.weight.any() and constraints.precision is None

    @property
    def goal(self) -> Goal:
        return FULL._replace(verify=False, precision=0.0 if self.is_discrete else _PRECISION)

    @property
    def searches(self) -> bool:
        convex = self.likelihood.linear and not self.likelihood.floors.size
        return self.search != "off" and not convex


class ToyFits:
    """A batch of toys with its fits so far. `fitter` gains the starts that the batch teaches."""

    def __init__(self, fitter: ToyFitter, data: Data) -> None:
        self.fitter = fitter
        self._data, self._copies = _distinct(fitter, data)
        count = len(self._data.counts)
        self._all, self._searched = np.arange(count), np.zeros(count, bool)
        first, *others = fitter.null_starts
        self._null = self._fit(np.tile(first, (count, 1)), fitter.null_bounds, self._all)
        for start in others:
            self._try(self._null, start, fitter.null_bounds)
        # From the μ = 0 fit, the free fit cannot end higher. With a deficit it ends at once.
        self._free = self._fit(self._null.x, fitter.free_bounds, self._all, warm=True)
        for start in fitter.free_starts:
            self._try(self._free, start, fitter.free_bounds)
        if fitter.free_starts or others:
            self._exchange(self._all)

        self._retried = ~(self._null.converged & self._free.converged)
        for toy in np.flatnonzero(self._retried).tolist():
            if not (self._null.converged[toy] and self._free.converged[toy]):
                self._search(toy, "auto" if fitter.searches else "off")
        if fitter.search == "thorough":
            self.search(self._copies, len(self._copies))

    @property
    def q0(self) -> Array:
        """Each toy's q0, which is NaN if a fit failed."""
        null, free, likelihood = self._null, self._free, self.fitter.likelihood
        with np.errstate(invalid="ignore"):
            q0 = np.maximum(null.value - free.value, 0) * (free.x[:, likelihood.poi] > 0)
        sound = null.converged & free.converged
        if likelihood.constraints.tie is not None:
            sound &= ~(
                likelihood.constraints.trespass(null.x) | likelihood.constraints.trespass(free.x)
            ).any(1)
        return np.where(sound, q0, np.nan)[self._copies]

    @property
    def retried(self) -> Array:
        """Which toys needed a second try."""
        return self._retried[self._copies]

    def search(self, toys: Sequence[int] | Array, least: int) -> None:
        """Give the first `least` of these toys the full search, and more while it pays."""
        for toy in self._copies[toys] if self.fitter.searches else ():
            if least <= 0:
                break
            least -= 1
            if not self._searched[toy] and self._search(toy, "auto"):
                least += _SEARCHES_PER_MISS

    def _fit(self, starts: Array, bounds: Bounds, toys: Array, warm: bool = False) -> Fits:
        goal = self.fitter.goal._replace(warm=warm)
        return minimise(self.fitter.likelihood, self._data.at(toys), starts, bounds, goal)

    def _try(self, fits: Fits, starts: Array, bounds: Bounds, toys: Array | None = None) -> Array:
        """Fit coarsely from other starts, finish what looks lower, and say which toys gained."""
        toys = self._all if toys is None else toys
        starts = np.broadcast_to(starts, (len(toys), starts.shape[-1]))
        before = np.where(fits.converged[toys], fits.value[toys], np.inf)
        rivals = fits.x[toys], before
        ends = minimise(
            self.fitter.likelihood, self._data.at(toys), starts, bounds, _COARSE, rivals
        )
        promising = ends.value < before + _MISS
        fits.improve(toys[promising], self._fit(ends.x[promising], bounds, toys[promising], True))
        return toys[fits.converged[toys] & (fits.value[toys] < before - _PRECISION)]

    def _exchange(self, toys: Array) -> None:
        """Each of the two fits may have found a valley that is lower for the other too."""
        null, free, fitter = self._null, self._free, self.fitter
        moved = toys[(free.x[toys] != null.x[toys]).any(1)]
        lowered = self._try(null, free.x[moved], fitter.null_bounds, moved)
        self._follow(np.union1d(lowered, toys[null.value[toys] < free.value[toys]]))

    def _follow(self, toys: Array) -> None:
        """Restart the free fits from μ = 0 fits that have changed."""
        self._free.improve(toys, self._fit(self._null.x[toys], self.fitter.free_bounds, toys, True))

    def _search(self, toy: int, search: str) -> bool:
        """Search both fits of one toy, and say whether either had missed its minimum."""
        fitter, at = self.fitter, np.array([toy])
        self._searched[toy] = True
        missed_null = self._search_one(self._null, toy, fitter.null_bounds, search)
        if missed_null and len(fitter.null_starts) < _MOST_STARTS:
            start = self._null.x[toy].copy()
            self.fitter = replace(self.fitter, null_starts=(*fitter.null_starts, start))
            self._follow(self._try(self._null, start, fitter.null_bounds))
        self._follow(at)
        missed_free = self._search_one(self._free, toy, fitter.free_bounds, search)
        if missed_free and len(fitter.free_starts) < _MOST_STARTS:
            start = self._free.x[toy].copy()
            self.fitter = replace(self.fitter, free_starts=(*fitter.free_starts, start))
            self._exchange(self._try(self._free, start, fitter.free_bounds))
        self._exchange(at)
        return missed_null or missed_free

    def _search_one(self, fits: Fits, toy: int, bounds: Bounds, search: str) -> bool:
        fitter, at = self.fitter, np.array([toy])
        data, before = self._data.at(at), fits.value[toy] if fits.converged[toy] else np.inf
        # The toy's own nominal point: constrained parameters at its auxiliary data.
        constrained = (fitter.likelihood.constraints.weight > 0) & (bounds[0] < bounds[1])
        starts = np.array([np.where(constrained, data.centres[0], fitter.truth), fits.x[toy]])
        minima = lowest_minimum(
            fitter.likelihood, data, starts, search, bounds, precision=fitter.goal.precision
        )
        if len(minima.value):
            fits.improve(at, Fits(minima.x[:1], minima.value[:1], np.array([True])))
        return bool(fits.converged[toy] and fits.value[toy] < before - _MISS)


def _distinct(fitter: ToyFitter, data: Data) -> tuple[Data, Array]:
    """Pure counting experiments repeat themselves, and equal data need only one fit."""
    count = len(data.counts)
    if not fitter.is_discrete:
        return data, np.arange(count)
    table = np.concatenate([data.counts, data.centres[:, fitter.likelihood.constraints.poisson]], 1)
    order = np.lexsort(table.T)
    new = np.append(True, np.diff(table[order], axis=0).any(1))
    copies = np.empty(count, int)
    copies[order] = np.cumsum(new) - 1
    return data.at(order[new]), copies
