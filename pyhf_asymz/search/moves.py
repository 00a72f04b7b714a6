"""Moves that might lead to another minimum, one kind for each known cause of several."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, copies, indices
from pyhf_asymz.search.estimates import pull_balances, steepest_lines
from pyhf_asymz.search.floor_moves import across_floors, softenings_at
from pyhf_asymz.search.neighbourhood import Moves, Neighbourhood

_PULLS = np.array([0.3, 0.6, 1.0, 1.4, 1.9, 2.5, 3.2, 4.0, 5.0])
_MIRRORS = np.array([[-1.0], [-3.0]])
_ALONG_LINE = np.linspace(0, 1, 40)
# How much of the wanted change one sample is asked to supply.
_FILLS = np.array([[0.1], [0.3], [1.0]])
_MOST_OF_A_KIND = 200
_WIDE = 1.5
# Any curvature above 0 would do, but it is known only on a grid.
_CLEARLY = 0.2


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


def is_clearly_lowest(around: Neighbourhood) -> bool:
    """For a minimum: whether the single pulls alone rule out a lower one.

    They can where no two parameters multiply, because the balance is then a sum over them.
    """
    likelihood = around.likelihood
    coupled = likelihood.constraints.precision is not None or likelihood.unfloored.floors.size
    if coupled or not likelihood.additive:
        return False
    return not len(_single_pulls(around, _CLEARLY + softenings_at(around).sum()).x)


def wide_moves(around: Neighbourhood, most: int) -> Array:
    """For rough terrain: the best of each kind however stiff, and the best of their pairs."""
    singles = _best_of_each_line(around, _single_pulls(around, _WIDE), _WIDE, most // 2).x
    kinds = [*_of_samples(around, np.inf), *across_floors(around, _WIDE)]
    samples = _best_of_each_line(around, _merged(kinds, len(around.x)), _WIDE, most).x
    steps = np.concatenate([singles[: most // 4], samples[: most // 2]]) - around.x
    each = np.arange(len(steps))
    one, other = (each[:, None] < each).nonzero()
    x = around.x + np.concatenate([share * (steps[one] + steps[other]) for share in (0.6, 0.9)])
    lines = np.arange(len(x)) % max(len(one), 1)
    pairs = _best_of_each_line(around, Moves(x, lines, lines), _WIDE, most // 2).x
    return np.concatenate([singles, samples, pairs])


def _merged(kinds: list[Moves], size: int) -> Moves:
    if len(kinds := [kind for kind in kinds if len(kind.x)]) < 2:
        return kinds[0] if kinds else Moves(np.empty((0, size)), np.empty(0, int), np.empty(0))
    kinds = [Moves(x, line * len(kinds) + at, c) for at, (x, line, c) in enumerate(kinds)]
    return Moves(*map(np.concatenate, zip(*kinds, strict=True)))


def _best_of_each_line(around: Neighbourhood, moves: Moves, limit: float, most: int) -> Moves:
    if not len(moves.x):
        return moves
    moves, answer = around.rated(moves)
    best: dict[int, int] = {}
    order = _softest(moves.curvature, limit, len(moves.x))
    for at, line in zip(order.tolist(), moves.line[order].tolist(), strict=True):
        best.setdefault(line, at)
    chosen = np.array([*best.values()][:most], int)
    x, line, curvature = moves.take(chosen)
    return Moves(around.settled(x, answer[chosen]) if best else x, line, curvature)


def _softest(curvature: Array, limit: float, most: int = _MOST_OF_A_KIND) -> Array:
    """The flat indices of the entries below the limit, the lowest first."""
    found = indices(curvature.ravel() < limit)
    return found[curvature.take(found).argsort(kind="stable")[:most]]


def _single_pulls(around: Neighbourhood, limit: float) -> Moves:
    """One parameter alone: a huge normsys past its flat middle, a one-sided one across 0."""
    pulls = around.unit * _PULLS[: _PULLS.searchsorted(around.reach / around.unit) + 1]
    grid = np.concatenate([-pulls, [0.0], pulls])
    # A kink can have a minimum on each side however close, so also try the mirror images.
    alpha = around.x[around.shared]
    targets = np.concatenate([_MIRRORS * alpha, grid[:, None].repeat(len(alpha), 1)])
    step, shortest = targets - alpha, np.full((len(targets), 1), 0.2 * around.unit)
    shortest[: len(_MIRRORS)] /= 100
    balance = pull_balances(around.likelihood, around.at, targets, len(_MIRRORS))
    curvature = np.where((np.abs(step) > shortest) & around.alpha, balance / (step * step), np.inf)
    found = _softest(curvature, limit)
    x, parameter = copies(around.x, len(found)), found % len(alpha)
    x[np.arange(len(x)), parameter] = targets.take(found)
    return Moves(x, 2 * parameter + (step.take(found) > 0), curvature.take(found))


def _of_samples(around: Neighbourhood, limit: float, among: Array | bool = True) -> list[Moves]:
    """All the systematics of one sample together, which multiply its yield many times over.

    It may fill an excess, also helped by its own loose γ. Or its histosys may turn it negative
    first, so that it empties a control region and frees the factor that this region held.
    """
    wanted, moves = around.wanted_change(), []
    for sign in (1, -1):
        weights = np.maximum(-sign * around.at.force, 0)
        if not np.count_nonzero(weights):
            continue
        worth = around.row_sums(weights)
        goal = sign * around.segment_sums(weights * wanted) / worth
        if not (rows := indices(among & (goal > (sign < 0)) & (worth > 0))).size:
            continue
        lines = _SampleLines(around, weights, rows, worth[rows], sign)
        moves.append(lines.moves(goal[rows], lines.growth, limit))
        if sign > 0 and around.layout.n_local:
            moves += _with_loose_gammas(around, lines, goal[rows], limit)
    return moves


def sample_moves(around: Neighbourhood, rows: Array, limit: float, most: int) -> Moves:
    """The promising moves of these rows alone."""
    moves = _merged(_of_samples(around, limit, rows), len(around.x))
    return _best_of_each_line(around, moves, limit, most)


def inflations(around: Neighbourhood) -> Array:
    """For each small sample that can, the step that makes it a fifth of its bins' counts."""
    weights = 1 / (1 + around.data.counts[0])
    worth = around.row_sums(weights)
    goal = around.segment_sums(weights * around.data.counts[0]) / worth / 5
    if not (rows := indices((goal > 2) & (worth > 0))).size:
        return np.empty((0, around.layout.n_shared))
    lines = _SampleLines(around, weights, rows, worth[rows], 1)
    far_enough = lines.growth > goal[rows, None]
    return (lines.direction * lines.distance[far_enough.argmax(1), None])[far_enough.any(1)]


