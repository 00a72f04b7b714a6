"""A short run before the toys, which finds the median, the starts and the way into the tail.

It takes no seed, so that jobs with different seeds sample alike.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.jobs.progress import stage
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.questions.toys import importance, pseudo_data
from pyhf_asymz.questions.toys.batches import Plan
from pyhf_asymz.questions.toys.fits import ToyFits, ToyFitter

_SIGNAL_TOYS, _SPOT_CHECKS = 48, 2
# In σ: twice the error of the pilot's median.
_MEDIAN_ERROR = 0.36
# Each round takes this share of the run's toys, within limits.
_ROUNDS, _SHARE_OF_RUN, _ROUND_SIZES = 3, 0.1, (60, 500)
# The proposal is good if this share of the tail's toys is effective. Else it gains so many new
# directions, which take this share of the toys.
_EFFICIENT, _NEW_DIRECTIONS, _NEW_SHARE = 0.2, 8, 0.35


def plan_toys(
    fit: NullFit, observed_z0: float | None, search: str, null: str, sampling: str, total: int
) -> Plan:
    """How a run of `total` toys is to draw and fit them."""
    rng = np.random.default_rng(0)
    values = fit.values if null == "profiled" else fit.model.at_strength(0, fit.truth)
    signal, proposal = pseudo_data.plain(fit, fit.truth), pseudo_data.plain(fit, values)
    with stage("Aiming the toys"):
        pilot = ToyFits(ToyFitter.of(fit, search), signal.draw(_SIGNAL_TOYS, rng)[0])
        pilot.search(np.argsort(-pilot.q0, kind="stable"), 0, _SPOT_CHECKS)
        fitter, median = pilot.fitter, float(np.sqrt(np.median(np.nan_to_num(pilot.q0))))
        # The asymptotic value is the better guess, unless the pilot contradicts it.
        aim = float(np.clip(fit.z0, median - _MEDIAN_ERROR / 2, median + _MEDIAN_ERROR / 2))
        aims = [aim] if observed_z0 is None else [aim, observed_z0]
        thresholds = [max(z, 1e-3) ** 2 for z in (aim - _MEDIAN_ERROR / 2, *aims[1:])]
        if sampling == "importance":
            proposal = importance.tilted(fit, values, fitter, aims)
            size = int(np.clip(_SHARE_OF_RUN * total, *_ROUND_SIZES))
            for _ in range(_ROUNDS if fitter.searches else 0):
                data, log_weights = proposal.draw(size, rng)
                pilot = ToyFits(fitter, data)
                heavy, fitter = _neglected(pilot, log_weights, thresholds[0]), pilot.fitter
                if not heavy.size:
                    break
                proposal = proposal.joined(
                    importance.towards(proposal, data, pilot, heavy), _NEW_SHARE
                )
    return Plan(fitter, proposal, signal, tuple(thresholds), total)


def _neglected(pilot: ToyFits, log_weights: Array, threshold: float) -> Array:
    """The heaviest toys of the tail, if they show that the proposal neglects part of it."""

    def heaviest() -> Array:
        tail = np.flatnonzero(pilot.q0 >= threshold)
        tail = tail[np.argsort(-log_weights[tail], kind="stable")]
        weights = np.exp(log_weights[tail] - log_weights[tail[:1]])
        efficient = weights.sum() ** 2 >= _EFFICIENT * len(tail) * (weights**2).sum()
        return tail[: 0 if efficient else _NEW_DIRECTIONS]

    # Some are in the tail only because their fit has missed its minimum.
    pilot.search(heaviest(), _NEW_DIRECTIONS // 2, 0)
    return heaviest()
