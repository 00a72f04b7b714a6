"""A proposal for the null toys that makes their far tail common.

q0 grows fastest, for the probability given up, along the difference between what the free fit
and the μ = 0 fit expect. The proposal tilts the null exponentially along that difference: that
of the Asimov data, and if the pilot's toys reach the tail by other ways, also their mean.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood, objective
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.questions.toys.fits import ToyFits, ToyFitter
from pyhf_asymz.questions.toys.pseudo_data import Mixture, expected_data

# The share of the toys aimed at each fraction of the target significance. The untilted ones set
# a limit to every weight.
_MIXTURE = {0.0: 0.1, 0.5: 0.1, 0.85: 0.2, 1.0: 0.4, 1.15: 0.2}
_TILTS = np.linspace(0.0, 3.0, 61)[1:]
# The adapted part: its share of the toys, and its tilts as multiples of the best one.
_ADAPTED_SHARE, _AROUND_THE_BEST = 0.8, np.array([0.0, 0.6, 0.8, 0.8, 1.0, 1.0, 1.0, 1.2])
# Weights are raised to this power, so that the heaviest pilot toy does not decide alone.
_TEMPERING = 0.7


def tilted(fit: NullFit, values: Array, fitter: ToyFitter, targets: list[float]) -> Mixture:
    """Weighted toys at these parameter values, enriched around each target significance."""
    null, asimov, fitted = (expected_data(fit, v) for v in (values, fit.truth, fit.values))
    likelihood = fit.model.whole

    # Find the tilts at which the means themselves have each wanted significance.
    wanted = np.outer(targets, list(_MIXTURE)).ravel()
    longest = max(wanted.max() / max(fit.z0, 0.1), 1)
    ladder, quick = np.zeros(1), replace(fitter, search="off")
    for reach in 1.25 * longest * 3.0 ** np.arange(6):
        ladder = np.append(ladder, np.linspace(ladder[-1], reach, 13)[1:])
        q0 = ToyFits(quick, _means(likelihood, null, asimov, fitted, ladder)).q0
        reached = np.maximum.accumulate(np.sqrt(np.nan_to_num(q0)))
        if reached[-1] >= 0.99 * wanted.max():
            break
    tilts = np.interp(wanted, reached, ladder) * (wanted > 0)
    shares = np.tile(list(_MIXTURE.values()), len(targets)) / len(targets)
    return Mixture(likelihood, _means(likelihood, null, asimov, fitted, tilts), shares)


class Tail(NamedTuple):
    """Pilot toys that reached the tail, each with what its two fits expect."""

    log_weights: Array
    data: Data
    free: Data
    null: Data


def adapted(first: Mixture, tails: list[Tail]) -> Mixture:
    """The `first` proposal, joined by the tilt that suits these toys best.

    This is the cross-entropy method, held to one direction because the pilot is small.
    """
    likelihood, null = first.likelihood, first.means.at(slice(1))
    log_weights = np.concatenate([tail.log_weights for tail in tails])
    weights = np.exp(_TEMPERING * (log_weights - log_weights.max()))

    def mean(sets: list[Data]) -> Data:
        columns = map(np.concatenate, zip(*sets, strict=True))
        return Data(*(np.average(column, 0, weights)[None] for column in columns))

    data, high, low = (mean([tail[at] for tail in tails]) for at in (1, 2, 3))  # type: ignore[misc]
    means = _means(likelihood, null, high, low, _TILTS)
    misfit = objective(likelihood, data.at(np.zeros(len(_TILTS), int)), means.centres, means.counts)
    tilts = _TILTS[misfit.argmin()] * _AROUND_THE_BEST
    return first.joined(_means(likelihood, null, high, low, tilts), _ADAPTED_SHARE)


def _means(likelihood: Likelihood, null: Data, high: Data, low: Data, tilts: Array) -> Data:
    """The null's means, tilted along the way from `low` to `high`."""

    def growth(above: Array, below: Array) -> Array:
        """(above / below) ** tilt, kept away from 0 and ∞ so that every weight is finite."""
        ratio = np.maximum(np.where(below > 0, above, 1) / np.where(below > 0, below, 1), 0.05)
        return np.exp(np.clip(tilts[:, None] * np.log(ratio), -25, 25))

    gammas = likelihood.constraints.poisson
    centres = null.centres + tilts[:, None] * (high.centres - low.centres)
    factors = growth(high.centres[:, gammas], low.centres[:, gammas])
    centres[:, gammas] = null.centres[:, gammas] * factors
    return Data(null.counts * growth(high.counts, low.counts), centres)
