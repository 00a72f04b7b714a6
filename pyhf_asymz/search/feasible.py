"""The edge of where the likelihood is finite: every bin that has events must expect some.

The term -2n·ln ν is a logarithmic barrier at ν = 0, of strength n. A start beyond it has no
gradient to follow, and is first moved inside. A barrier with a tiny n can *jam* a fit: it is felt
only so close to the edge that the steps along that edge become too short.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import minimise, survey, values
from pyhf_asymz.likelihood.core import Data, Likelihood, evaluate
from pyhf_asymz.minimiser.fit import Bounds

# Where one parameter at a time is tried: an α, and a factor.
_PULLS = np.array([0.0, 0.5, -0.5, 1.0, -1.0, 2.0, -2.0, 3.5, -3.5, 5.0, -5.0])
_FACTORS = np.array([1.0, 0.8, 1.25, 0.5, 2.0, 0.2, 5.0, 0.01, 10.0, 0.0, -1.0])
_MOST_MOVES = 200
# The least counts of the successive fits that free a jammed one, and the highest that leaves a
# negligible error, all as fractions of the value.
_LEAST_COUNTS, _NEGLIGIBLE = 10.0 ** -np.arange(3, 12), 1e-7


def starved(likelihood: Likelihood, data: Data, x: Array) -> Array:
    """By (point, bin): whether the bin has events and expects none."""
    return (data.counts > 0) & ~(survey(likelihood, x).rates > 0)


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


def unjammed(
    likelihood: Likelihood, data: Data, start: Array, stuck: Array, bounds: Bounds
) -> tuple[Array, float] | None:
    """The minimum and its value, for a fit that got stuck on the edge.

    A placeholder count such as 1e-6 is a barrier too weak to turn a fit before it hits the wall.
    As in an interior-point method, begin with a strong one and weaken it. The last steps can be
    below what a double resolves; they would gain about twice the least count.
    """
    counts, scale = data.counts, 1 + abs(likelihood.value(stuck[None], data)[0])
    is_weak = (counts > 0) & (counts < _LEAST_COUNTS[0] * scale)
    if not (is_weak & (likelihood.rates(stuck[None]) < counts)).any():
        return None
    x, found = start[None], None
    for fraction in _LEAST_COUNTS:
        raised = Data(np.where(counts > 0, np.maximum(counts, fraction * scale), 0), data.centres)
        fit = minimise(likelihood, raised, x, bounds)
        if np.isfinite(fit.value[0]):
            x = fit.x
        if fraction <= _NEGLIGIBLE:
            if not fit.converged[0]:
                break
            found = x[0], float(likelihood.value(x, data)[0])
    return found


def _shortfall(likelihood: Likelihood, data: Data, x: Array) -> list[Array]:
    """How far each point is from feasible, with the weightiest measure last."""
    needy, depths = starved(likelihood, data, x), []
    for chunk in likelihood.chunks(len(x)):
        yields = evaluate(likelihood, x[chunk], 1).yields
        depths.append((-yields.sum(2) * needy[chunk]).sum(1))
    value = np.where(needy.any(1), 0.0, values(likelihood, x, data))
    return [value, np.concatenate(depths), needy.sum(1)]
