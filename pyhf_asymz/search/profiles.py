"""Starts from profiles along the free factors.

A free sample contributes k·(nominal + S·α), so the force on α is in proportion to k, and the force
on k sees the present shape only. A large factor on a pulled shape can therefore fit where the
nominal sample does not, and while k is small no force points there. Holding k at a large value for
a few steps lets the shape follow.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import minimise
from pyhf_asymz.minimiser.fit import FULL
from pyhf_asymz.search.neighbourhood import Neighbourhood

# Where a factor is held, in units of its present value or of 1, and for how many steps.
_STRENGTHS, _MULTIPLES, _STEPS = (1.0, 3.0, 10.0), (3.0,), 6
# A background's factor is loose if the bins weigh it like fewer events than this.
_FEW_EVENTS, _MOST_FACTORS = 20.0, 6
_GOAL = FULL._replace(coarse=True, precision=0.1, most_steps=_STEPS, margin=np.inf)


def along_free_factors(around: Neighbourhood, starts: Array, backgrounds: bool) -> Array:
    """Coarse fits from these starts, with a free POI or one loose factor held at large values."""
    likelihood, (lower, upper), at = around.likelihood, around.bounds, around.at
    has_poi = likelihood.poi >= 0 and lower[likelihood.poi] < upper[likelihood.poi]
    if not (likelihood.layout.n_shapes and (has_poi or backgrounds)):
        return starts[:0]
    free = backgrounds & (likelihood.constraints.is_free_factor & (lower < upper))[around.shared]
    units = np.maximum(around.x[around.shared], 1)
    events = at.weight @ at.jacobian**2 * units**2 / 2
    loose = np.flatnonzero(free & (events > 0) & (events < _FEW_EVENTS))[:_MOST_FACTORS].tolist()
    held = {(i, min(m * units[i], upper[i])) for i in loose for m in _MULTIPLES}
    if has_poi:
        poi = likelihood.poi
        held |= {(poi, min(m * max(starts[0, poi], 1), upper[poi])) for m in _STRENGTHS}
    if not held:
        return starts[:0]

    positions, values = (np.tile(column, len(starts)) for column in zip(*sorted(held), strict=True))
    starts, every = starts.repeat(len(held), 0), np.arange(len(values))
    lower, upper = np.tile(lower, (len(starts), 1)), np.tile(upper, (len(starts), 1))
    lower[every, positions] = upper[every, positions] = values
    return minimise(likelihood, around.data, starts, (lower, upper), _GOAL).x
