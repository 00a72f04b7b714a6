"""q0 for a batch of pseudo-data.

Every toy is fitted from a short list of starts. The full search is too slow for all of them, so
it is spent on the toys that decide the result, and on spot checks. A lower minimum that it finds
for one toy joins the list and is tried on all the others, and earns more toys the search.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import minimise, survey
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.fit import FULL, Bounds, Fits
from pyhf_asymz.questions.significance.fitting import strength_between
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.search.multistart import lowest_minimum

_MINIMA_AS_STARTS, _MOST_STARTS = 3, 16
# In q0. Whole counts make toys tie, though, and telling a tie takes every digit.
_PRECISION, _SEARCH_PRECISION = 1e-5, 2e-3
# In σ: a toy that another minimum moves by more than the first was a miss. A start that was
# tried anyway is worth keeping for less.
_MISS, _MATTERS = 0.08, 0.03
_SEARCHES_PER_MISS = 3
# As a multiple of the true rate.
_ABSURD = 100.0
# In q0: a coarse fit is finished if it ends within this of the best so far.
_MARGIN = 0.05
_COARSE = FULL._replace(coarse=True, precision=3e-3, most_steps=20, radius=0.2, margin=_MARGIN)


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
    is_rough: bool  # some search has found several minima

    @classmethod
    def of(cls, fit: NullFit, search: str) -> ToyFitter:
        """Start from the minima of the Asimov data, and if those are several, from the truth."""
        model, whole = fit.model, fit.model.whole
        truth, minima = whole.gather(fit.truth), tuple(whole.gather(fit.minima(_MINIMA_AS_STARTS)))
        if fit.spread < _MISS:
            minima = minima[:1]
        others = (truth,) * (len(minima) > 1)
        bounds = strength_between(model, 0, 0), strength_between(model, 0, None)
        return cls(whole, truth, minima + others, others, *bounds, search, fit.spread > 0)

    @property
    def is_discrete(self) -> bool:
        """Whether all data are whole counts."""
        constraints = self.likelihood.constraints
        return not constraints.weight.any() and constraints.precision is None

    @property
    def precision(self) -> float:
        return 0.0 if self.is_discrete else _PRECISION

    @property
    def searches(self) -> bool:
        return self.search != "off" and not self.likelihood.is_convex

    def reference_start(self, data: Data, bounds: Bounds) -> Array:
        """A toy's own nominal point, which has the constrained parameters at its auxiliary data.

        If huge factors multiply there to an absurd rate, the truth is the better place.
        """
        constrained = (self.likelihood.constraints.weight > 0) & (bounds[0] < bounds[1])
        nominal = np.where(constrained, data.centres[0], self.truth)
        own, usual = np.abs(
            survey(self.likelihood.unfloored, np.array([nominal, self.truth])).rates
        )
        return self.truth if (own > _ABSURD * (1 + usual)).any() else nominal


class ToyFits:
    """A batch of toys with its fits so far. `fitter` gains the starts that the batch teaches."""

    def __init__(self, fitter: ToyFitter, data: Data) -> None:
        self.fitter = fitter
        self._data, self._copies = _distinct(fitter, data)
        count = len(self._data.counts)
        self._all, self._searched = np.arange(count), np.zeros(count, bool)
        first, *others = fitter.null_starts
        self._null = self._fit(np.tile(first, (count, 1)), fitter.null_bounds, self._all, False)
        for start in others:
            self._try(self._null, start, fitter.null_bounds, self._all)
        # From the μ = 0 fit, the free fit cannot end higher. With a deficit it ends at once.
        self._free = self._fit(self._null.x, fitter.free_bounds, self._all)
        for start in fitter.free_starts:
            self._try(self._free, start, fitter.free_bounds, self._all)
        if fitter.free_starts or others:
            self._exchange(self._all)

        self._retried = ~(self._null.converged & self._free.converged)
        for toy in np.flatnonzero(self._retried).tolist():
            if not (self._null.converged[toy] and self._free.converged[toy]):
                self._search(toy, "auto" if fitter.searches else "off", both=True)
        if fitter.search == "thorough":
            self.search(np.arange(len(self._copies)), 0, len(self._copies))

    @property
    def q0(self) -> Array:
        """Each toy's q0, which is NaN if a fit failed."""
        return self._q0(self._all)[self._copies]

    @property
    def retried(self) -> Array:
        """Which toys needed a second try."""
        return self._retried[self._copies]

    def heaviest_above(self, threshold: float, log_weights: Array) -> Array:
        """The toys with at least this q0, by falling weight and then by falling q0."""
        q0 = self.q0
        toys = np.flatnonzero(q0 >= threshold)
        return toys[np.lexsort([-q0[toys], -log_weights[toys]])]

    def points(self, toys: Array) -> tuple[Array, Array]:
        """These toys' free fits and their μ = 0 fits."""
        return self._free.x[self._copies[toys]], self._null.x[self._copies[toys]]

    def search(self, toys: Sequence[int] | Array, deciding: int, checks: int) -> None:
        """Search the μ = 0 fit of the first `deciding` toys, and both fits of the next `checks`."""
        for at, toy in enumerate(self._copies[toys].tolist() if self.fitter.searches else ()):
            if at >= deciding + checks:
                break
            if not self._searched[toy] and self._search(toy, "auto", both=at >= deciding):
                # A deciding toy was picked for looking like a miss, so it says less of the others.
                checks += _SEARCHES_PER_MISS if at >= deciding else 1

    def audition(self, null_starts: Array, free_starts: Array) -> None:
        """Try these starts on every toy, and keep those that matter to any."""
        for adopt, starts in (self._adopt_null, null_starts), (self._adopt_free, free_starts):
            for start in starts:
                fitter, before = self.fitter, np.sqrt(self._q0(self._all))
                adopt(start)
                if not (np.abs(np.sqrt(self._q0(self._all)) - before) > _MATTERS).any():
                    self.fitter = fitter

    def _q0(self, toys: Array) -> Array:
        null, free, likelihood = self._null.at(toys), self._free.at(toys), self.fitter.likelihood
        with np.errstate(invalid="ignore"):
            q0 = np.maximum(null.value - free.value, 0) * (free.x[:, likelihood.poi] > 0)
        sound = null.converged & free.converged
        for fits in (null, free) if likelihood.constraints.tie is not None else ():
            sound &= ~likelihood.constraints.trespass(fits.x).any(1)
        return np.where(sound, q0, np.nan)

    def _fit(self, starts: Array, bounds: Bounds, toys: Array, warm: bool = True) -> Fits:
        goal = FULL._replace(verify=False, precision=self.fitter.precision, warm=warm)
        return minimise(self.fitter.likelihood, self._data.at(toys), starts, bounds, goal)

    def _try(self, fits: Fits, starts: Array, bounds: Bounds, toys: Array) -> Array:
        """Fit coarsely from other starts, finish what looks lower, and say which toys gained."""
        starts, data = np.broadcast_to(starts, (len(toys), starts.shape[-1])), self._data.at(toys)
        before = np.where(fits.converged[toys], fits.value[toys], np.inf)
        ends = minimise(
            self.fitter.likelihood, data, starts, bounds, _COARSE, (fits.x[toys], before)
        )
        promising = ends.value < before + _MARGIN
        fits.improve(toys[promising], self._fit(ends.x[promising], bounds, toys[promising]))
        return toys[fits.converged[toys] & (fits.value[toys] < before - _PRECISION)]

    def _exchange(self, toys: Array) -> None:
        """Each of the two fits may have found a valley that is lower for the other too."""
        null, free = self._null, self._free
        moved = toys[(free.x[toys] != null.x[toys]).any(1)]
        lowered = self._try(null, free.x[moved], self.fitter.null_bounds, moved)
        self._follow(np.union1d(lowered, toys[null.value[toys] < free.value[toys]]))

    def _follow(self, toys: Array) -> None:
        """Restart the free fits from μ = 0 fits that have changed."""
        self._free.improve(toys, self._fit(self._null.x[toys], self.fitter.free_bounds, toys))

    def _search(self, toy: int, search: str, both: bool) -> bool:
        """Search for one toy, learn from it if it was a miss, and say whether it was."""
        fitter, at = self.fitter, np.array([toy])
        before, self._searched[toy] = np.sqrt(self._q0(at)[0]), True
        lower_null = self._search_one(self._null, toy, fitter.null_bounds, search)
        self._follow(at)
        lower_free = both and self._search_one(self._free, toy, fitter.free_bounds, search)
        self._exchange(at)
        if abs(np.sqrt(self._q0(at)[0]) - before) <= _MISS:
            return False
        if lower_null:
            self._adopt_null(self._null.x[toy].copy())
        if lower_free:
            self._adopt_free(self._free.x[toy].copy())
        return True

    def _adopt_null(self, start: Array) -> None:
        """Add a start for the μ = 0 fits, if there is room, and try it on every toy."""
        fitter = self.fitter
        if len(fitter.null_starts) < _MOST_STARTS:
            self.fitter = replace(fitter, null_starts=(*fitter.null_starts, start))
            self._follow(self._try(self._null, start, fitter.null_bounds, self._all))

    def _adopt_free(self, start: Array) -> None:
        """The same for the free fits."""
        fitter = self.fitter
        if len(fitter.free_starts) < _MOST_STARTS:
            self.fitter = replace(fitter, free_starts=(*fitter.free_starts, start))
            self._exchange(self._try(self._free, start, fitter.free_bounds, self._all))

    def _search_one(self, fits: Fits, toy: int, bounds: Bounds, search: str) -> bool:
        """Search one fit of one toy, and say whether that lowered it."""
        likelihood, at = self.fitter.likelihood, np.array([toy])
        data, before = self._data.at(at), fits.value[toy] if fits.converged[toy] else np.inf
        starts = np.array([self.fitter.reference_start(data, bounds), fits.x[toy]])
        minima = lowest_minimum(likelihood, data, starts, search, bounds, None, _SEARCH_PRECISION)
        if len(minima.value) > 1:
            self.fitter = replace(self.fitter, is_rough=True)
        best = minima.x[:1] if len(minima.value) else minima.unfinished[None]
        fits.improve(at, self._fit(best, bounds, at))
        return bool(fits.converged[toy] and fits.value[toy] < before - _MARGIN)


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
