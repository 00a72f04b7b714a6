"""A short run before the toys, which finds the median, the starts and the way into the tail.

It takes no seed, so that jobs with different seeds sample alike.
"""

from __future__ import annotations

import math

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.jobs.progress import stage
from pyhf_asymz.likelihood.core import Data
from pyhf_asymz.questions.significance.normal import log10_p_value
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.questions.toys import importance
from pyhf_asymz.questions.toys.batches import Plan, Target
from pyhf_asymz.questions.toys.fits import ToyFits, ToyFitter
from pyhf_asymz.questions.toys.pseudo_data import Mixture, plain
from pyhf_asymz.search.neighbourhood import FEW_PARAMETERS
from pyhf_asymz.search.starts import scattered

# Each round takes this share of the run's toys, within limits.
_ROUNDS, _SHARE_OF_RUN, _ROUND_SIZES = 3, 0.08, (50, 400)
# How many toys of a round get the search.
_SPOT_CHECKS, _HEAVIEST = 1, 2
# A small model is tried from so many scattered starts, and a strong signal is this many times μ.
_SCATTERED, _STRONG = 24, 10.0
# At best about 1/Z of the tail's toys is effective. A proposal with this share of that is kept.
_EFFICIENT = 0.9
# A toy decides the result if it could move it by this share of its error.
_SHARE_OF_ERROR = 0.5


def plan_toys(
    fit: NullFit, observed_z0: float | None, search: str, null: str, sampling: str, total: int
) -> Plan:
    """How a run of `total` toys is to draw and fit them."""
    rng, size = np.random.default_rng(0), int(np.clip(_SHARE_OF_RUN * total, *_ROUND_SIZES))
    values = fit.values if null == "profiled" else fit.model.at_strength(0, fit.truth)
    signal, proposal = plain(fit, fit.truth), plain(fit, values)
    with stage("Aiming the toys"):
        pilot = ToyFits(ToyFitter.of(fit, search), signal.draw(size, rng)[0])
        pilot.audition(*_candidates(pilot.fitter))
        pilot.search(np.argsort(-pilot.q0, kind="stable"), 0, _SPOT_CHECKS)
        fitter, median = pilot.fitter, math.sqrt(np.median(np.nan_to_num(pilot.q0)))
        # The asymptotic value is the better guess, unless the pilot contradicts it.
        error = math.sqrt(math.pi / 2 / size)
        aims = [min(max(fit.z0, median - error), median + error)]
        lowest, log_p = [aims[0] - error], [_log_p(aims[0])]
        if observed_z0 is not None:
            aims, lowest = [*aims, observed_z0], [*lowest, observed_z0 - 1e-4]
            log_p.append(_log_p(observed_z0))
        if sampling == "importance":
            proposal = importance.tilted(fit, values, fitter, aims)
            if fitter.searches:
                proposal, fitter, found = _adapt(proposal, fitter, lowest[0], size, rng)
                log_p[0] = max(log_p[0], found)

    targets = []
    for z, log_tail in zip(lowest, log_p, strict=True):
        log_share = -math.log(2 * max(z, 1)) if sampling == "importance" else log_tail
        log_effective = max(math.log(total) + log_share, 0)
        weight = math.log(_SHARE_OF_ERROR * total) + log_tail - log_effective / 2
        targets.append(Target(_threshold(z), weight))
    return Plan(fitter, proposal, signal, tuple(targets))


def _candidates(fitter: ToyFitter) -> tuple[Array, Array]:
    """Starts that the μ = 0 fits and the free fits may need, whatever the Asimov data say.

    A toy's auxiliary data can pull the signal to its floor. Nothing then leads the free fit away
    from μ = 0, though a strong signal of another shape would do better.
    """
    likelihood, (_, upper) = fitter.likelihood, fitter.free_bounds
    points = fitter.truth[None]
    if not (fitter.searches and (likelihood.layout.n_shapes or fitter.is_rough)):
        return points[:0], points[:0]
    others = points[:0]
    if likelihood.layout.n_shared <= FEW_PARAMETERS:
        others = scattered(likelihood, fitter.truth, _SCATTERED, np.random.default_rng(0))
    free = np.vstack([points, points, others])
    poi = likelihood.poi
    free[1::2, poi] = min(_STRONG * max(fitter.truth[poi], 1), upper[poi])
    return others, free


def _log_p(z: float) -> float:
    return log10_p_value(z) * math.log(10)


def _threshold(z: float) -> float:
    return max(z, 1e-3) ** 2


def _adapt(
    first: Mixture, fitter: ToyFitter, z: float, size: int, rng: np.random.Generator
) -> tuple[Mixture, ToyFitter, float]:
    """Move the proposal towards any part of the tail above `z` that it neglects.

    The last result is the logarithm of the tail's probability, as far as the pilot has seen it.
    """
    proposal, likelihood = first, first.likelihood
    tails: list[importance.Tail] = []
    for _ in range(_ROUNDS):
        data, log_weights = proposal.draw(size, rng)
        pilot = ToyFits(fitter, data)
        if not (tails or fitter.is_rough) and _is_efficient(log_weights[pilot.q0 >= z * z], z):
            break
        pilot.search(pilot.heaviest_above(_threshold(z), log_weights), _HEAVIEST, 0)
        tail, fitter = pilot.heaviest_above(_threshold(z), log_weights), pilot.fitter
        if not tail.size:
            break
        expected = (Data(likelihood.rates(x), x) for x in pilot.points(tail))
        tails.append(importance.Tail(log_weights[tail], data.at(tail), *expected))
        proposal = importance.adapted(first, tails)
    sums = [np.logaddexp.reduce(tail.log_weights) - math.log(size) for tail in tails]
    return proposal, fitter, float(np.median(sums)) if sums else -math.inf


def _is_efficient(log_weights: Array, z: float) -> bool:
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return bool(weights.sum() ** 2 * max(z, 2) >= _EFFICIENT * len(weights) * (weights**2).sum())
