"""Starting points that know little of the terrain, by (start, parameter).

Moves change one thing at a time, and a minimum may need several at once. Random starts cover those.
They are sparse, since a start that pulls each of a hundred parameters by 1σ has a penalty of 100.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Likelihood
from pyhf_asymz.minimiser.fit import Bounds

# Each start pulls this fraction of the parameters, by about this many σ.
_FRACTIONS, _WIDTHS = [1.0, 0.3, 0.1], [0.5, 0.8, 1.2, 1.6]
_PARENTS = 8


def scattered(likelihood: Likelihood, start: Array, count: int, rng: np.random.Generator) -> Array:
    """Starts around `start`, from a few large pulls to many small ones."""
    alpha = likelihood.constraints.alpha
    free = likelihood.constraints.is_free_factor.copy()
    free[likelihood.layout.n_shared :] = False
    fraction = np.resize(_FRACTIONS, count)[:, None] + 2 / max(alpha.sum(), 1)
    noise = rng.standard_normal((count, len(start))) * np.resize(_WIDTHS, count)[:, None]
    noise *= rng.random(noise.shape) < fraction
    return np.where(alpha, start + noise, start * np.exp(noise * np.where(free, 0.5, 0.1)))


def combined(start: Array, steps: Array, count: int, rng: np.random.Generator) -> Array:
    """Starts that take a few of these steps of the shared parameters at once."""
    starts = np.tile(start, (count if len(steps) else 0, 1))
    if len(steps):
        chosen = rng.random((count, len(steps))) < rng.uniform(1, 4, (count, 1)) / len(steps)
        total = chosen @ steps * rng.uniform(0.6, 1.4, (count, steps.shape[1]))
        largest = np.abs(steps).max(0)
        starts[:, : steps.shape[1]] += np.clip(total, -largest, largest)
    return starts


def crossovers(
    likelihood: Likelihood, start: Array, minima: Array, count: int, rng: np.random.Generator
) -> Array:
    """Mixtures of the lowest minimum with the next ones, slightly scattered."""
    count *= len(minima) > 1
    partners = minima[rng.integers(min(len(minima), _PARENTS), size=count)]
    crossed = np.where(rng.random(partners.shape) < 0.5, minima[0], partners)
    return crossed + (scattered(likelihood, start, count, rng) - start) / 2


def across_the_box(
    likelihood: Likelihood, best: Array, bounds: Bounds, count: int, rng: np.random.Generator
) -> Array:
    """Starts from the best minimum, with many of its systematics anywhere within their bounds."""
    (lower, upper), shape = bounds, (count, len(best))
    # Two in three of the values that are drawn lie beyond the bounds, and end on one.
    drawn = np.clip(rng.uniform(-1, 2, shape), 0, 1)
    moved = likelihood.constraints.alpha & (rng.random(shape) < rng.uniform(0.2, 1, (count, 1)))
    return np.where(moved & np.isfinite(upper - lower), lower + drawn * (upper - lower), best)
