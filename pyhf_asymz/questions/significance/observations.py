"""Fits to the observations: the post-fit true point, and the observed significance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import Notice
from pyhf_asymz.minimiser.newton import Bounds, minimise
from pyhf_asymz.questions.significance.diagnostics import bound_notices, negative_yield_notices
from pyhf_asymz.questions.significance.fitting import converged_minima
from pyhf_asymz.questions.significance.normal import significance_fields
from pyhf_asymz.questions.significance.result import Observed
from pyhf_asymz.search.multistart import Minima
from pyhf_asymz.settings import Settings
from pyhf_asymz.translator.model import Model


class ObservedFits(NamedTuple):
    """The observed significance, with the parameter values of its μ = 0 and free fits."""

    significance: Observed
    null: Array
    free: Array


def strength_between(model: Model, lowest: float | None, highest: float | None) -> Bounds:
    """The whole likelihood's bounds, with other ones for the POI where given."""
    constraints = model.whole.constraints
    bounds = constraints.lower.copy(), constraints.upper.copy()
    for side, limit in zip(bounds, (lowest, highest), strict=True):
        if limit is not None:
            side[model.poi_position] = limit
    return bounds


def true_point(model: Model, settings: Settings, notices: list[Notice]) -> Array:
    """The parameter values whose expected data are the Asimov data."""
    truth = model.at_strength(settings.strength)
    if settings.asimov == "prefit":
        return truth
    what = f"the fit to the observations at μ = {settings.strength:g}"
    return _fit(model, [truth], settings.strength, settings.search, what, notices)[1]


def observed_fits(model: Model, settings: Settings, notices: list[Notice]) -> ObservedFits:
    what, search = "the μ = 0 fit to the observations", settings.search
    null, at_null = _fit(model, [model.at_strength(0)], 0, search, what, notices)
    starts = [model.at_strength(settings.strength), at_null]
    what = "the free fit to the observations"
    free, at_free = _fit(model, starts, None, search, what, notices)
    if search != "off" and not null.proven:
        # The free fit may have found a valley that is lower at μ = 0 too.
        null, at_null = _fit(model, [at_null, at_free], 0, "off", what, [])
    mu_hat = float(at_free[model.poi])
    q0 = null.value[0] - free.value[0] if mu_hat > 0 else 0.0
    return ObservedFits(Observed(**significance_fields(q0), mu_hat=mu_hat), at_null, at_free)


def _fit(
    model: Model,
    starts: list[Array],
    mu: float | None,
    search: str,
    what: str,
    notices: list[Notice],
) -> tuple[Minima, Array]:
    """Fit the observations with the POI at `mu`, or free if that is None."""
    likelihood, data = model.whole, model.observed_data()
    bounds = strength_between(model, mu, mu)
    points = likelihood.gather(np.array(starts))
    minima = converged_minima(model, likelihood, data, points, search, what, bounds)
    # A post-fit Z0 is of first order in these parameters, where q0 is of second, so refine them.
    refined = minimise(likelihood, data, minima.x[:1], bounds)
    values = model.parameters.nominal
    likelihood.scatter(refined.x[0] if refined.converged[0] else minima.x[0], values)
    # A deficit leaves the POI at 0, which is no fault.
    at_limit = mu is None and values[model.poi] >= model.parameters.upper[model.poi]
    notices += bound_notices(model, values, what, with_poi=at_limit)
    notices += negative_yield_notices(model, values, what)
    return minima, values
