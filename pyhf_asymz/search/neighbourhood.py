"""What the likelihood looks like from one point, and how a move away from it is rated.

At a minimum x*, let λ be the deviance's slope in each bin. The deviance is convex, so

    f(x) - f(x*)  ≥  λ·(ν(x) - ν(x*)) + penalty(x) - penalty(x*)  =:  the move's *balance*.

With linear rates the balance is |Δα|², which makes x* the only minimum. Another one needs a
response that delivers much more than its slope promised. So each move is rated by its mean
*curvature*: the balance, plus the cost of the misfit that the other parameters cannot repair,
over |Δα|². It is at least 1 in a convex bowl, and 0 or less at an equally good point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import survey, values
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.batch import clipped
from pyhf_asymz.minimiser.fit import Bounds
from pyhf_asymz.search.estimates import linear_response

FEW_PARAMETERS = 30


class Moves(NamedTuple):
    """Destinations. Those on one `line` differ only in how far they go."""

    x: Array
    line: Array
    curvature: Array

    def take(self, chosen: Array | slice) -> Moves:
        return Moves(*(part[chosen] for part in self))


class Neighbourhood:
    """The forces at `x`. No pull beyond `reach` can lead to a lower point.

    Moves are measured in `unit`, which is 1σ unless the reach is shorter.
    """

    def __init__(
        self, likelihood: Likelihood, data: Data, x: Array, bounds: Bounds, reach: float
    ) -> None:
        self.likelihood, self.layout, self.data = likelihood, likelihood.layout, data
        self.x, self.bounds, self.reach = x, bounds, reach
        self.unit = min(reach, 1.0)
        layout, (lower, upper) = self.layout, bounds
        self.shared = slice(layout.n_shared)
        self.alpha = (likelihood.constraints.alpha & (lower < upper))[self.shared]
        self.at = linear_response(likelihood, data, x, (lower < x) & (x < upper))

    @property
    def is_small(self) -> bool:
        """Whether the model has so few parameters that one cell or factor can steer it."""
        return self.layout.n_shared <= FEW_PARAMETERS

    def wanted_change(self) -> Array:
        """The change of each rate that would help most, once all the parameters have adapted."""
        at = self.at
        absorbed = (at.jacobian * at.answer).sum(1)
        stiffness = np.maximum(at.weight * (1 + absorbed), 1e-4 * at.weight)
        return np.where(stiffness > 0, -at.force / stiffness, -at.rates)

    def row_sums(self, weights: Array) -> Array:
        """Each row's yields, summed with a weight per bin."""
        return self.layout.sum_by_row((weights[:, None] * self.at.yields)[None])[0]

    def segment_sums(self, values: Array) -> Array:
        """For each row, the sum of a value per bin over the row's bins."""
        return np.add.reduceat(values, self.layout.segment_starts).repeat(self.layout.n_slots)

    def rated(self, moves: Moves) -> tuple[Moves, Array]:
        """The moves with their true curvature, and the other parameters' answer to each."""
        at, likelihood = self.at, self.likelihood
        x = clipped(moves.x, *self.bounds)
        way = (x - self.x)[:, self.shared]
        points = np.concatenate([x, self.x[None]])
        penalties = likelihood.constraints.penalty(points, self.data.centres)
        cost = penalties[:-1] - penalties[-1] + 2 * way @ (at.drift[self.shared] * self.alpha)
        distance = (way * way).sum(1)
        distance[distance <= (1e-3 * self.unit) ** 2] = np.nan

        change = survey(likelihood, x).rates - at.rates
        answer = change @ at.answer
        misfit = np.maximum((change * (change + answer @ at.jacobian.T)) @ at.weight, 0) / 2
        rating = (cost + change @ at.force + misfit) / distance
        return Moves(x, moves.line, np.fmin(rating, np.inf)), answer

    def settled(self, x: Array, answer: Array) -> Array:
        """The best of each move alone, with the free factors' answer, and with the whole answer."""
        variants = np.array([x, x, x])
        answer = answer + self.at.drift[self.shared]
        variants[1, :, self.shared] += answer * ~self.alpha
        variants[2, :, self.shared] += answer
        variants = clipped(variants, *self.bounds)
        found = values(self.likelihood, variants.reshape(-1, x.shape[1]), self.data)
        return variants[found.reshape(3, -1).argmin(0), np.arange(len(x))]
