"""Fits to the observations: the post-fit true point, and the observed significance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import Notice
from pyhf_asymz.fit.newton import Bounds, minimise
from pyhf_asymz.fit.search import Minima
from pyhf_asymz.inference.diagnostics import bound_notices, negative_yield_notices
from pyhf_asymz.inference.fitting import converged_minima
from pyhf_asymz.inference.normal import significance_fields
from pyhf_asymz.results.significance import Observed
from pyhf_asymz.settings import Settings
from pyhf_asymz.translator.compiled import Compiled


class ObservedFits(NamedTuple):
    """The observed significance, with the parameter values of its μ = 0 and free fits."""

    significance: Observed
    null: Array
    free: Array


def strength_between(compiled: Compiled, lowest: float | None, highest: float | None) -> Bounds:
    """The whole likelihood's bounds, with other ones for the POI where given."""
    constraints = compiled.whole.constraints
    bounds = constraints.lower.copy(), constraints.upper.copy()
    for side, limit in zip(bounds, (lowest, highest), strict=True):
        if limit is not None:
            side[compiled.poi_position] = limit
    return bounds


def true_point(compiled: Compiled, settings: Settings, notices: list[Notice]) -> Array:
    """The parameter values whose expected data are the Asimov data."""
    truth = compiled.at_strength(settings.mu)
    if settings.asimov == "prefit":
        return truth
    what = f"the fit to the observations at μ = {settings.mu:g}"
    return _fit(compiled, [truth], settings.mu, settings.search, what, notices)[1]


def observed_fits(compiled: Compiled, settings: Settings, notices: list[Notice]) -> ObservedFits:
    what, search = "the μ = 0 fit to the observations", settings.search
    null, at_null = _fit(compiled, [compiled.at_strength(0)], 0, search, what, notices)
    starts = [compiled.at_strength(settings.mu), at_null]
    what = "the free fit to the observations"
    free, at_free = _fit(compiled, starts, None, search, what, notices)
    if search != "off" and not null.proven:
        # The free fit may have found a valley that is lower at μ = 0 too.
        null, at_null = _fit(compiled, [at_null, at_free], 0, "off", what, [])
    mu_hat = float(at_free[compiled.poi])
    q0 = null.value[0] - free.value[0] if mu_hat > 0 else 0.0
    return ObservedFits(Observed(**significance_fields(q0), mu_hat=mu_hat), at_null, at_free)


def _fit(
    compiled: Compiled,
    starts: list[Array],
    mu: float | None,
    search: str,
    what: str,
    notices: list[Notice],
) -> tuple[Minima, Array]:
    """Fit the observations with the POI at `mu`, or free if that is None."""
    likelihood, data = compiled.whole, compiled.observed_data()
    bounds = strength_between(compiled, mu, mu)
    points = likelihood.gather(np.array(starts))
    minima = converged_minima(compiled, likelihood, data, points, search, what, bounds)
    # A post-fit Z0 is of first order in these parameters, where q0 is of second, so refine them.
    refined = minimise(likelihood, data, minima.x[:1], bounds)
    values = compiled.parameters.nominal
    likelihood.scatter(refined.x[0] if refined.converged[0] else minima.x[0], values)
    # A deficit leaves the POI at 0, which is no fault.
    at_limit = mu is None and values[compiled.poi] >= compiled.parameters.upper[compiled.poi]
    notices += bound_notices(compiled, values, what, with_poi=at_limit)
    notices += negative_yield_notices(compiled, values, what)
    return minima, values
