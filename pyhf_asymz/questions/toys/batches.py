"""One batch of toys: drawn, fitted, searched where it matters, and tallied."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyhf_asymz import acceleration
from pyhf_asymz.minimiser.threads import one_thread
from pyhf_asymz.questions.toys.fits import ToyFits, ToyFitter
from pyhf_asymz.questions.toys.pseudo_data import Mixture
from pyhf_asymz.questions.toys.tally import Tally

# Where the terrain is rough, this share of the null toys is searched: the heaviest in the tail.
_SEARCHED_IF_ROUGH = 0.025
# Anywhere, this share of the toys gets a spot check, up to so many in a batch.
_SPOT_CHECKS, _MOST_SPOT_CHECKS = 0.0015, 4


class Target(NamedTuple):
    """A tail that the run is to measure."""

    threshold: float  # in q0, on the low side
    deciding_weight: float  # the logarithm of a weight that could move the result by itself


@dataclass(frozen=True)
class Plan:
    """How to draw and fit the toys."""

    fitter: ToyFitter
    null: Mixture
    signal: Mixture
    targets: tuple[Target, ...]


@dataclass(frozen=True)
class Batches:
    """Makes any batch from the seed and its index alone, so it does not matter who runs it."""

    plan: Plan
    seed: int
    compiled: bool

    def __call__(self, batch: tuple[int, int]) -> dict[str, Any]:
        (index, size), plan = batch, self.plan
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index,)))

        def quota(share: float) -> int:
            """Small batches take turns at what is less than one toy for each."""
            return int((index + 1) * size * share) - int(index * size * share)

        checks = min(quota(_SPOT_CHECKS), _MOST_SPOT_CHECKS)
        with one_thread(), acceleration.pinned(self.compiled):
            data, log_weights = plan.null.draw(size, rng)
            null = ToyFits(plan.fitter, data)
            for threshold, deciding_weight in plan.targets:
                # A fit that stops too high puts a common toy, with its large weight, into the tail.
                tail = null.heaviest_above(threshold, log_weights)
                deciding = np.count_nonzero(log_weights[tail] >= deciding_weight)
                heaviest = quota(_SEARCHED_IF_ROUGH) if plan.fitter.is_rough else 0
                null.search(tail, max(int(deciding), heaviest), checks)
            signal = ToyFits(null.fitter, plan.signal.draw(size, rng)[0])
            signal.search(np.arange(size), 0, checks)

        retried = int(null.retried.sum() + signal.retried.sum())
        record: dict[str, Any] = {"toys": size, "retried": retried}
        for name, q0, logs in ("null", null.q0, log_weights), ("signal", signal.q0, np.zeros(size)):
            failed = np.isnan(q0)
            record[name] = Tally.of(q0[~failed], logs[~failed]).to_record()
            record[f"{name}_failed"] = Tally.of(np.zeros(failed.sum()), logs[failed]).to_record()
        return record