class _SampleLines:
    """For some rows, the direction in which their `worth` changes most for the penalty.

    A row's worth is its yield, summed with the `weights`. `growth` is by (row, distance).
    """

    def __init__(
        self, around: Neighbourhood, weights: Array, rows: Array, worth: Array, sign: int
    ) -> None:
        self.around, self.weights, self.sign = around, weights, sign
        self.rows, self.worth = rows, worth
        self.direction, shift, log_ratio = steepest_lines(
            around.likelihood, around.at, around.alpha, weights, rows, sign
        )
        self.distance = distance = 0.2 * around.unit + 1.3 * around.reach * _ALONG_LINE
        self.growth = (1 + shift[:, None] * distance) * np.exp(log_ratio[:, None] * distance)

    def moves(self, goal: Array, growth: Array, limit: float) -> Moves:
        """Go along each line until this `growth` of the row is a share of its `goal`."""
        change, wanted = self.sign * (growth - 1), _FILLS * goal
        index = (change >= wanted[..., None]).argmax(2)
        distance, reached = self.distance[index], change[np.arange(len(goal)), index]
        # At a minimum all slopes cancel, so only what this row adds beyond its slope counts.
        linear = self.sign * (self.growth[:, 0] - 1) / self.distance[0] * distance
        bonus = self.worth * (reached - linear)
        curvature = np.where(reached >= wanted, 1 - 2 * bonus / distance**2, np.inf)
        found = _softest(curvature, limit)
        x, row = copies(self.around.x, len(found)), found % len(goal)
        x[:, self.around.shared] += self.direction[row] * distance.take(found)[:, None]
        return Moves(x, row, curvature.take(found))


def _with_loose_gammas(
    around: Neighbourhood, lines: _SampleLines, goal: Array, limit: float
) -> list[Moves]:
    """The same lines after raising each row's per-bin parameters as far as is cheap."""
    layout, constraints = around.layout, around.likelihood.constraints
    budget = around.reach**2 / 6
    rise = np.where(constraints.weight > 0, np.sqrt(budget / constraints.weight), 0)
    rise[constraints.poisson] = np.sqrt(budget / constraints.tau) + budget / (2 * constraints.tau)
    raised = layout.local_part(np.minimum(around.x + rise, around.bounds[1])[None])[0]
    present = layout.local_part(around.x[None])[0]
    factor = (raised / np.where(present > 0, present, np.inf))[..., None]
    loose = layout.carries & (factor > 2) & (lines.weights > 0)[:, None, None]
    if not np.count_nonzero(loose):
        return []
    boosted = around.at.yields[None] * np.where(loose, factor, 1).prod(1)
    boost = layout.sum_by_row(lines.weights[:, None] * boosted)[0, lines.rows] / lines.worth
    moves = lines.moves(goal, np.where(boost > 1.5, boost, 0)[:, None] * lines.growth, limit)

    segment, slot = np.divmod(lines.rows[moves.line], layout.n_slots)
    own = loose[..., slot].transpose(2, 0, 1) & (layout.segment == segment[:, None])[..., None]
    local = np.where(own, raised, layout.local_part(moves.x))
    return [moves._replace(x=layout.joined(moves.x[:, around.shared], local))]
