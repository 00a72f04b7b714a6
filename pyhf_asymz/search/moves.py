"""Choose the moves that are worth a restart, among one kind for each known cause of several minima.

The kinds are one parameter alone (here), all the systematics of a sample (samples.py), and those of
a cell across its floor (floor_moves.py). Each comes with a cheap estimate of its mean curvature,
which errs low and rules out most moves. The rest are rated in full; see neighbourhood.py.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, copies
from pyhf_asymz.search.estimates import least_rises
from pyhf_asymz.search.floor_moves import across_floors, concavities_at
from pyhf_asymz.search.neighbourhood import Moves, Neighbourhood, softest
from pyhf_asymz.search.samples import of_samples

# Where one α is tried: at these pulls on each side, and at these multiples of its present value.
_PULLS = np.array([0.3, 0.6, 1.0, 1.4, 1.9, 2.5, 3.2, 4.0, 5.0])
_MIRRORS = np.array([[-1.0], [-3.0]])
# In rough terrain, moves up to this curvature get a restart.
_WIDE = 1.5
# Any curvature above 0 would do, but it is known only on a grid.
_CLEARLY = 0.2


def promising_moves(around: Neighbourhood, limit: float, most: int) -> Moves:
    """The best move of each line whose curvature is below `limit`, the softest first."""
    kinds = [_single_pulls(around, limit), *of_samples(around, limit)]
    return _best_of_each_line(around, kinds + across_floors(around, limit), limit, most)


def sample_moves(around: Neighbourhood, rows: Array, limit: float, most: int) -> Moves:
    """The same for the moves of the rows in a mask alone."""
    return _best_of_each_line(around, of_samples(around, limit, rows), limit, most)


def wide_moves(around: Neighbourhood, most: int) -> Array:
    """Starts for rough terrain: the best of each kind, and the best of their pairs."""
    singles = _best_of_each_line(around, [_single_pulls(around, _WIDE)], _WIDE, most // 2).x
    kinds = of_samples(around, np.inf) + across_floors(around, _WIDE)
    others = _best_of_each_line(around, kinds, _WIDE, most).x
    pairs = _pairs(around, np.concatenate([singles[: most // 4], others[: most // 2]]))
    return np.concatenate(
        [singles, others, _best_of_each_line(around, [pairs], _WIDE, most // 2).x]
    )


def is_clearly_lowest(around: Neighbourhood) -> bool:
    """For a minimum: whether the single pulls alone rule out a lower one.

    They can where no two parameters multiply, because the least rise is then a sum over them.
    """
    likelihood = around.likelihood
    coupled = likelihood.constraints.precision is not None or likelihood.unfloored.floors.size
    if coupled or not likelihood.additive:
        return False
    return not len(_single_pulls(around, _CLEARLY + concavities_at(around).sum()).x)


def _single_pulls(around: Neighbourhood, limit: float) -> Moves:
    """One parameter alone: a huge normsys past its flat middle, a one-sided one across 0."""
    alpha = around.x[around.shared]
    pulls = around.unit * _PULLS[: _PULLS.searchsorted(around.reach / around.unit) + 1]
    grid = np.concatenate([-pulls, [0.0], pulls])
    # By (target, parameter). A kink can have a minimum on each side however close, so the mirror
    # images count even where they are short moves.
    targets = np.concatenate([_MIRRORS * alpha, grid[:, None].repeat(len(alpha), 1)])
    shortest = np.full((len(targets), 1), 0.2 * around.unit)
    shortest[: len(_MIRRORS)] /= 100

    step = targets - alpha
    rise = least_rises(around.likelihood, around.at, targets, len(_MIRRORS))
    curvature = np.where((np.abs(step) > shortest) & around.alpha, rise / (step * step), np.inf)
    found = softest(curvature, limit)
    x, parameter = copies(around.x, len(found)), found % len(alpha)
    x[np.arange(len(x)), parameter] = targets.take(found)
    return Moves(x, 2 * parameter + (step.take(found) > 0), curvature.take(found))


def _pairs(around: Neighbourhood, x: Array) -> Moves:
    """Every two of these moves at once, each a little short. They come with no estimate."""
    steps, each = x - around.x, np.arange(len(x))
    one, other = (each[:, None] < each).nonzero()
    both = 0.75 * (steps[one] + steps[other])
    return Moves(around.x + both, np.arange(len(both)), np.zeros(len(both)))


def _best_of_each_line(around: Neighbourhood, kinds: list[Moves], limit: float, most: int) -> Moves:
    if not (kinds := [kind for kind in kinds if len(kind.x)]):
        return Moves(np.empty((0, len(around.x))), np.empty(0, int), np.empty(0))
    x = np.concatenate([kind.x for kind in kinds])
    # Each kind numbers its own lines.
    lines = np.concatenate([kind.line * len(kinds) + at for at, kind in enumerate(kinds)])
    x, curvature, answer = around.rated(x)

    best: dict[int, int] = {}
    order = softest(curvature, limit, len(x))
    for at, line in zip(order.tolist(), lines[order].tolist(), strict=True):
        best.setdefault(line, at)
    chosen = np.array([*best.values()][:most], int)
    starts = around.settled(x[chosen], answer[chosen]) if best else x[chosen]
    return Moves(starts, lines[chosen], curvature[chosen])
