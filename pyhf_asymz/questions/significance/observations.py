"""Fits to the observations: the post-fit true point, and the observed significance."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import minimise
from pyhf_asymz.errors import InputError
from pyhf_asymz.minimiser.fit import FULL
from pyhf_asymz.questions.significance.fitting import Task, strength_between
from pyhf_asymz.search.landscape import Minima
from pyhf_asymz.spelling import option
from pyhf_asymz.translator.model import Model

_HINTS = 3


class ObservedFit(NamedTuple):
    """A fit to the observations, with all the model's parameter values."""

    task: Task
    minima: Minima
    values: Array

    @property
    def name(self) -> str:
        return self.task.name

    @property
    def model(self) -> Model:
        return self.task.model

    @property
    def held_at(self) -> float | None:
        """The POI's value, unless it was free."""
        assert self.task.bounds is not None
        lowest, highest = (side[self.task.likelihood.poi] for side in self.task.bounds)
        return lowest if lowest == highest else None


class Discovery(NamedTuple):
    """The two fits of the observed q0."""

    null: ObservedFit
    free: ObservedFit

    @property
    def model(self) -> Model:
        return self.null.model

    @property
    def mu_hat(self) -> float:
        return float(self.free.values[self.model.poi])

    @property
    def z_signed(self) -> float:
        gain = max(self.null.minima.value[0] - self.free.minima.value[0], 0)
        return math.copysign(math.sqrt(gain), self.mu_hat) if gain and self.mu_hat else 0.0

    @property
    def z0(self) -> float:
        return max(self.z_signed, 0.0)


def fit_true_point(model: Model, mu: float, search: str) -> ObservedFit:
    """The fit at μ to the channels that are not blinded."""
    if model.workspace.blinded.any():
        if not (model.kept & ~model.workspace.blinded).any():
            raise InputError(
                f"{option('blind')} leaves no observation to fit. Blind the signal regions "
                f"only, or use {option('asimov', 'prefit')}."
            )
        model = model.on_bins(~model.workspace.blinded)
    name = f"the fit to the observations at μ = {mu:g}"
    return _fit(_task(name, model, mu, search), [model.at_strength(mu)])


def fit_discovery(model: Model, mu: float, search: str) -> Discovery:
    """Both fits get the search, and each passes its minima on to the other."""
    at_zero = _task("the μ = 0 fit to the observations", model, 0.0, search)
    anywhere = _task("the free fit to the observations", model, None, search)
    null = _fit(at_zero, [model.at_strength(0)])
    # With μ at 0 the signal's own systematics have no effect, so start away from there too.
    strength = min(mu or 1.0, model.parameters.upper[model.poi])
    starts = [model.at_strength(strength), null.values, model.at_strength(strength, null.values)]
    free = _fit(anywhere, starts)
    if search != "off" and not null.minima.proven:
        again = minimise(model.whole, at_zero.data, free.minima.x[:_HINTS], at_zero.bounds)
        if (again.value[again.converged] < null.minima.value[0] - 1e-7).any():
            null = _refined(at_zero, at_zero.solve(again.x, again.at(again.converged)))
    if null.minima.value[0] < free.minima.value[0]:
        free = _refined(anywhere, anywhere.solve(null.minima.x[:1]))
    return Discovery(null, free)


def fit_again(fit: ObservedFit, model: Model) -> ObservedFit:
    """One plain fit from where this one ended, on a model with other floors or bounds."""
    return _fit(_task(fit.name, model, fit.held_at, "off"), [fit.values])


def _task(name: str, model: Model, mu: float | None, search: str) -> Task:
    return Task(
        name, model, model.whole, model.observed_data(), search, strength_between(model, mu, mu)
    )


def _fit(task: Task, starts: list[Array]) -> ObservedFit:
    return _refined(task, task.solve(task.likelihood.gather(np.array(starts))))


def _refined(task: Task, minima: Minima) -> ObservedFit:
    """A post-fit Z0 is of first order in the parameters, where q0 is of second, so refine them."""
    again = minimise(
        task.likelihood, task.data, minima.x[:1], task.bounds, FULL._replace(warm=True)
    )
    # A parameter that acts on no fitted bin follows its auxiliary datum.
    parameters = task.model.parameters
    centres = np.clip(task.model.workspace.observed_centres, parameters.lower, parameters.upper)
    values = np.where(parameters.fixed | (parameters.weight == 0), parameters.nominal, centres)
    task.likelihood.scatter(again.x[0] if again.converged[0] else minima.x[0], values)
    return ObservedFit(task, minima, values)
