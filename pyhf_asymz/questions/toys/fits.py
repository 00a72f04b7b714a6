"""q0 for a batch of pseudo-data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.newton import Bounds, Fits, best_of, minimise
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.questions.significance.observations import strength_between
from pyhf_asymz.search.multistart import lowest_minimum

_MINIMA_AS_STARTS = 4


@dataclass(frozen=True)
class ToyFitter:
    """The two fits of a toy: at μ = 0, and with μ ≥ 0, which gives q0 = 0 for a deficit."""

    likelihood: Likelihood
    truth: Array
    null_starts: Array
    null_bounds: Bounds
    free_bounds: Bounds
    search: str

    @classmethod
    def of(cls, fit: NullFit, search: str) -> ToyFitter:
        model, whole = fit.model, fit.model.whole
        starts = fit.minima(_MINIMA_AS_STARTS)
        if len(starts) > 1:
            starts = np.vstack([starts, fit.truth])
        bounds = strength_between(model, 0, 0), strength_between(model, 0, None)
        return cls(whole, whole.gather(fit.truth), whole.gather(starts), *bounds, search)

    def q0(self, data: Data) -> tuple[Array, Array]:
        """Each toy's q0, which is NaN if a fit failed, and whether it needed a second try."""
        distinct, copies = self._distinct(data)
        null, retried = self._fit(distinct, list(self.null_starts), self.null_bounds)
        # From the μ = 0 fit, the free fit cannot end higher.
        several = len(self.null_starts) > 1
        free, again = self._fit(distinct, [null.x, *[self.truth] * several], self.free_bounds)
        if several:
            back = minimise(self.likelihood, distinct, free.x, self.null_bounds, verify=False)
            null.improve(np.arange(len(distinct)), back)
        with np.errstate(invalid="ignore"):
            q0 = np.maximum(null.value - free.value, 0)
        q0[(free.x == null.x)[:, self.null_bounds[1] != self.free_bounds[1]].all(1)] = 0
        q0[~(null.converged & free.converged)] = np.nan
        return q0[copies], (retried | again)[copies]

    def _distinct(self, data: Data) -> tuple[Data, Array]:
        """Pure counting experiments repeat themselves, and equal data need only one fit."""
        constraints = self.likelihood.constraints
        if constraints.weight.any() or constraints.precision is not None:
            return data, np.arange(len(data))
        table = np.concatenate([data.counts, data.centres[:, constraints.poisson]], 1)
        order = np.lexsort(table.T)
        new = np.append(True, np.diff(table[order], axis=0).any(1))
        copies = np.empty(len(data), int)
        copies[order] = np.cumsum(new) - 1
        return data[order[new]], copies

    def _fit(self, data: Data, starts: list[Array], bounds: Bounds) -> tuple[Fits, Array]:
        starts = [np.broadcast_to(start, data.centres.shape) for start in starts]
        fits = best_of(self.likelihood, data, starts, bounds, verify=False)

        failed = ~fits.converged
        thorough = self.search == "thorough" and not self.likelihood.linear
        for toy in np.flatnonzero(failed | thorough):
            hints = np.array([self.truth, fits.x[toy], *self.null_starts])
            search = "auto" if thorough else "off"
            minima = lowest_minimum(self.likelihood, data[toy : toy + 1], hints, search, bounds)
            if len(minima.value):
                fits.improve(
                    np.array([toy]), Fits(minima.x[:1], minima.value[:1], np.array([True]))
                )
        fits.converged[self.likelihood.constraints.trespass(fits.x).any(1)] = False
        return fits, failed
