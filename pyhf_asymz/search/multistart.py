"""The search for the lowest minimum: a deterministic multi-start with informed restarts.

1. Fit from the start. If the rates are linear the problem is convex, and that is all.
2. Rate the moves away from that minimum, and restart from those of low curvature.
3. If that shows the terrain to be rough, restart also from moves off the start and from
   scattered points, and repeat step 2 from each of the lowest minima until none is new.

A restart is a coarse fit, which is finished only if it looks new and low.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.fit import Bounds, Fits
from pyhf_asymz.minimiser.threads import one_thread
from pyhf_asymz.search.landscape import Landscape, Minima
from pyhf_asymz.search.moves import promising_moves, wide_moves
from pyhf_asymz.search.profiles import along_free_factors
from pyhf_asymz.search.roughness import CONVEX_ENOUGH, is_far_ranging, soft_moves
from pyhf_asymz.search.samples import inflations
from pyhf_asymz.search.starts import across_the_box, combined, crossovers, scattered


class _Effort(NamedTuple):
    restarts: int  # from each minimum, at most
    scattered: int
    in_box: int  # starts in each round, if minima can lie anywhere within the bounds
    frontier: int  # how many of the lowest minima are explored
    patience: int  # rounds without a new one among them, at most


_USUAL = _Effort(restarts=16, scattered=24, in_box=256, frontier=3, patience=4)
_THOROUGH = _Effort(restarts=64, scattered=256, in_box=1024, frontier=8, patience=6)
GUIDED = "guided"
"""The search for a variant of a problem that has had the full one, whose minima are the hints."""

_MOST_ROUNDS = 30
# In q0: a smaller difference changes neither a result nor where a start leads.
_NEGLIGIBLE = 0.01


def lowest_minimum(
    likelihood: Likelihood,
    data: Data,
    starts: Array,
    search: str,
    bounds: Bounds | None = None,
    fits: Fits | None = None,
    precision: float = 0.0,
) -> Minima:
    """Search one data set. The first start is the reference; any others are hints.

    Converged `fits` that are already at hand take the place of those from the starts.
    Values are right to `precision`, and by default to their rounding.
    """
    effort = _THOROUGH if search == "thorough" else _USUAL
    with one_thread(), np.errstate(all="ignore"):
        known = Landscape(likelihood, data, starts[0], bounds, precision)
        if fits is None or not fits.converged.all():
            fits = known.first_fits(starts)
        known.record(fits)
        proven = known.is_proven()
        if search != "off" and not proven and len(known.value):
            is_enough = _is_confirmed if search == GUIDED else _is_smooth
            if not is_enough(known, effort) or search == "thorough":
                _explore(known, effort)
        return known.outcome(fits.at(slice(1)), proven)


def _is_smooth(known: Landscape, effort: _Effort) -> bool:
    """Whether every move from the minimum curves upwards, or at least leads back to it."""
    around = known.around(known.x[0])
    is_rough, starts = soft_moves(known, around, effort.restarts)
    if is_rough:
        return False
    profiled = along_free_factors(around, known.start[None])
    known.restart(np.concatenate([*starts, profiled]), effort.frontier)
    return len(known.value) == 1


def _is_confirmed(known: Landscape, effort: _Effort) -> bool:
    """Whether no soft move leads lower. In rough terrain, those from the start count too."""
    lowest, around = known.value[0], known.around(known.x[0])
    is_rough, starts = soft_moves(known, around, effort.restarts)
    if is_rough:
        own = starts[0] if starts else promising_moves(around, CONVEX_ENOUGH, effort.restarts).x
        starts = [own, promising_moves(known.around(known.start), CONVEX_ENOUGH, effort.restarts).x]
    known.restart(np.concatenate(starts), effort.frontier)
    return bool(known.value[0] > lowest - _NEGLIGIBLE)


def _explore(known: Landscape, effort: _Effort) -> None:
    """Restart widely, until the lowest minima have all been explored."""
    likelihood, start, rng = known.likelihood, known.start, known.rng
    around = known.around(start)
    blind = scattered(likelihood, start, effort.scattered, rng)
    profiled = along_free_factors(around, np.vstack([start, blind[: len(blind) // 4]]))
    starts = [wide_moves(around, effort.restarts), blind, profiled]
    steps = inflations(around)

    explored: set[float] = set()
    quiet = in_box = 0
    for _ in range(_MOST_ROUNDS):
        frontier = known.value[: effort.frontier].tolist()
        fresh = [at for at, value in enumerate(frontier) if value not in explored]
        # The more minima there are, the longer the search goes on without a new low one.
        quiet = 0 if fresh else quiet + 1
        if quiet > min(len(known.value) // 2, effort.patience):
            break
        explored.update(frontier)
        near = [known.around(known.x[at]) for at in fresh]
        starts += [wide_moves(each, effort.restarts) for each in near]
        if fresh[:1] == [0]:
            in_box = effort.in_box * is_far_ranging(near[0])
        starts.append(combined(start, steps, effort.scattered, rng))
        starts.append(crossovers(likelihood, start, known.x, effort.scattered // 2, rng))
        starts.append(across_the_box(likelihood, known.x[0], known.bounds, in_box, rng))
        known.restart(np.concatenate(starts), effort.frontier)
        starts = []
