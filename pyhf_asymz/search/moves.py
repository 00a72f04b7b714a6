"""Moves that might lead to another minimum, one kind for each known cause of several."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.search.estimates import pull_balances, steepest_lines
from pyhf_asymz.search.floor_moves import across_floors
from pyhf_asymz.search.neighbourhood import Moves, Neighbourhood

_PULLS = np.array([0.3, 0.6, 1.0, 1.4, 1.9, 2.5, 3.2, 4.0, 5.0])
_MIRRORS = np.array([[-1.0], [-3.0]])
_ALONG_LINE = np.linspace(0, 1, 40)[:, None]
# How much of the wanted change one sample is asked to supply.
_FILLS = np.array([0.1, 0.3, 1.0])
_MOST_OF_A_KIND = 200
_WIDE = 1.5


def promising_moves(around: Neighbourhood, limit: float, most: int) -> Moves:
    """The best move of each line whose curvature is below `limit`, the softest first.

    Each kind of move comes with a cheap low estimate of its curvature, which rules out most.
    """
    kinds = [
        _single_pulls(around, limit),
        *_of_samples(around, limit),
        *across_floors(around, limit),
    ]
    return _best_of_each_line(around, _merged(kinds, len(around.x)), limit, most)


def wide_moves(around: Neighbourhood, most: int) -> Array:
    """For rough terrain: the best of each kind however stiff, and the best of their pairs."""
    singles = _best_of_each_line(around, _single_pulls(around, _WIDE), _WIDE, most // 2).x
    kinds = [*_of_samples(around, np.inf), *across_floors(around, _WIDE)]
    samples = _best_of_each_line(around, _merged(kinds, len(around.x)), _WIDE, most).x
    steps = np.concatenate([singles[: most // 4], samples[: most // 2]]) - around.x
    one, other = np.triu_indices(len(steps), 1)
    x = around.x + np.concatenate([share * (steps[one] + steps[other]) for share in (0.6, 0.9)])
    lines = np.tile(np.arange(len(one)), 2)
    pairs = _best_of_each_line(around, Moves(x, lines, lines), _WIDE, most // 2).x
    return np.concatenate([singles, samples, pairs])


def _merged(kinds: list[Moves], size: int) -> Moves:
    if len(kinds := [kind for kind in kinds if len(kind.x)]) < 2:
        return kinds[0] if kinds else Moves(np.empty((0, size)), np.empty(0, int), np.empty(0))
    kinds = [kind._replace(line=kind.line * len(kinds) + at) for at, kind in enumerate(kinds)]
    return Moves(*map(np.concatenate, zip(*kinds, strict=True)))


def _best_of_each_line(around: Neighbourhood, moves: Moves, limit: float, most: int) -> Moves:
    if not len(moves.x):
        return moves
    moves, answer = around.rated(moves)
    order = np.argsort(moves.curvature, kind="stable")
    order = order[np.sort(np.unique(moves.line[order], return_index=True)[1])]
    order = order[moves.curvature[order] < limit][:most]
    moves = moves.take(order)
    return moves._replace(x=around.settled(moves.x, answer[order])) if len(order) else moves


def _softest(curvature: Array, allowed: Array, limit: float) -> tuple[Array, ...]:
    """The indices of the entries that are worth building and rating."""
    found = np.flatnonzero(allowed & (curvature < limit))
    found = found[np.argsort(curvature.ravel()[found], kind="stable")[:_MOST_OF_A_KIND]]
    return np.unravel_index(found, curvature.shape)


def _single_pulls(around: Neighbourhood, limit: float) -> Moves:
    """One parameter alone: a huge normsys past its flat middle, a one-sided one across 0."""
    pulls = around.unit * _PULLS[: np.searchsorted(_PULLS, around.reach / around.unit) + 1]
    grid = np.concatenate([-pulls, [0.0], pulls])
    # A kink can have a minimum on each side however close, so also try the mirror images.
    alpha = around.x[around.shared]
    mirrors = _MIRRORS * alpha
    targets = np.concatenate([mirrors, grid[:, None].repeat(len(alpha), 1)])
    step, shortest = targets - alpha, np.full((len(targets), 1), 0.2 * around.unit)
    shortest[: len(mirrors)] /= 100
    curvature = pull_balances(around.likelihood, around.at, mirrors, grid) / (step * step)
    target, parameter = _softest(curvature, (np.abs(step) > shortest) & around.alpha, limit)
    x = np.tile(around.x, (len(target), 1))
    x[np.arange(len(x)), parameter] = targets[target, parameter]
    return Moves(x, 2 * parameter + (step[target, parameter] > 0), curvature[target, parameter])


def _of_samples(around: Neighbourhood, limit: float, among: Array | bool = True) -> list[Moves]:
    """All the systematics of one sample together, which multiply its yield many times over.

    It may fill an excess, also helped by its own loose γ. Or its histosys may turn it negative
    first, so that it empties a control region and frees the factor that this region held.
    """
    wanted, moves = around.wanted_change(), []
    for sign in (1, -1):
        weights = np.maximum(-sign * around.at.force, 0)
        goal = sign * around.segment_sums(weights * wanted) / around.row_sums(weights)
        if not (chosen := among & (goal > (sign < 0))).any():
            continue
        lines = _SampleLines(around, weights, chosen, sign)
        moves.append(lines.moves(goal[lines.rows], 1.0, limit))
        if sign > 0 and around.layout.n_local:
            moves.append(_with_loose_gammas(around, lines, goal[lines.rows], limit))
    return moves


def sample_moves(around: Neighbourhood, rows: Array, limit: float, most: int) -> Moves:
    """The promising moves of these rows alone."""
    moves = _merged(_of_samples(around, limit, rows), len(around.x))
    return _best_of_each_line(around, moves, limit, most)


def inflations(around: Neighbourhood) -> Array:
    """For each small sample that can, the step that makes it a fifth of its bins' counts."""
    weights = 1 / (1 + around.data.counts[0])
    goal = around.segment_sums(weights * around.data.counts[0]) / around.row_sums(weights) / 5
    lines = _SampleLines(around, weights, goal > 2, 1)
    far_enough = lines.growth > goal[lines.rows]
    return (lines.direction * lines.distance[far_enough.argmax(0)])[far_enough.any(0)]


