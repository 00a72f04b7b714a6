"""Aiming the toys with a short pilot run, and making one batch of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_asymz import acceleration
from pyhf_asymz.arrays import Array
from pyhf_asymz.jobs.progress import stage
from pyhf_asymz.minimiser.threads import one_thread
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.questions.toys import pseudo_data
from pyhf_asymz.questions.toys.fits import ToyFits, ToyFitter
from pyhf_asymz.questions.toys.tally import Tally

_PILOT_TOYS, _PILOT_SEARCHES = 32, 3
# In σ: twice the error of the pilot's median.
_PILOT_ERROR = 0.45
# Beside the toys that decide by their weight, one in this many is searched to watch for misses.
_SPOT_CHECKS = 200
# A toy decides if it holds this share of the tail, or could move Z0 by this share of its error.
_SHARE_OF_TAIL, _SHARE_OF_ERROR = 0.02, 0.3


@dataclass(frozen=True)
class Batches:
    """Makes any batch from the seed and its index alone, so it does not matter who runs it.

    Null toys above one of the `thresholds` in q0 may count towards a result.
    """

    fitter: ToyFitter
    null: pseudo_data.Mixture
    signal: pseudo_data.Mixture
    thresholds: tuple[float, ...]
    total: int
    seed: int
    compiled: bool

    def __call__(self, batch: tuple[int, int]) -> dict[str, Any]:
        index, size = batch
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index,)))
        # Small batches share one spot check between them.
        first, last = (count * size // _SPOT_CHECKS for count in (index, index + 1))
        checks = min(last - first, _PILOT_SEARCHES)
        with one_thread(), acceleration.pinned(self.compiled):
            data, log_weights = self.null.draw(size, rng)
            null = ToyFits(self.fitter, data)
            for threshold in self.thresholds:
                tail, deciding = self._tail(null.q0 >= threshold, null.q0, log_weights)
                null.search(tail, deciding, checks)
            signal = ToyFits(null.fitter, self.signal.draw(size, rng)[0])
            signal.search(np.arange(size), 0, checks)

        record: dict[str, Any] = {
            "toys": size,
            "retried": int(null.retried.sum() + signal.retried.sum()),
        }
        for name, q0, logs in (
            ("null", null.q0, log_weights),
            ("signal", signal.q0, np.zeros(size)),
        ):
            failed = np.isnan(q0)
            record[name] = Tally.of(q0[~failed], logs[~failed]).to_record()
            record[f"{name}_failed"] = Tally.of(np.zeros(failed.sum()), logs[failed]).to_record()
        return record

    def _tail(self, in_tail: Array, q0: Array, log_weights: Array) -> tuple[Array, int]:
        """The toys in the tail, heaviest first, and how many of them decide the result.

        A fit that stops too high puts a common toy into the tail, where its weight stands out.
        """
        toys = np.flatnonzero(in_tail)
        toys = toys[np.lexsort([-q0[toys], -log_weights[toys]])]
        in_run = len(toys) / len(q0) * self.total
        outstanding = min(_SHARE_OF_TAIL * in_run, _SHARE_OF_ERROR * np.sqrt(in_run))
        if len(toys) < 2 or outstanding <= 1:
            return toys, len(toys) * (outstanding <= 1)
        logs = log_weights[toys]
        lighter = np.logaddexp.accumulate(logs[:0:-1])[::-1] - np.log(
            np.arange(len(logs) - 1, 0, -1)
        )
        # Only the heavier half can stand out; the rest is what it stands out from.
        heavy = np.flatnonzero((logs[:-1] - lighter > np.log(outstanding))[: len(logs) // 2])
        return toys, int(heavy.max(initial=-1)) + 1


def prepare(
    fit: NullFit,
    observed_q0: float | None,
    search: str,
    method: dict[str, str],
    total: int,
    seed: int,
    compiled: bool,
) -> Batches:
    """The pilot finds where the median lies, and the starts that toys need. It uses no seed."""
    model, fitter, rng = fit.model, ToyFitter.of(fit, search), np.random.default_rng(0)
    values = fit.values if method["null"] == "profiled" else model.at_strength(0, fit.truth)
    signal, null = pseudo_data.plain(fit, fit.truth), pseudo_data.plain(fit, values)
    with stage("Aiming the toys"):
        pilot = ToyFits(fitter, signal.draw(_PILOT_TOYS, rng)[0])
        pilot.search(np.argsort(-pilot.q0, kind="stable"), 0, _PILOT_SEARCHES)
        median = float(np.sqrt(np.median(np.nan_to_num(pilot.q0))))
        aims = [fit.z0] + [median] * (abs(median - fit.z0) > _PILOT_ERROR)
        lowest = [max(min(median, fit.z0) - _PILOT_ERROR / 2, 0.0)]
        if observed_q0 is not None:
            aims, lowest = [*aims, np.sqrt(observed_q0)], [*lowest, np.sqrt(observed_q0)]
        if method["sampling"] == "importance":
            null = pseudo_data.tilted(fit, values, pilot.fitter, aims)
    thresholds = tuple(max(z**2, 1e-6) for z in lowest)
    return Batches(pilot.fitter, null, signal, thresholds, total, seed, compiled)
