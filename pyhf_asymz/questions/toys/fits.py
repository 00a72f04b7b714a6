"""q0 for a batch of pseudo-data.

Every toy is fitted from a short list of starts. The full search is too slow for all of them, so it
goes to a few. A lower minimum that it finds for one toy joins the list, and is tried on the others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import minimise
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.fit import FULL, Bounds, Fits
from pyhf_asymz.questions.correction.contrast import Contrast
from pyhf_asymz.questions.significance.fitting import strength_between
from pyhf_asymz.search.multistart import GUIDED, lowest_minimum
from pyhf_asymz.search.neighbourhood import FEW_PARAMETERS
from pyhf_asymz.search.starts import scattered

_MOST_STARTS, _HIGHEST = 16, 3
# A small model is tried from so many scattered starts.
_SCATTERED = 24
# A start is kept if it moves √q0 by this much, in the mean over so many toys.
_WORTH_A_START, _TRIAL_TOYS = 0.01, 48
# In q0. Whole counts make toys tie, though, and telling a tie takes every digit.
_PRECISION, _SEARCH_PRECISION = 1e-5, 2e-3
# In σ: a toy that another minimum moves by more than this was a miss.
_MISS = 0.08
# In q0: a coarse fit is finished if it ends within this of the best so far.
_MARGIN = 0.05
_COARSE = FULL._replace(coarse=True, precision=3e-3, most_steps=20, radius=0.2, margin=_MARGIN)
# The share of the tail that always gets a second look, and the stages of its continuation.
_FIRST_LOOK = 0.05
_STAGES = (1 / 3, 2 / 3)
_ONE_STAGE = FULL._replace(coarse=True, warm=True, precision=0.05, most_steps=3, margin=np.inf)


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
    precision: float  # in q0

    @classmethod
    def of(cls, contrast: Contrast, search: str, precision: float = _PRECISION) -> ToyFitter:
        """Start from the minima at μ = 0 that differ, of the data that the toys are to judge."""
        model, whole, best = contrast.model, contrast.likelihood, contrast.best
        minima = contrast.minima if contrast.spread >= _MISS else contrast.minima[:1]
        # As Z0 does, the toys ignore an upper bound that the true μ lies beyond.
        highest = np.inf if best[whole.poi] > whole.constraints.upper[whole.poi] else None
        bounds = strength_between(model, 0, 0), strength_between(model, 0, highest)
        precision *= not is_discrete(whole)
        return cls(whole, best, tuple(minima), (), *bounds, search, contrast.spread > 0, precision)

    @property
    def searches(self) -> bool:
        return self.search != "off" and not self.likelihood.is_convex


class ToyFits:
    """A batch of toys with its fits so far. `fitter` gains the starts that the batch teaches."""

    def __init__(self, fitter: ToyFitter, data: Data, retry: bool = True) -> None:
        self.fitter = fitter
        self._data, self._copies = _distinct(fitter, data)
        count = len(self._data.counts)
        self._all = np.arange(count)
        first, *others = fitter.null_starts
        self._null = self._fit(np.tile(first, (count, 1)), fitter.null_bounds, self._all, False)
        for start in others:
            self._try(self._null, start, fitter.null_bounds, self._all)
        # From the μ = 0 fit, the free fit cannot end higher. With a deficit it ends at once.
        self._free = self._fit(self._null.x, fitter.free_bounds, self._all)
        for start in fitter.free_starts:
            self._try(self._free, start, fitter.free_bounds, self._all)

        self._retried = retry & ~(self._null.converged & self._free.converged)
        for toy in np.flatnonzero(self._retried).tolist():
            if not (self._null.converged[toy] and self._free.converged[toy]):
                self._search(toy, "auto" if fitter.searches else "off")
        if fitter.search == "thorough":
            self.search(np.arange(len(self._copies)))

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

    def check_tail(self, threshold: float, log_weights: Array) -> None:
        """Give the toys with at least this q0 a second look.

        A fit that stops too high puts a common toy into the tail, and such toys can be most of it.
        Where no second minimum is known, only the heaviest are looked at, unless one leaves.
        """
        if not self.fitter.searches:
            return
        tail = self.heaviest_above(threshold, log_weights)
        first = len(tail) if self.fitter.is_rough else math.ceil(_FIRST_LOOK * len(tail))
        self.second_look(tail[:first])
        if (self.q0[tail[:first]] < threshold).any():
            self.second_look(tail[first:])

    def points(self, toys: Array) -> tuple[Array, Array]:
        """These toys' free fits and their μ = 0 fits."""
        return self._free.x[self._copies[toys]], self._null.x[self._copies[toys]]

    def second_look(self, toys: Array) -> None:
        """Fit these toys at μ = 0 again from each start, by continuation.

        A toy's auxiliary data can lie so far from a start that the first step leaves its basin.
        So they are moved there from the start in stages, and the fit follows them.
        """
        fitter, toys = self.fitter, np.unique(self._copies[toys])
        if not (fitter.searches and toys.size):
            return
        starts = np.repeat(fitter.null_starts, len(toys), 0)
        every, x = np.tile(toys, len(fitter.null_starts)), starts
        counts, centres = self._data.at(every)
        for share in _STAGES:
            data = Data(counts, starts + share * (centres - starts))
            x = minimise(fitter.likelihood, data, x, fitter.null_bounds, _ONE_STAGE).x
        ends = self._coarse_fit(x, fitter.null_bounds, every, self._null)
        best = np.fmin(ends.value, np.inf).reshape(-1, len(toys)).argmin(0)
        ends = ends.at(best * len(toys) + np.arange(len(toys)))
        self._follow(self._finish(self._null, ends, fitter.null_bounds, toys))

    def search(self, toys: Array) -> None:
        """Search both fits of these toys."""
        for toy in np.unique(self._copies[toys]).tolist() if self.fitter.searches else ():
            self._search(toy, "auto")

    def learn_starts(self, if_rough: int = 0) -> None:
        """Find the starts that later toys will need.

        A missed minimum makes q0 too high, so the highest toys get the search. If the model has
        several minima, up to `if_rough` of them do.
        """
        self.find_starts()
        ranking = np.argsort(-self.q0, kind="stable")
        self.search(ranking[:_HIGHEST])
        if self.fitter.is_rough:
            self.search(ranking[_HIGHEST:if_rough])

    def find_starts(self) -> None:
        """Try likely starts on a few of the toys, and keep those that matter.

        A toy's auxiliary data can pull the signal to its floor. Nothing then leads the free fit
        away from μ = 0, though a signal of another shape would do better.
        """
        fitter, likelihood = self.fitter, self.fitter.likelihood
        if not fitter.searches:
            return
        starts = fitter.truth[None]
        if likelihood.layout.n_shared <= FEW_PARAMETERS:
            rng = np.random.default_rng(0)
            starts = np.vstack([starts, scattered(likelihood, fitter.truth, _SCATTERED, rng)])
        for start in self._useful(starts, self._null, fitter.null_bounds):
            self._adopt_null(start)
        for start in self._useful(starts, self._free, fitter.free_bounds):
            self._adopt_free(start)

    def _useful(self, starts: Array, fits: Fits, bounds: Bounds) -> list[Array]:
        """A few of the starts that do nearly all that they can do together; a greedy set cover."""
        toys = self._all[np.isfinite(self._q0(self._all))][:_TRIAL_TOYS]
        every, values = np.tile(toys, len(starts)), fits.value[toys]
        other = (self._free if fits is self._null else self._null).value[toys]
        sign = 1 if fits is self._null else -1
        ends = self._coarse_fit(starts.repeat(len(toys), 0), bounds, every, fits)
        ends_by_start, chosen = ends.value.reshape(len(starts), -1), []

        def r(values: Array) -> Array:
            return np.sqrt(np.maximum(sign * (values - other), 0))

        while toys.size:
            lowered = np.fmin(ends_by_start, values)
            changes = np.abs(r(lowered) - r(values)).mean(1)
            if changes.max() < _WORTH_A_START:
                break
            chosen.append(starts[changes.argmax()])
            values = lowered[changes.argmax()]
        return chosen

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

    def _coarse_fit(self, starts: Array, bounds: Bounds, toys: Array, rivals: Fits) -> Fits:
        best = rivals.x[toys], np.where(rivals.converged[toys], rivals.value[toys], np.inf)
        return minimise(self.fitter.likelihood, self._data.at(toys), starts, bounds, _COARSE, best)

    def _try(self, fits: Fits, starts: Array, bounds: Bounds, toys: Array) -> Array:
        """Fit coarsely from other starts, finish what looks lower, and say which toys gained."""
        starts = np.broadcast_to(starts, (len(toys), starts.shape[-1]))
        return self._finish(fits, self._coarse_fit(starts, bounds, toys, fits), bounds, toys)

    def _finish(self, fits: Fits, ends: Fits, bounds: Bounds, toys: Array) -> Array:
        before = np.where(fits.converged[toys], fits.value[toys], np.inf)
        promising = ends.value < before + _MARGIN
        fits.improve(toys[promising], self._fit(ends.x[promising], bounds, toys[promising]))
        return toys[fits.converged[toys] & (fits.value[toys] < before - _PRECISION)]

    def _follow(self, toys: Array) -> None:
        """Restart the free fits from μ = 0 fits that have changed."""
        self._free.improve(toys, self._fit(self._null.x[toys], self.fitter.free_bounds, toys))

    def _search(self, toy: int, search: str) -> None:
        """Search for one toy, and learn from it if it was a miss."""
        fitter, at = self.fitter, np.array([toy])
        before = np.sqrt(self._q0(at)[0])
        lower_null = self._search_one(self._null, toy, fitter.null_bounds, search)
        self._follow(at)
        # The free fit now starts from the lowest μ = 0 fit, so a shorter search serves.
        search = GUIDED if search == fitter.search == "auto" else search
        lower_free = self._search_one(self._free, toy, fitter.free_bounds, search)
        if abs(np.sqrt(self._q0(at)[0]) - before) <= _MISS:
            return
        if lower_null:
            self._adopt_null(self._null.x[toy].copy())
        if lower_free:
            self._adopt_free(self._free.x[toy].copy())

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
            self._try(self._free, start, fitter.free_bounds, self._all)

    def _search_one(self, fits: Fits, toy: int, bounds: Bounds, search: str) -> bool:
        """Search one fit of one toy, and say whether that lowered it."""
        likelihood, at = self.fitter.likelihood, np.array([toy])
        data, before = self._data.at(at), fits.value[toy] if fits.converged[toy] else np.inf
        starts = np.array([self.fitter.truth, fits.x[toy]])
        minima = lowest_minimum(likelihood, data, starts, search, bounds, None, _SEARCH_PRECISION)
        if len(minima.value) > 1:
            self.fitter = replace(self.fitter, is_rough=True)
        best = minima.x[:1] if len(minima.value) else minima.unfinished[None]
        fits.improve(at, self._fit(best, bounds, at))
        return bool(fits.converged[toy] and fits.value[toy] < before - _MARGIN)


def is_discrete(likelihood: Likelihood) -> bool:
    """Whether all data are whole counts."""
    return not likelihood.constraints.weight.any() and likelihood.constraints.precision is None


def _distinct(fitter: ToyFitter, data: Data) -> tuple[Data, Array]:
    """Pure counting experiments repeat themselves, and equal data need only one fit."""
    count = len(data.counts)
    if not is_discrete(fitter.likelihood):
        return data, np.arange(count)
    table = np.concatenate([data.counts, data.centres[:, fitter.likelihood.constraints.poisson]], 1)
    # Sorting by one irrational mixture of the columns brings equal rows together.
    order = (table * np.sqrt(np.pi + np.arange(table.shape[1]))).sum(1).argsort()
    new = np.append(True, np.diff(table[order], axis=0).any(1))
    copies = np.empty(count, int)
    copies[order] = np.cumsum(new) - 1
    return data.at(order[new]), copies
