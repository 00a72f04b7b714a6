"""pyhf's -2 ln L of one data set, from our likelihood. Parameters are in our order."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlogy

from pyhf_asymz.arrays import Array, marked
from pyhf_asymz.likelihood.constraints import Constraints
from pyhf_asymz.likelihood.core import Data, evaluate
from pyhf_asymz.likelihood.derivatives import differentiate
from pyhf_asymz.likelihood.hessian import hessian
from pyhf_asymz.translator.model import Model
from pyhf_asymz.workspace.parameters import GAUSSIAN, POISSON

# From here on Stirling's series is exact to 1e-13, and better than the difference that it replaces.
_STIRLING_FROM = 100.0


class Objective:
    """-2 ln L = our deviance + the constraints that it leaves out + the saturated value.

    The likelihood leaves out the parameters that are fixed or act on no bin. They stand `aside`.
    """

    def __init__(self, model: Model, counts: Array, centres: Array) -> None:
        self.model, self.likelihood, self.centres = model, model.whole, centres
        self.data = Data(counts[None], self.likelihood.gather(centres)[None])
        index = self.likelihood.layout.index
        self._aside = np.flatnonzero(~marked(index[index >= 0], len(centres)))
        self._saturated = _saturated(model, counts, centres)

    def __call__(self, values: Array) -> float:
        x = self.likelihood.gather(values)[None]
        return self.completed(float(self.likelihood.value(x, self.data)[0]), values)

    def completed(self, deviance: float, values: Array) -> float:
        """The value, where the likelihood's own is known."""
        if self._aside.size:
            deviance += self._constraints_aside.penalty(*self._point_aside(values))[0]
        return deviance + self._saturated

    def curvature(self, values: Array) -> Array:
        """The exact Hessian. Only the entries of free parameters have a meaning."""
        likelihood = self.likelihood
        point = evaluate(likelihood, likelihood.gather(values)[None])
        dense = hessian(likelihood, point, differentiate(likelihood, self.data, point)).dense()
        index = likelihood.layout.index
        real = index >= 0
        matrix = np.zeros((len(values), len(values)))
        matrix[np.ix_(index[real], index[real])] = dense[np.ix_(real, real)]
        _, own = self._constraints_aside.derivatives(*self._point_aside(values))
        matrix[self._aside, self._aside] = own[0]
        return matrix

    @cached_property
    def _constraints_aside(self) -> Constraints:
        return Constraints(self.model.parameters, [], self._aside, 0)

    def _point_aside(self, values: Array) -> tuple[Array, Array]:
        return values[None, self._aside], self.centres[None, self._aside]


def _saturated(model: Model, counts: Array, centres: Array) -> float:
    """-2 ln L where every datum is just what is expected: pyhf's value less our deviance."""
    kind, weight = model.parameters.constraint, model.parameters.weight
    n = np.append(counts, (centres * weight)[kind == POISSON])
    large = np.maximum(n, _STIRLING_FROM)
    stirling = np.log(2 * np.pi * large) + 1 / (6 * large) - 1 / (180 * large**3)
    poisson = np.where(n < _STIRLING_FROM, 2 * (gammaln(n + 1) + n - xlogy(n, n)), stirling)
    return float(poisson.sum() + np.log(2 * np.pi / weight[kind == GAUSSIAN]).sum())
