"""Moves that might lead to another minimum, one kind for each known cause of several."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, add_at
from pyhf_asymz.search.floor_moves import across_floors
from pyhf_asymz.search.neighbourhood import ENDS, Moves, Neighbourhood

_PULLS = np.array([0.3, 0.6, 1.0, 1.4, 1.9, 2.5, 3.2, 4.0, 5.0])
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
    return _best_of_each_line(around, _merged(kinds), limit, most)


def wide_moves(around: Neighbourhood, most: int) -> Array:
    """For rough terrain: the best of each kind however stiff, and the best of their pairs."""
    singles = _best_of_each_line(around, _single_pulls(around, _WIDE), _WIDE, most // 2).x
    kinds = [*_of_samples(around, np.inf), *across_floors(around, _WIDE)]
    samples = _best_of_each_line(around, _merged(kinds), _WIDE, most).x
    steps = np.concatenate([singles[: most // 4], samples[: most // 2]]) - around.x
    one, other = np.triu_indices(len(steps), 1)
    x = around.x + np.concatenate([share * (steps[one] + steps[other]) for share in (0.6, 0.9)])
    lines = np.tile(np.arange(len(one)), 2)
    pairs = _best_of_each_line(around, Moves(x, lines, lines), _WIDE, most // 2).x
    return np.concatenate([singles, samples, pairs])


def _merged(kinds: list[Moves]) -> Moves:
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
    grid = np.concatenate([-pulls, [0.0], pulls])[:, None]
    # A kink can have a minimum on each side however close, so also try the mirror images.
    alpha = around.x[around.shared]
    mirrors = np.array([-alpha, -3 * alpha])
    shortest = around.unit * np.append([2e-3, 2e-3], np.full(len(grid), 0.2))[:, None]
    targets = np.vstack([mirrors, np.broadcast_to(grid, (len(grid), len(alpha)))])
    step, bend = around.shape_steps(targets)
    ratios = np.vstack([around.norm_ratios(mirrors), around.norm_ratios(grid)])
    slope, asymmetry = around.shape_sums(around.at.force)
    balance = step * (slope.sum(0) + around.at.penalty_slope + step) + bend * asymmetry.sum(0)
    # A normsys also multiplies what its parameter's histosys adds to the same row.
    rows, columns = around.norm_rows, around.norm_parameters
    forces = around.row_sums(around.at.force)[rows], slope[rows, columns], asymmetry[rows, columns]
    plain, sloped, bent = (add_at(columns, force * (ratios - 1), len(alpha)) for force in forces)
    balance += plain + step * sloped + bend * bent

    curvature = balance / step**2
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
        lines = _SampleLines(around, weights, among & (goal > (sign < 0)), sign)
        moves.append(lines.moves(goal[lines.rows], 1.0, limit))
        if sign > 0 and around.layout.n_local:
            moves.append(_with_loose_gammas(around, lines, goal[lines.rows], limit))
    return moves


def sample_moves(around: Neighbourhood, rows: Array, limit: float, most: int) -> Moves:
    """The promising moves of these rows alone."""
    return _best_of_each_line(around, _merged(_of_samples(around, limit, rows)), limit, most)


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

        # Per unit of α towards -1 and +1: the relative shift, and the factor's logarithm.
        step, bend = around.shape_steps(ENDS)[:, :, None]
        slope, asymmetry = around.shape_sums(weights)[:, rows] / worth[rows, None]
        per_unit = around.alpha / np.maximum(np.abs(step), 0.5)
        shift = (step * slope + bend * asymmetry) * per_unit
        log_ratio = around.log_ratios_at_ends[:, rows] * per_unit

        benefit = log_ratio + np.where(sign * shift > 0, np.log1p(np.abs(shift)), sign * shift)
        up = benefit[1] >= benefit[0]
        size = np.maximum(np.maximum(*benefit), 0)
        size /= np.sqrt((size**2).sum(1, keepdims=True)) + 1e-300
        self.direction = np.where(up, size, -size)
        shift, log_ratio = ((np.where(up, v[1], v[0]) * size).sum(1) for v in (shift, log_ratio))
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
        fill, row = _softest(curvature, far_enough.any(1), limit)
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
