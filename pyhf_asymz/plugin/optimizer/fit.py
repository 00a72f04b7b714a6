"""One fit that pyhf asks for. Parameters are in our order throughout."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlogy

from pyhf_asymz.arrays import Array, first_true, marked
from pyhf_asymz.errors import FitError
from pyhf_asymz.likelihood.constraints import Constraints
from pyhf_asymz.likelihood.core import Data, evaluate
from pyhf_asymz.likelihood.derivatives import differentiate
from pyhf_asymz.likelihood.hessian import hessian
from pyhf_asymz.search.feasible import starved
from pyhf_asymz.search.multistart import lowest_minimum
from pyhf_asymz.translator.model import Model
from pyhf_asymz.workspace.parameters import FREE, GAUSSIAN, POISSON

# From here on Stirling's series is exact to 1e-13, and better than the difference that it replaces.
_STIRLING_FROM = 100.0


class Fit:
    """The lowest minimum within `lower` and `upper`, or a `FitError`.

    The model's own bounds are these, except that it may leave a fixed POI free. `values` has all
    parameters, and `twice_nll` is pyhf's -2 ln L.
    """

    def __init__(
        self,
        model: Model,
        counts: Array,
        centres: Array,
        start: Array,
        bounds: tuple[Array, Array],
        search: str,
    ) -> None:
        parameters, likelihood = model.parameters, model.whole
        self.model, self.centres, (self.lower, self.upper) = model, centres, bounds
        self.data = Data(counts[None], likelihood.gather(centres)[None])
        starts = np.clip([start] if search == "off" else _starts(model, start), *bounds)
        distinct = np.append(True, (starts[1:] != starts[:-1]).any(1))
        self.x, deviance = self._solve(starts[distinct], search)

        # The likelihood leaves out the parameters that are fixed or act on no bin.
        index = likelihood.layout.index
        self.aside = np.flatnonzero(~marked(index[index >= 0], len(start)))
        self.values = np.clip(np.where(parameters.constraint == FREE, start, centres), *bounds)
        likelihood.scatter(self.x, self.values)
        if self.aside.size:
            deviance += self._constraints_aside.penalty(*self._point_aside())[0]
        self.twice_nll = deviance + _saturated(model, counts, centres)
        if not np.isfinite(self.twice_nll):
            raise FitError("The likelihood is 0 at the fixed values. Check them and the data.")

    def _solve(self, starts: Array, search: str) -> tuple[Array, float]:
        likelihood = self.model.whole
        bounds = likelihood.gather(self.lower), likelihood.gather(self.upper)
        minima = lowest_minimum(likelihood, self.data, likelihood.gather(starts), search, bounds)
        if not len(minima.value):
            raise FitError(self._failure(minima.unfinished))
        return minima.x[0], float(minima.value[0])

    def _failure(self, stopped: Array) -> str:
        likelihood, channels = self.model.whole, self.model.workspace.channels
        if (at := first_true(starved(likelihood, self.data, stopped[None])[0])) is None:
            return "The fit did not converge. Check the inits, the bounds and the fixed values."
        return (
            f"The fit found no point with a rate above 0 in {channels.bin_place(at)}, which has "
            f"{self.data.counts[0, at]:.3g} events. Check the bounds and the fixed values."
        )

    @cached_property
    def _constraints_aside(self) -> Constraints:
        return Constraints(self.model.parameters, [], self.aside, 0)

    def _point_aside(self) -> tuple[Array, Array]:
        return self.values[None, self.aside], self.centres[None, self.aside]

    def curvature(self) -> Array:
        """The exact Hessian of -2 ln L. Only the entries of free parameters have a meaning."""
        likelihood = self.model.whole
        point = evaluate(likelihood, self.x[None])
        dense = hessian(likelihood, point, differentiate(likelihood, self.data, point)).dense()
        index = likelihood.layout.index
        real, matrix = index >= 0, np.zeros((len(self.values),) * 2)
        matrix[np.ix_(index[real], index[real])] = dense[np.ix_(real, real)]
        _, own = self._constraints_aside.derivatives(*self._point_aside())
        matrix[self.aside, self.aside] = own[0]
        return matrix

    def change_by_floors(self) -> float:
        """How far pyhf's own -2 ln L is from the floored one here."""
        floored, x = self.model.whole, self.x[None]
        if floored.unfloored is floored:
            return 0.0
        return float(abs(floored.unfloored.value(x, self.data) - floored.value(x, self.data))[0])


def _starts(model: Model, inits: Array) -> list[Array]:
    """The inits may be far from the nominal point, and a minimum may lie where signal is absent."""
    parameters = model.parameters
    nominal = np.where(parameters.constraint == FREE, inits, parameters.centre)
    return [inits, nominal] + ([model.at_strength(0, nominal)] if model.poi >= 0 else [])


def _saturated(model: Model, counts: Array, centres: Array) -> float:
    """-2 ln L where every datum is just what is expected: pyhf's value less our deviance."""
    kind, weight = model.parameters.constraint, model.parameters.weight
    n = np.append(counts, (centres * weight)[kind == POISSON])
    large = np.maximum(n, _STIRLING_FROM)
    stirling = np.log(2 * np.pi * large) + 1 / (6 * large) - 1 / (180 * large**3)
    poisson = np.where(n < _STIRLING_FROM, 2 * (gammaln(n + 1) + n - xlogy(n, n)), stirling)
    return float(poisson.sum() + np.log(2 * np.pi / weight[kind == GAUSSIAN]).sum())