class _SampleLines:
    """For some rows, the direction in which the weighted yield changes most for the penalty."""

    def __init__(self, around: Neighbourhood, weights: Array, chosen: Array, sign: int) -> None:
        self.around, self.weights, self.sign = around, weights, sign
        worth = around.row_sums(weights)
        self.rows = rows = np.flatnonzero(chosen & (worth > 0))
        self.worth = worth[rows]
        found = np.empty((0, around.layout.n_shared)), np.empty(0), np.empty(0)
        if rows.size:
            found = steepest_lines(around.likelihood, around.at, around.alpha, weights, rows, sign)
        self.direction, shift, log_ratio = found
        self.distance = 0.2 * around.unit + 1.3 * around.reach * _ALONG_LINE
        self.growth = (1 + shift * self.distance) * np.exp(log_ratio * self.distance)

    def moves(self, goal: Array, boost: Array | float, limit: float) -> Moves:
        """Go along each line until the row's relative change is a share of its `goal`."""
        around = self.around
        change = self.sign * (boost * self.growth - 1)
        far_enough = change >= _FILLS[:, None, None] * goal
        index = far_enough.argmax(1)
        distance = self.distance[index, 0]
        # At a minimum all slopes cancel, so only what this row adds beyond its slope counts.
        linear = self.sign * (self.growth[0] - 1) / self.distance[0] * distance
        bonus = self.worth * (np.take_along_axis(change, index, 0) - linear)
        curvature = 1 - 2 * bonus / distance**2
        fill, row = _softest(curvature, np.asarray(far_enough.any(1)), limit)
        x = np.tile(around.x, (len(row), 1))
        x[:, around.shared] += self.direction[row] * distance[fill, row, None]
        return Moves(x, row, curvature[fill, row])


def _with_loose_gammas(
    around: Neighbourhood, lines: _SampleLines, goal: Array, limit: float
) -> Moves:
    """The same lines after raising each row's per-bin parameters as far as is cheap."""
    layout, constraints = around.layout, around.likelihood.constraints
    budget = around.reach**2 / 6
    rise = np.where(constraints.weight > 0, np.sqrt(budget / constraints.weight), 0)
    rise[constraints.poisson] = np.sqrt(budget / constraints.tau) + budget / (2 * constraints.tau)
    raised = layout.local_part(np.minimum(around.x + rise, around.bounds[1])[None])[0]
    present = layout.local_part(around.x[None])[0]
    factor = (raised / np.where(present > 0, present, np.inf))[..., None]
    loose = layout.carries & (factor > 2) & (lines.weights > 0)[:, None, None]
    if not loose.any():
        return Moves(around.x[None][:0], lines.rows[:0], goal[:0])
    boosted = around.at.yields[None] * np.where(loose, factor, 1).prod(1)
    boost = layout.sum_by_row(lines.weights[:, None] * boosted)[0, lines.rows] / lines.worth
    moves = lines.moves(goal, np.where(boost > 1.5, boost, 0), limit)

    segment, slot = np.divmod(lines.rows[moves.line], layout.n_slots)
    own = loose[..., slot].transpose(2, 0, 1) & (layout.segment == segment[:, None])[..., None]
    local = np.where(own, raised, layout.local_part(moves.x))
    return moves._replace(x=layout.joined(moves.x[:, around.shared], local))
