"""Moves of all the systematics of one sample together.

Small pulls of many normsys multiply to a large factor. Along a unit direction, at the distance r,
a row's yield grows about as

    growth(r) = (1 + shift·r) · exp(log_ratio·r),

with `shift` from its histosys and `log_ratio` from its normsys, while the penalty is only r². So a
negligible sample can fill an excess, though its slope at the minimum promises nothing. What counts
is the growth beyond that slope: with a force-weighted yield T, the move's mean curvature is about

    1 - 2·T·(growth(r) - 1 - slope·r) / r².
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, copies, indices
from pyhf_asymz.search.estimates import steepest_lines
from pyhf_asymz.search.neighbourhood import Moves, Neighbourhood, softest

_ALONG_LINE = np.linspace(0, 1, 40)
# How much of the wanted change one sample is asked to supply.
_FILLS = np.array([[0.1], [0.3], [1.0]])


def of_samples(around: Neighbourhood, limit: float, among: Array | bool = True) -> list[Moves]:
    """Inflate a row, of those marked `among`, where its bins are short of events.

    Without the floors a row can also turn negative and then grow. That empties a control region,
    and frees the factor which this region held.
    """
    can_turn_negative = around.likelihood.floored is not around.likelihood
    wanted, moves = around.wanted_change(), []
    for sign in (1, -1) if can_turn_negative else (1,):
        weights = np.maximum(-sign * around.at.force, 0)
        totals = around.row_sums(weights)
        # The change of each row that would do it alone, relative to its yield.
        goal = sign * around.segment_sums(weights * wanted) / totals
        least_goal = 0 if sign > 0 else 1
        if not (rows := indices(among & (goal > least_goal) & (totals > 0))).size:
            continue
        lines = _SampleLines(around, weights, rows, totals[rows], sign)
        moves.append(lines.moves(goal[rows], lines.growth, limit))
        if sign > 0 and around.layout.n_local:
            moves += _with_loose_gammas(around, lines, goal[rows], limit)
    return moves


def inflations(around: Neighbourhood) -> Array:
    """Steps by (sample, shared parameter), each making a small sample a fifth of its bins."""
    counts = around.data.counts[0]
    weights = 1 / (1 + counts)
    totals = around.row_sums(weights)
    goal = around.segment_sums(weights * counts) / totals / 5
    if not (rows := indices((goal > 2) & (totals > 0))).size:
        return np.empty((0, around.layout.n_shared))
    lines = _SampleLines(around, weights, rows, totals[rows], 1)
    far_enough = lines.growth > goal[rows, None]
    steps = lines.direction * lines.distance[far_enough.argmax(1), None]
    return steps[far_enough.any(1)]


class _SampleLines:
    """For some rows, the direction in which their `totals` change most for the penalty.

    A total is a row's yield, summed with the `weights` of the bins. `direction` is by (row, shared
    parameter), and `growth` by (row, distance).
    """

    def __init__(
        self, around: Neighbourhood, weights: Array, rows: Array, totals: Array, sign: int
    ) -> None:
        self.around, self.weights, self.sign = around, weights, sign
        self.rows, self.totals = rows, totals
        self.direction, shift, log_ratio = steepest_lines(
            around.likelihood, around.at, around.alpha, weights, rows, sign
        )
        self.distance = distance = 0.2 * around.unit + 1.3 * around.reach * _ALONG_LINE
        self.growth = (1 + shift[:, None] * distance) * np.exp(log_ratio[:, None] * distance)

    def moves(self, goal: Array, growth: Array, limit: float) -> Moves:
        """Go along each line until this `growth` supplies each of the `_FILLS` of its `goal`."""
        change, wanted = self.sign * (growth - 1), _FILLS * goal
        first = (change >= wanted[..., None]).argmax(2)
        distance = self.distance[first]
        reached = change[np.arange(len(goal)), first]
        slope = self.sign * (self.growth[:, 0] - 1) / self.distance[0]
        curvature = 1 - 2 * self.totals * (reached - slope * distance) / distance**2
        found = softest(np.where(reached >= wanted, curvature, np.inf), limit)

        x, row = copies(self.around.x, len(found)), found % len(goal)
        x[:, self.around.shared] += self.direction[row] * distance.take(found)[:, None]
        return Moves(x, row, curvature.take(found))


def _with_loose_gammas(
    around: Neighbourhood, lines: _SampleLines, goal: Array, limit: float
) -> list[Moves]:
    """The same lines after raising each row's γ, which then multiplies the growth.

    A sample of one or two simulated events has a γ that can grow tenfold for a small penalty.
    """
    layout = around.layout
    raised = _raised_gammas(around)
    present = layout.local_part(around.x[None])[0]
    # By (bin, local slot, slot): the γ that can at least double, in bins that want more events.
    factor = (raised / np.where(present > 0, present, np.inf))[..., None]
    loose = layout.carries & (factor > 2) & (lines.weights > 0)[:, None, None]
    if not np.count_nonzero(loose):
        return []

    yields = around.at.yields * np.where(loose, factor, 1).prod(1)
    totals = layout.sum_by_row((lines.weights[:, None] * yields)[None])[0, lines.rows]
    boost = totals / lines.totals
    moves = lines.moves(goal, np.where(boost > 1.5, boost, 0)[:, None] * lines.growth, limit)

    # By (move, bin, local slot): each move raises the loose γ of its own row only.
    segment, slot = np.divmod(lines.rows[moves.line], layout.n_slots)
    in_segment = layout.segment == segment[:, None]
    own = loose[..., slot].transpose(2, 0, 1) & in_segment[..., None]
    gammas = np.where(own, raised, layout.local_part(moves.x))
    return [moves._replace(x=layout.joined(moves.x[:, around.shared], gammas))]


def _raised_gammas(around: Neighbourhood) -> Array:
    """By (bin, local slot): where each γ has paid about a sixth of the lowest value so far."""
    constraints = around.likelihood.constraints
    budget = around.reach**2 / 6
    rise = np.where(constraints.weight > 0, np.sqrt(budget / constraints.weight), 0)
    # A Poisson penalty starts as τ·Δγ², and goes on as 2τ·Δγ.
    rise[constraints.poisson] = np.sqrt(budget / constraints.tau) + budget / (2 * constraints.tau)
    raised = np.minimum(around.x + rise, around.bounds[1])
    return around.layout.local_part(raised[None])[0]
