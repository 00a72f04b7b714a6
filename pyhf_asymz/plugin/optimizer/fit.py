"""One fit that pyhf asks for. Parameters are in our order throughout."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array, first_true
from pyhf_asymz.dispatch import minimise, touches_floors
from pyhf_asymz.errors import FitError
from pyhf_asymz.minimiser.fit import FULL
from pyhf_asymz.plugin.optimizer.covariance import Covariance
from pyhf_asymz.plugin.optimizer.objective import Objective
from pyhf_asymz.search.feasible import starved
from pyhf_asymz.search.multistart import lowest_minimum
from pyhf_asymz.translator.model import Model
from pyhf_asymz.workspace.parameters import FREE


class Fit(NamedTuple):
    """The lowest minimum within `lower` and `upper`, which are equal for a fixed parameter."""

    objective: Objective
    lower: Array
    upper: Array
    values: Array
    twice_nll: float
    starts: int  # from which the search has descended

    def covariance(self) -> Covariance:
        on_bound = (self.values <= self.lower) | (self.values >= self.upper)
        hessian = self.objective.curvature(self.values)
        return Covariance.of(hessian, self.lower < self.upper, on_bound)

    def change_without_floors(self) -> float:
        """How far the value moves if one plain fit goes on from here in pyhf's own likelihood."""
        floored, data = self.objective.likelihood, self.objective.data
        x = floored.gather(self.values)[None]
        if floored.unfloored is floored or not touches_floors(floored, x):
            return 0.0
        bounds = floored.gather(self.lower), floored.gather(self.upper)
        plain = minimise(floored.unfloored, data, x, bounds, FULL._replace(warm=True))
        return float(abs(plain.value - floored.value(x, data))[0])


def lowest_fit(objective: Objective, inits: Array, lower: Array, upper: Array, search: str) -> Fit:
    """The model's own bounds are these, except that it may leave a fixed POI free."""
    model, likelihood = objective.model, objective.likelihood
    starts = np.clip([inits] if search == "off" else _starts(model, inits), lower, upper)
    distinct = np.append(True, (starts[1:] != starts[:-1]).any(1))
    starts = likelihood.gather(starts[distinct])
    bounds = likelihood.gather(lower), likelihood.gather(upper)
    minima = lowest_minimum(likelihood, objective.data, starts, search, bounds)
    if not len(minima.value):
        raise _failure(objective, minima.unfinished)

    # A parameter that acts on no bin follows its auxiliary datum.
    is_free_factor = model.parameters.constraint == FREE
    values = np.clip(np.where(is_free_factor, inits, objective.centres), lower, upper)
    likelihood.scatter(minima.x[0], values)
    twice_nll = objective.completed(float(minima.value[0]), values)
    if not np.isfinite(twice_nll):
        raise FitError("The likelihood is 0 at the fixed values. Check them and the data.")
    descents = len(starts) + sum(map(len, minima.restarts))
    return Fit(objective, lower, upper, values, twice_nll, descents)


def _starts(model: Model, inits: Array) -> list[Array]:
    """The inits may be far from the nominal point, and a minimum may lie where signal is absent."""
    parameters = model.parameters
    nominal = np.where(parameters.constraint == FREE, inits, parameters.centre)
    return [inits, nominal] + ([model.at_strength(0, nominal)] if model.poi >= 0 else [])


def _failure(objective: Objective, stopped: Array) -> FitError:
    at = first_true(starved(objective.likelihood, objective.data, stopped[None])[0])
    if at is None:
        return FitError("The fit did not converge. Check the inits, bounds and fixed values.")
    place = objective.model.workspace.channels.bin_place(at)
    return FitError(
        f"The fit found no point with a rate above 0 in {place}, which has "
        f"{objective.data.counts[0, at]:.3g} events. Check the bounds and the fixed values."
    )
