"""A start at which the likelihood is finite: every bin that has events expects some."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood, evaluate
from pyhf_asymz.minimiser.fit import Bounds

# Where one parameter at a time is tried: an α, and a factor.
_PULLS = np.array([0.0, 0.5, -0.5, 1.0, -1.0, 2.0, -2.0, 3.5, -3.5, 5.0, -5.0])
_FACTORS = np.array([1.0, 0.8, 1.25, 0.5, 2.0, 0.2, 5.0, 0.01, 10.0, 0.0, -1.0])
_MOST_MOVES = 200


def starved(likelihood: Likelihood, data: Data, x: Array) -> Array:
    """By (point, bin): whether the bin has events and expects none."""
    return (data.counts > 0) & ~(likelihood.rates(x) > 0)


def feasible_start(likelihood: Likelihood, data: Data, start: Array, bounds: Bounds) -> Array:
    """Move one parameter at a time until no bin is starved, or until no move helps."""
    layout, (lower, upper) = likelihood.layout, bounds
    x = np.clip(start, lower, upper)
    targets = np.where(likelihood.constraints.alpha, _PULLS[:, None], _FACTORS[:, None])
    targets = np.clip(targets, lower, upper)
    for _ in range(_MOST_MOVES):
        needy = starved(likelihood, data, x[None])[0]
        if not needy.any():
            break
        # Local parameters do not disturb other bins, so those of all starved bins move at once.
        groups = np.eye(layout.n_shared + layout.n_local, layout.size, dtype=bool)
        for slot in range(layout.n_local):
            own = needy[:, None] & (np.arange(layout.n_local) == slot)
            groups[layout.n_shared + slot] = np.append(np.zeros(layout.n_shared, bool), own)
        groups = groups[(groups & (lower < upper)).any(1)]
        moved = np.where(groups, targets[:, None], x).reshape(-1, layout.size)
        candidates = np.vstack([x, moved])
        best = np.lexsort(_shortfall(likelihood, data, candidates))[0]
        if best == 0:
            break
        x = candidates[best]
    return x


def _shortfall(likelihood: Likelihood, data: Data, x: Array) -> list[Array]:
    """How far each point is from feasible, with the weightiest measure last."""
    needy, depths = starved(likelihood, data, x), []
    for chunk in likelihood.chunks(len(x)):
        yields = evaluate(likelihood, x[chunk], 1).yields
        depths.append((-yields.sum(2) * needy[chunk]).sum(1))
    value = np.where(needy.any(1), 0.0, likelihood.value(x, data))
    return [value, np.concatenate(depths), needy.sum(1)]
