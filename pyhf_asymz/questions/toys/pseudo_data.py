"""Drawing toys, also from a proposal that makes the null's far tail common.

The proposal tilts the null exponentially along the Asimov data's residuals from their μ = 0
fit. That is the direction in which q0 grows fastest for the probability given up, and at
full tilt from the μ = 0 fit it is the signal hypothesis itself.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyhf_asymz.arrays import Array, first_true
from pyhf_asymz.errors import InputError
from pyhf_asymz.likelihood.constraints import poisson
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.questions.toys.fits import ToyFits, ToyFitter
from pyhf_asymz.spelling import option

# The share of the toys aimed at each fraction of the target significance. The untilted ones
# keep every weight below 10.
_MIXTURE = {0.0: 0.1, 0.5: 0.1, 0.85: 0.2, 1.0: 0.4, 1.15: 0.2}


@dataclass(frozen=True)
class Mixture:
    """Toys from several sets of means, weighted to stand for the first set."""

    likelihood: Likelihood
    means: Data
    shares: Array

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Data, Array]:
        """Toys, and the logarithms of their weights."""
        likelihood, means = self.likelihood, self.means
        chosen = means.at(rng.choice(len(self.shares), size, p=self.shares))
        data = Data(poisson(chosen.counts, rng), likelihood.constraints.draw(chosen.centres, rng))
        if len(self.shares) == 1:
            return data, np.zeros(size)

        filled = means.counts[0] > 0
        log_ratios = np.log(means.counts[:, filled] / means.counts[0, filled])
        log_odds = log_ratios @ data.counts[:, filled].T
        log_odds -= (means.counts - means.counts[0]).sum(1, keepdims=True)
        penalties = np.array(
            [
                likelihood.constraints.penalty(np.broadcast_to(x, data.centres.shape), data.centres)
                for x in means.centres
            ]
        )
        log_odds += np.log(self.shares)[:, None] - (penalties - penalties[0]) / 2
        highest = log_odds.max(0)
        return data, -highest - np.log(np.exp(log_odds - highest).sum(0))


def expected_data(fit: NullFit, values: Array) -> Data:
    """The means of all measurements at these parameter values."""
    model = fit.model
    rates = model.rates(values)
    if (index := first_true(rates < -1e-6)) is not None:
        channels = model.workspace.channels
        raise InputError(
            f"no toy can be drawn from the rate {rates[index]:.3g} in {channels.bin_place(index)}. "
            f"Use {option('negative_yields', 'floor')}, "
            f"or {option('mask', channels.bin_label(index))}."
        )
    return Data(np.maximum(rates[model.kept], 0)[None], model.whole.gather(values)[None])


def plain(fit: NullFit, values: Array) -> Mixture:
    """Unweighted toys at these parameter values."""
    return Mixture(fit.model.whole, expected_data(fit, values), np.ones(1))


def tilted(fit: NullFit, values: Array, fitter: ToyFitter, targets: list[float]) -> Mixture:
    """Weighted toys at these parameter values, enriched around each target significance."""
    null, asimov, fitted = (expected_data(fit, v) for v in (values, fit.truth, fit.values))
    likelihood = fit.model.whole
    gammas = likelihood.constraints.poisson

    def growth(high: Array, low: Array, tilts: Array) -> Array:
        """(high / low) ** tilt, kept away from 0 and ∞ so that every weight is finite."""
        ratio = np.maximum(high / np.where(low > 0, low, np.inf), 0.05)
        return np.exp(np.clip(tilts[:, None] * np.log(ratio), -25, 25))

    def means(tilts: Array) -> Data:
        centres = null.centres + tilts[:, None] * (asimov.centres - fitted.centres)
        factors = growth(asimov.centres[:, gammas], fitted.centres[:, gammas], tilts)
        centres[:, gammas] = null.centres[:, gammas] * factors
        return Data(null.counts * growth(asimov.counts, fitted.counts, tilts), centres)

    # Find the tilts at which the means themselves have each wanted significance.
    wanted = np.outer(targets, list(_MIXTURE)).ravel()
    longest = max(wanted.max() / max(fit.z0, 0.1), 1)
    ladder, quick = np.zeros(1), replace(fitter, search="off")
    for reach in 1.25 * longest * 3.0 ** np.arange(6):
        ladder = np.append(ladder, np.linspace(ladder[-1], reach, 13)[1:])
        reached = np.maximum.accumulate(np.sqrt(np.nan_to_num(ToyFits(quick, means(ladder)).q0)))
        if reached[-1] >= 0.99 * wanted.max():
            break
    tilts = np.interp(wanted, reached, ladder) * (wanted > 0)
    shares = np.tile(list(_MIXTURE.values()), len(targets)) / len(targets)
    return Mixture(likelihood, means(tilts), shares)
