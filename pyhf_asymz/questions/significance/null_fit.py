"""The one fit behind Z0: μ = 0 on the Asimov data of a true point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import touches_floors
from pyhf_asymz.likelihood.core import Data
from pyhf_asymz.likelihood.deviance import deviance
from pyhf_asymz.minimiser.fit import Fits
from pyhf_asymz.questions.significance.fitting import Task
from pyhf_asymz.search.floor_moves import stays_convex
from pyhf_asymz.search.landscape import Minima
from pyhf_asymz.translator.closed_forms import solve_by_formula
from pyhf_asymz.translator.model import Model
from pyhf_asymz.translator.parts import Part

_NAME = "the μ = 0 fit"


class PartFit(NamedTuple):
    """A part's share of q0. `minima` is None where a formula gave it and needs no search."""

    part: Part
    q0: float
    x: Array
    minima: Minima | None = None
    by_formula: bool = True


class Asimov(NamedTuple):
    """The data that a true point expects."""

    truth: Array
    signal: Array
    background: Array
    any_negative: bool  # among the yields, before any floor

    @classmethod
    def of(cls, model: Model, truth: Array) -> Asimov:
        asimov = cls(truth, *model.expectations(truth))
        if (counts := asimov.signal + asimov.background).min() < 0:
            bins = np.flatnonzero(counts < 0)
            fault = f"expects {counts[bins[0]]:.3g} events, and a count cannot be negative"
            raise model.refusal(bins, fault, negative=True)
        return asimov

    def data(self, part: Part) -> Data:
        counts = self.signal[part.bins] + self.background[part.bins]
        return Data(counts[None], part.likelihood.gather(self.truth)[None])


@dataclass(frozen=True)
class NullFit:
    """The fit, with the Asimov data that it was made to.

    The free fit is the true point, unless pyhf's likelihood pays for negative rates. Then
    `free` has its minima.
    """

    model: Model
    asimov: Asimov
    parts: list[PartFit]
    free: Minima | None = None

    @property
    def truth(self) -> Array:
        return self.asimov.truth

    @property
    def signal(self) -> Array:
        return self.asimov.signal

    @property
    def background(self) -> Array:
        return self.asimov.background

    @property
    def poi_penalty(self) -> float:
        """What a POI with a constraint of its own pays for being moved to 0."""
        poi = self.model.poi
        return float(self.model.parameters.weight[poi] * self.truth[poi] ** 2)

    @cached_property
    def q0(self) -> float:
        q0 = self.poi_penalty + sum(fit.q0 for fit in self.parts)
        if self.free is not None:
            q0 = (q0 - self.free.value[0]) * (self.free.x[0, self.model.whole.poi] > 0)
        return float(q0)

    @property
    def z0(self) -> float:
        return math.sqrt(max(self.q0, 0))

    @cached_property
    def values(self) -> Array:
        """All the model's parameters."""
        values, weight = self.model.at_strength(0, self.truth), self.model.parameters.weight
        for fit in self.parts:
            if fit.x.size:
                fit.part.likelihood.scatter(fit.x, values)
        # A pull below 1e-4 σ on a needle-sharp constraint is reported as none. It is worth nothing,
        # but sets off rounding errors of 1e-3 in a likelihood with its constants, like pyhf's.
        idle = (weight > 1e8) & (weight * (values - self.truth) ** 2 < 1e-8 * min(self.q0, 1))
        return np.where(idle, self.truth, values)

    @cached_property
    def known_background_q0(self) -> Array:
        """Each bin's q0 if its background were known: a measure of where the sensitivity lies."""
        usable = self.background > 0
        signal, background = np.where(usable, self.signal, 0), np.where(usable, self.background, 1)
        return deviance(background + signal, background, -signal)

    @property
    def searches(self) -> list[tuple[PartFit, Minima]]:
        return [(fit, fit.minima) for fit in self.parts if fit.minima is not None]

    @property
    def proven(self) -> bool:
        """Whether no other minimum can be lower."""
        free = self.free is None or self.free.proven
        return free and all(minima.proven for _, minima in self.searches)

    @property
    def spread(self) -> float:
        """How far above Z0 the highest of the minima that were found lies."""
        rise = sum(minima.value[-1] - minima.value[0] for _, minima in self.searches)
        return float(np.sqrt(max(self.q0, 0) + rise)) - self.z0

    def data(self, part: Part) -> Data:
        return self.asimov.data(part)

    def minima(self, most: int) -> Array:
        """The parameter values of the lowest few minima, this fit's first."""
        count = min(most, max((len(minima.x) for _, minima in self.searches), default=1))
        points = np.tile(self.values, (count, 1))
        for fit, minima in self.searches:
            for x, point in zip(minima.x[1:], points[1:], strict=False):
                fit.part.likelihood.scatter(x, point)
        return points


def fit_null(
    model: Model,
    truth: Array,
    search: str,
    hints: Sequence[Array] | Array = (),
    from_truth: bool = True,
) -> NullFit:
    """Fit each part that has signal. `hints` are parameter values worth starting from too."""
    asimov, starts = Asimov.of(model, truth), np.array([*[truth] * from_truth, *hints])
    if is_rewarded(model, asimov):
        fits = [_fit_part(model, part, asimov, starts, search) for part in model.parts]
        return _with_free_fit(NullFit(model, asimov, fits), search)
    parts = (part for part in model.parts if asimov.signal[part.bins].any())
    return NullFit(model, asimov, [_fit_part(model, p, asimov, starts, search) for p in parts])


def _fit_part(model: Model, part: Part, asimov: Asimov, starts: Array, search: str) -> PartFit:
    signal, background = asimov.signal[part.bins], asimov.background[part.bins]
    if not part.members.size:
        if (needy := (signal > 0) & (background <= 0)).any():
            raise model.refusal(
                part.bins[needy], "has signal over no background, so Z0 is infinite"
            )
        return PartFit(
            part, float(deviance(signal + background, background, -signal).sum()), signal[:0]
        )
    likelihood, data = model.likelihood_of(part), asimov.data(part)
    task, found = Task(_NAME, model, likelihood, data, search), None
    with np.errstate(all="ignore"):
        solved = solve_by_formula(part, data.centres[0], signal)
        if solved and not touches_floors(likelihood, np.array([solved[1], data.centres[0]])):
            q0, x = solved
            if stays_convex(likelihood, data, x, q0):
                return PartFit(part, q0, x)
            # A minimum, but the floors may hide a lower one.
            found = Fits(x[None], np.array([q0]), np.array([True]))
    minima = task.solve(likelihood.gather(starts), found)
    by_formula = found is not None and minima.value[0] == found.value[0]
    return PartFit(part, float(minima.value[0]), minima.x[0], minima, by_formula)


def is_rewarded(model: Model, asimov: Asimov) -> bool:
    """Whether a fit can go below the true point, through a negative rate in an empty bin."""
    counts = (asimov.signal + asimov.background)[model.kept]
    if model.is_floored or counts.all():
        return False
    return model.whole.rewards_negative_rates(Data(counts[None], counts[None]))


def _with_free_fit(fit: NullFit, search: str) -> NullFit:
    model, whole = fit.model, fit.model.whole
    counts = (fit.signal + fit.background)[model.kept]
    data = Data(counts[None], whole.gather(fit.truth)[None])
    lower, upper = whole.constraints.lower, whole.constraints.upper.copy()
    upper[whole.poi] = max(upper[whole.poi], fit.truth[model.poi])
    task = Task("the free fit", model, whole, data, search, (lower, upper))
    return replace(fit, free=task.solve(whole.gather(np.array([fit.truth, fit.values]))))
