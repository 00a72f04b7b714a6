"""One batch of toys: drawn, fitted, searched where it matters, and tallied."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_asymz import acceleration
from pyhf_asymz.arrays import Array
from pyhf_asymz.minimiser.threads import one_thread
from pyhf_asymz.questions.toys import pseudo_data
from pyhf_asymz.questions.toys.fits import ToyFits, ToyFitter
from pyhf_asymz.questions.toys.tally import Tally

# Beside the toys that decide by their weight, one in this many is searched to watch for misses.
_SPOT_CHECKS, _MOST_SPOT_CHECKS = 400, 2
# A toy decides if it holds this share of the tail, or could move Z0 by this share of its error.
_SHARE_OF_TAIL, _SHARE_OF_ERROR = 0.02, 0.3


@dataclass(frozen=True)
class Plan:
    """How to draw and fit `total` toys. Null toys above a threshold in q0 may count in a result."""

    fitter: ToyFitter
    null: pseudo_data.Mixture
    signal: pseudo_data.Mixture
    thresholds: tuple[float, ...]
    total: int


@dataclass(frozen=True)
class Batches:
    """Makes any batch from the seed and its index alone, so it does not matter who runs it."""

    plan: Plan
    seed: int
    compiled: bool

    def __call__(self, batch: tuple[int, int]) -> dict[str, Any]:
        (index, size), plan = batch, self.plan
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index,)))
        # Small batches share one spot check between them.
        first, last = (count * size // _SPOT_CHECKS for count in (index, index + 1))
        checks = min(last - first, _MOST_SPOT_CHECKS)
        with one_thread(), acceleration.pinned(self.compiled):
            data, log_weights = plan.null.draw(size, rng)
            null = ToyFits(plan.fitter, data)
            for threshold in plan.thresholds:
                tail, deciding = self._tail(null.q0 >= threshold, null.q0, log_weights)
                null.search(tail, deciding, checks)
            signal = ToyFits(null.fitter, plan.signal.draw(size, rng)[0])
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
        in_run = len(toys) / len(q0) * self.plan.total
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
