"""Drawing toys, from one hypothesis or from a mixture that stands for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_asymz.arrays import Array, first_true
from pyhf_asymz.errors import InputError
from pyhf_asymz.likelihood.constraints import poisson
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.spelling import option


@dataclass(frozen=True)
class Mixture:
    """Toys from several sets of means, weighted to stand for the first set."""

    likelihood: Likelihood
    means: Data
    shares: Array

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Data, Array]:
        """Toys, and the logarithms of their weights."""
        chosen = self.means.at(rng.choice(len(self.shares), size, p=self.shares))
        centres = self.likelihood.constraints.draw(chosen.centres, rng)
        data = Data(poisson(chosen.counts, rng), centres)
        return data, self.log_weights(data)

    def log_weights(self, data: Data) -> Array:
        """Each toy's probability under the first set of means, over that under the mixture."""
        if len(self.shares) == 1:
            return np.zeros(len(data.counts))
        means, penalty = self.means, self.likelihood.constraints.penalty
        filled = means.counts[0] > 0
        log_ratios = np.log(means.counts[:, filled] / means.counts[0, filled])
        log_odds = log_ratios @ data.counts[:, filled].T
        log_odds -= (means.counts - means.counts[0]).sum(1, keepdims=True)
        shape = data.centres.shape
        penalties = np.array(
            [penalty(np.broadcast_to(x, shape), data.centres) for x in means.centres]
        )
        log_odds += np.log(self.shares)[:, None] - (penalties - penalties[0]) / 2
        highest = log_odds.max(0)
        return -highest - np.log(np.exp(log_odds - highest).sum(0))

    def joined(self, means: Data, share: float) -> Mixture:
        """This mixture with more sets of means, which together get this share of the toys."""
        count = len(means.counts)
        every = Data(*map(np.concatenate, zip(self.means, means, strict=True)))
        shares = np.append((1 - share) * self.shares, np.full(count, share / count))
        return Mixture(self.likelihood, every, shares)


def expected_data(fit: NullFit, values: Array) -> Data:
    """The means of all measurements at these parameter values."""
    model = fit.model
    rates = model.rates(values)
    if (index := first_true(rates < -1e-6)) is not None:
        channels = model.workspace.channels
        raise InputError(
            f"no toy can be drawn from the rate {rates[index]:.3g} in {channels.bin_place(index)}. "
            f"Use {option('negative_yields', 'floor')}, or "
            f"{option('mask', channels.bin_label(index))}."
        )
    return Data(np.maximum(rates[model.kept], 0)[None], model.whole.gather(values)[None])


def plain(fit: NullFit, values: Array) -> Mixture:
    """Unweighted toys at these parameter values."""
    return Mixture(fit.model.whole, expected_data(fit, values), np.ones(1))
