"""The two fits behind a significance, as two members of one exponential family.

Each count and each auxiliary measurement y has a mean m(θ) and a canonical parameter η(θ), which
is ln m for a count and m/σ² for a Gaussian. The log-likelihood ratio of the two fits is then linear
in the data: T = Δη·y, up to a constant. The correction and the toys' aim are built on Δη.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import survey
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.questions.significance.observations import Discovery
from pyhf_asymz.translator.model import Model

# A count with a lower mean never occurs.
_NEVER = 1e-12
# Δη of a count that only the μ = 0 fit expects, in place of -∞.
_VANISHING = -7.0
_MOST_MINIMA = 3


@dataclass(frozen=True)
class Contrast:
    """The free fit and the μ = 0 fit to some data, on which √q0 is `r`.

    Points are vectors of the model's `whole` likelihood.
    """

    model: Model
    data: Data
    best: Array
    minima: Array  # (minimum, parameter): the lowest few at μ = 0
    r: float
    spread: float  # how far above r the highest known minimum lies
    is_asimov: bool

    @classmethod
    def of_expected(cls, fit: NullFit) -> Contrast:
        model, gather = fit.model, fit.model.whole.gather
        truth, counts = gather(fit.truth), (fit.signal + fit.background)[model.kept]
        data, minima = Data(counts[None], truth[None]), gather(fit.minima(_MOST_MINIMA))
        return cls(model, data, truth, minima, fit.z0, fit.spread, True)

    @classmethod
    def of_observed(cls, fits: Discovery) -> Contrast:
        model, found = fits.model, fits.null.minima
        best, null = model.whole.gather(np.array([fits.free.values, fits.null.values]))
        spread = np.sqrt(fits.z0**2 + found.value[-1] - found.value[0]) - fits.z0
        minima = np.vstack([null, found.x[1:_MOST_MINIMA]])
        return cls(model, fits.null.task.data, best, minima, fits.z0, float(spread), False)

    @property
    def likelihood(self) -> Likelihood:
        return self.model.whole

    @property
    def null(self) -> Array:
        return self.minima[0]

    @cached_property
    def means(self) -> Data:
        """What the free fit expects, and then what the μ = 0 fit does."""
        return means_at(self.likelihood, np.array([self.best, self.null]))

    @cached_property
    def counts(self) -> Array:
        """Those means for all that is counted: (2, count)."""
        return all_counts(self.likelihood, self.means)

    @cached_property
    def regular(self) -> Array:
        """Which counts can occur under both fits."""
        return self.counts.min(0) > _NEVER

    @cached_property
    def log_ratio(self) -> Array:
        """Δη of each count."""
        best, null = np.where(self.regular, self.counts, 1.0)
        return np.log(best / null) + _VANISHING * (~self.regular & (self.counts[1] > _NEVER))

    @cached_property
    def gaussian_tilt(self) -> Array:
        """Δη of the Gaussian measurements, by parameter."""
        return times_precision(self.likelihood, self.best - self.null)

    @cached_property
    def gaussian_variance(self) -> float:
        """What those add to the variance of T."""
        return float(self.gaussian_tilt @ (self.best - self.null))

    @cached_property
    def variance(self) -> float:
        """Of T, at the free fit."""
        return float(self.counts[0] @ self.log_ratio**2) + self.gaussian_variance

    @cached_property
    def third_cumulant(self) -> float:
        return float(self.counts[0] @ self.log_ratio**3)

    @property
    def effective_events(self) -> float:
        """The mean of a single count that is as skewed as T."""
        return self.variance**3 / (self.third_cumulant**2 + 1e-300)

    def statistic(self, data: Data) -> Array:
        """T of each data set."""
        of_counts = all_counts(self.likelihood, data) @ self.log_ratio
        return of_counts + (data.centres - self.null) @ self.gaussian_tilt


def means_at(likelihood: Likelihood, points: Array) -> Data:
    """The means of all measurements, for each of these points."""
    return Data(survey(likelihood, points).rates, points)


def all_counts(likelihood: Likelihood, data: Data) -> Array:
    """The bins' counts and then the auxiliary counts of the shapesys: (data set, count)."""
    constraints = likelihood.constraints
    return np.hstack([data.counts, data.centres[:, constraints.poisson] * constraints.tau])


def times_precision(likelihood: Likelihood, vectors: Array) -> Array:
    """Vectors over the parameters times the inverse covariance of the Gaussian constraints."""
    constraints = likelihood.constraints
    result = vectors * constraints.weight
    if constraints.precision is not None:
        shared = slice(constraints.n_shared)
        result[..., shared] += vectors[..., shared] @ constraints.precision
    return result
