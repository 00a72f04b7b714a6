"""Whether a minimum lies in smooth terrain, where a few restarts are search enough.

The curvature of a move rests on the forces at the minimum. So the terrain is rough if some move is
very soft, and also wherever those forces are known to be a poor guide.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array, indices
from pyhf_asymz.dispatch import survey
from pyhf_asymz.search.floor_moves import has_decisive_floors
from pyhf_asymz.search.landscape import Landscape
from pyhf_asymz.search.moves import is_clearly_lowest, promising_moves, sample_moves
from pyhf_asymz.search.neighbourhood import Neighbourhood

CONVEX_ENOUGH = 0.6
"""A move of at least this curvature gets no restart."""

# A move of less curvature than this shows rough terrain.
_ROUGH = 0.3
# A sample has been suppressed if the fit leaves less than this fraction of it.
_SUPPRESSED = 0.25
# In σ, a reach that nears the usual bounds.
_FAR = 4.5


class Terrain(NamedTuple):
    """What the surroundings of a minimum have shown."""

    is_rough: bool
    # Sets of starts by (start, parameter), if any were rated. Those off the minimum come first.
    starts: list[Array]


def soft_moves(known: Landscape, around: Neighbourhood, most: int) -> Terrain:
    """The starts that a minimum's surroundings call for, and whether those are enough."""
    if len(known.value) > 1 or _forces_mislead(known, around):
        return Terrain(True, [])
    if is_clearly_lowest(around):
        return Terrain(False, [known.x[:0]])
    before, after = survey(known.likelihood, np.array([known.start, around.x])).row_yields
    found = [promising_moves(around, CONVEX_ENOUGH, most)]
    # A sample that the fit has all but removed shows from the start only what it could do.
    if np.count_nonzero(suppressed := (after < _SUPPRESSED * before) & (before > 0)):
        origin = known.around(known.start)
        found.append(sample_moves(origin, suppressed, CONVEX_ENOUGH, most))
    is_rough = any(moves.curvature.min(initial=1) < _ROUGH for moves in found)
    return Terrain(is_rough, [moves.x for moves in found])


def _forces_mislead(known: Landscape, around: Neighbourhood) -> bool:
    return (
        known.is_steep
        or has_decisive_floors(around)
        or _hides_what_is_wanted(around)
        or _starts_switched_off(known)
        or is_far_ranging(around)
    )


def is_far_ranging(around: Neighbourhood) -> bool:
    """Whether the data outweigh the constraints, so that minima lie anywhere within the bounds.

    That is so if several systematics are on a bound. A small model needs none there: at a high
    q0, factors that multiply each other may do better several σ away, where no single move leads.
    """
    likelihood, (lower, upper) = around.likelihood, around.bounds
    on_bound = likelihood.constraints.alpha & ((around.x <= lower) != (around.x >= upper))
    if np.count_nonzero(on_bound) >= 2:
        return True
    return around.is_small and around.reach > _FAR and not likelihood.additive


def _hides_what_is_wanted(around: Neighbourhood) -> bool:
    """Whether a bin that is short of events has a cell that a negative normsys has cut off.

    No force acts on such a cell, so the forces say nothing about it.
    """
    at = around.at
    if at.levels.min(initial=0) >= 0:
        return False
    hidden = (at.scale == 0) & (at.bare_scale < 0)
    return bool((hidden.any(1) & (at.rates < around.data.counts[0])).any())


def _starts_switched_off(known: Landscape) -> bool:
    """Whether a free background starts at 0, where no force shows what its systematics can do."""
    likelihood, (lower, upper) = known.likelihood, known.bounds
    off = likelihood.constraints.is_free_factor & (known.start == 0) & (lower < upper)
    return any(at != likelihood.poi for at in indices(off).tolist())
