"""Drawing toys, also from a proposal that makes the null's far tail common.

The proposal tilts the null exponentially along the Asimov data's residuals from their μ = 0
fit. That is the direction in which q0 grows fastest for the probability given up, and at
full tilt from the μ = 0 fit it is the signal hypothesis itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import InputError
from pyhf_asymz.inference.null_fit import NullFit
from pyhf_asymz.inference.toy_fits import ToyFitter
from pyhf_asymz.likelihood.constraints import poisson
from pyhf_asymz.likelihood.core import Data, Likelihood

# The share of the toys at each tilt. Untilted ones keep every weight below 10.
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
        chosen = means[rng.choice(len(means), size, p=self.shares)]
        data = Data(poisson(chosen.counts, rng), likelihood.constraints.draw(chosen.centres, rng))
        if len(means) == 1:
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
    compiled = fit.compiled
    rates = compiled.rates(values)
    for index in np.flatnonzero(rates < -1e-6):
        channels = compiled.description.channels
        raise InputError(
            f"toys cannot be drawn from the rate {rates[index]:.3g} in {channels.bin_place(index)}. "
            f"Use --mask {channels.bin_label(index)} or --clip-bin FLOOR."
        )
    return Data(np.maximum(rates[compiled.kept], 0)[None], compiled.whole.gather(values)[None])


def plain(fit: NullFit, values: Array) -> Mixture:
    """Unweighted toys at these parameter values."""
    return Mixture(fit.compiled.whole, expected_data(fit, values), np.ones(1))


def tilted(fit: NullFit, values: Array, fitter: ToyFitter, targets: list[float]) -> Mixture:
    """Weighted toys at these parameter values, enriched around each target q0."""
    null, asimov, fitted = (expected_data(fit, v) for v in (values, fit.truth, fit.values))
    likelihood = fit.compiled.whole
    gammas = likelihood.constraints.poisson

    def ratio(high: Array, low: Array) -> Array:
        return np.maximum(high / np.where(low > 0, low, np.inf), 0.05)

    def means(tilts: Array) -> Data:
        centres = null.centres + tilts[:, None] * (asimov.centres - fitted.centres)
        growth = ratio(asimov.centres[:, gammas], fitted.centres[:, gammas])
        centres[:, gammas] = null.centres[:, gammas] * growth ** tilts[:, None]
        counts = null.counts * ratio(asimov.counts, fitted.counts) ** tilts[:, None]
        return Data(np.minimum(counts, 1e30), centres)

    def tilt_for(target: float) -> float:
        tilt = 1.0
        for _ in range(6):
            reached = fitter.q0(means(np.array([tilt])))[0][0]
            if not (reached > 0 and target > 0) or abs(reached / target - 1) < 0.01:
                break
            tilt *= float(np.clip((target / reached) ** 0.4, 0.3, 3))
        return tilt

    tilts = np.outer([tilt_for(target) for target in targets], list(_MIXTURE)).ravel()
    shares = np.tile(list(_MIXTURE.values()), len(targets)) / len(targets)
    return Mixture(likelihood, means(tilts), shares)
