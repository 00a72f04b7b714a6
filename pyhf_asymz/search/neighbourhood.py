"""What the likelihood looks like from one point, and how a move away from it is rated.

At a minimum x*, let λ be the deviance's slope in each bin, its force. The deviance is convex, so

    f(x) - f(x*)  ≥  λ·(ν(x) - ν(x*)) + penalty(x) - penalty(x*)  =:  the move's *least rise*.

With linear rates that is |Δα|², which makes x* the only minimum. Another one needs a response that
delivers much more than its slope promised. So each move is rated by its mean *curvature*: the least
rise, plus the cost of the misfit that the other parameters cannot repair, over |Δα|². It is at
least 1 in a convex bowl, and 0 or less at an equally good point. A move of low curvature is *soft*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array, indices
from pyhf_asymz.dispatch import linearise, survey, values
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.batch import clipped
from pyhf_asymz.minimiser.fit import Bounds

FEW_PARAMETERS = 30
_MOST_OF_A_KIND = 48


class Moves(NamedTuple):
    """Destinations. Those on one `line` differ only in how far they go."""

    x: Array  # (move, parameter)
    line: Array  # (move,)
    curvature: Array  # (move,)


def softest(curvature: Array, limit: float, most: int = _MOST_OF_A_KIND) -> Array:
    """The flat indices of the entries below the limit, the lowest first."""
    found = indices(curvature.ravel() < limit)
    return found[curvature.take(found).argsort(kind="stable")[:most]]


class Neighbourhood:
    """The forces at `x`. No pull beyond `reach` can lead to a lower point.

    Moves are measured in `unit`, which is 1σ unless the reach is shorter. `alpha` marks the shared
    parameters that are systematics and can move, and `at` is the fit's linear response.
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
        self.at = linearise(likelihood, data, x, (lower < x) & (x < upper))

    @property
    def is_small(self) -> bool:
        """Whether the model has so few parameters that one cell can steer it."""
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

    def rated(self, x: Array) -> tuple[Array, Array, Array]:
        """These moves within the bounds, their curvature, and the other parameters' answer."""
        at, x = self.at, clipped(x, *self.bounds)
        way = (x - self.x)[:, self.shared]
        squared_length = (way * way).sum(1)
        squared_length[squared_length <= (1e-3 * self.unit) ** 2] = np.nan

        # The forces are those of a point that has drifted, so the penalty is taken there too.
        penalties = self.likelihood.constraints.penalty(np.vstack([x, self.x]), self.data.centres)
        cost = penalties[:-1] - penalties[-1] + 2 * way @ (at.drift[self.shared] * self.alpha)
        change = survey(self.likelihood, x).rates - at.rates
        answer = change @ at.answer
        residual = change + answer @ at.jacobian.T
        misfit = np.maximum((change * residual) @ at.weight, 0) / 2
        curvature = (cost + change @ at.force + misfit) / squared_length
        return x, np.fmin(curvature, np.inf), answer

    def settled(self, x: Array, answer: Array) -> Array:
        """The best of each move alone, with the free factors' answer, and with the whole answer."""
        variants = np.array([x, x, x])
        answer = answer + self.at.drift[self.shared]
        variants[1, :, self.shared] += answer * ~self.alpha
        variants[2, :, self.shared] += answer
        variants = clipped(variants, *self.bounds)
        found = values(self.likelihood, variants.reshape(-1, x.shape[1]), self.data)
        return variants[found.reshape(3, -1).argmin(0), np.arange(len(x))]
