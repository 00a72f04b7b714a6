"""Starts from profiles along the free factors.

A free sample contributes k·(nominal + S·α), so the force on α is in proportion to k, and the force
on k sees the present shape only. A large factor on a pulled shape can therefore fit where the
nominal sample does not, and while k is small no force points there. Holding k at a large value for
a few steps lets the shape follow. The same happens where a histosys can empty the control region
that holds k.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from pyhf_asymz.arrays import Array, copies, indices
from pyhf_asymz.dispatch import minimise
from pyhf_asymz.minimiser.fit import FULL
from pyhf_asymz.search.neighbourhood import Neighbourhood

# Where the POI and a background's factor are held, in units of their value or of 1.
_STRENGTHS, _MULTIPLES = (1.0, 3.0, 10.0), (3.0, 10.0)
# A background's factor is loose if the bins weigh it like fewer events than this, and the histosys
# of its samples are larger than this fraction.
_FEW_EVENTS, _PLIABLE = 20.0, 0.05
_MOST_FACTORS, _LIKELY_PULL = 6, 2.0
_GOAL = FULL._replace(coarse=True, precision=0.1, most_steps=6, margin=np.inf)


def along_free_factors(around: Neighbourhood, starts: Array) -> Array:
    """Coarse fits from these starts, with a free POI or one loose factor held at large values."""
    likelihood, poi, (lower, upper) = around.likelihood, around.likelihood.poi, around.bounds
    if not likelihood.layout.n_shapes:
        return starts[:0]
    loose = product(_loose_factors(around), _MULTIPLES)
    held = {(i, min(multiple * max(around.x[i], 1), upper[i])) for i, multiple in loose}
    if poi >= 0 and lower[poi] < upper[poi]:
        held |= {(poi, min(mu * max(starts[0, poi], 1), upper[poi])) for mu in _STRENGTHS}
    if not held:
        return starts[:0]

    # One fit for each start and each held value.
    positions, values = (np.tile(column, len(starts)) for column in zip(*sorted(held), strict=True))
    starts, every = starts.repeat(len(held), 0), np.arange(len(values))
    lower, upper = copies(lower, len(starts)), copies(upper, len(starts))
    lower[every, positions] = upper[every, positions] = values
    return minimise(likelihood, around.data, starts, (lower, upper), _GOAL).x


def _loose_factors(around: Neighbourhood) -> list[int]:
    likelihood, layout, at = around.likelihood, around.layout, around.at
    lower, upper = around.bounds
    free = (likelihood.constraints.is_free_factor & (lower < upper))[around.shared]
    variances = likelihood.shape_variances.reshape(layout.nominal.shape)
    # However full a control region is, it holds its factor no better than its histosys allow.
    spread = _LIKELY_PULL**2 * (variances * at.scale**2).sum(1)
    weight = at.weight / (1 + at.weight * spread / 2)
    events = weight @ at.jacobian**2 * np.maximum(around.x[around.shared], 1) ** 2 / 2
    if not np.count_nonzero(loose := free & (events > 0) & (events < _FEW_EVENTS)):
        return []
    # Over the cells of each factor: by how much their variance exceeds what is pliable.
    excess = at.weight[:, None] * (variances - (_PLIABLE * layout.nominal) ** 2)
    links = layout.row_links
    by_link = layout.sum_by_row(excess[None])[0, links.target]
    pliable = np.bincount(links.parameter, by_link, layout.n_shared) > 0
    return indices(loose & pliable)[:_MOST_FACTORS].tolist()
