"""q̃μ of one data set as a function of μ.

A fit at a new μ starts from the nearest one that is known, and so follows one minimum. That is
enough on the way to a limit. A μ that is reported also gets the search, and the minima that this
finds are tried at the other μ.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyhf_asymz import acceleration
from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import minimise, touches_floors
from pyhf_asymz.errors import InputError
from pyhf_asymz.likelihood.core import Data
from pyhf_asymz.minimiser.fit import FULL, Fits
from pyhf_asymz.minimiser.state import Goal
from pyhf_asymz.questions.significance.fitting import Task, strength_between
from pyhf_asymz.search.landscape import Minima
from pyhf_asymz.translator.model import Model

# The search will tell a saddle from a minimum, so these fits are spared the exact Hessian.
_ON_THE_WAY = FULL._replace(precision=1e-10, verify=False)
# Of the minima that a search finds, so many are tried at the other μ.
_FOLLOWED = 3


class Minimum(NamedTuple):
    """The lowest that is known at one μ. Its value is ∞ if the data are impossible there."""

    x: Array
    value: float


class Profile:
    """`task` is the free fit to the data, `free` its minima, and `nominal` where fits start."""

    def __init__(self, task: Task, free: Minima, nominal: Array) -> None:
        self.task, self.free, self.nominal = task, free, nominal
        self.minima = {self.mu_hat: Minimum(free.x[0], free.value[0])}
        self.searches: dict[float, Minima] = {}

    @classmethod
    def of_asimov(cls, model: Model, truth: Array, search: str) -> Profile:
        """For the data that this true point expects."""
        whole, counts = model.whole, model.rates(truth)
        if (negative := np.flatnonzero(counts < 0)).size:
            fault = f"expects {counts[negative[0]]:.3g} events, and a count cannot be negative"
            raise model.refusal(negative, fault, negative=True)
        x = whole.gather(truth)
        data = Data(counts[model.kept][None], x[None])
        task = Task("the fit to the Asimov data", model, whole, data, search)
        # That ends at the true point, unless pyhf's likelihood pays for negative rates.
        return cls(task, task.solve(x[None]), x)

    @property
    def mu_hat(self) -> float:
        return float(self.free.x[0, self.task.likelihood.poi])

    @property
    def lowest(self) -> float:
        return float(self.free.value[0])

    def q(self, mu: float) -> float:
        """q̃μ, at a μ that has been followed to."""
        if mu <= self.mu_hat:
            return 0.0
        return max(float(self.minima[mu].value) - self.lowest, 0.0)

    def follow(self, strengths: Iterable[float]) -> None:
        """Fit at those that are new, as one batch."""
        new = [mu for mu in dict.fromkeys(strengths) if mu not in self.minima]
        starts = [self.minima[_nearest(self.minima, mu)].x for mu in new]
        self.improve(new, starts)
        for mu, start in zip(new, starts, strict=True):
            if mu not in self.minima:
                self.minima[mu] = self._rescued(mu, start)

    def improve(self, strengths: list[float], starts: list[Array]) -> None:
        """One fit at each μ from its start, which is kept if it is the lowest there."""
        fits = self._fits(strengths, starts, _ON_THE_WAY)
        for mu, x, value, converged in zip(strengths, *fits, strict=True):
            if converged and (mu not in self.minima or value < self.minima[mu].value):
                self.minima[mu] = Minimum(x, value)

    def search(self, strengths: Iterable[float]) -> bool:
        """Search at each of these known μ, until one changes the profile. Tell if one did."""
        # The highest μ comes first, since it strains the fit most and so has the most minima.
        values = {mu: self.minima[mu].value for mu in sorted(strengths, reverse=True)}
        values = {mu: v for mu, v in values.items() if mu > self.mu_hat and v < math.inf}
        new = [mu for mu in values if mu not in self.searches]
        # Each search opens with two fits, and those of all make one batch.
        starts = [start for mu in new for start in (self.nominal, self.minima[mu].x)]
        opening = self._fits(np.repeat(new, 2).tolist(), starts, FULL)
        advance = acceleration.pacer(len(new))
        for at, mu in enumerate(new):
            fits = opening.at(slice(2 * at, 2 * at + 2))
            self.searches[mu] = found = self._solve(mu, self.minima[mu].x, self.task.search, fits)
            advance(1)
            if _is_lower(found.value[0], values[mu]):
                self.minima[mu] = Minimum(found.x[0], found.value[0])
            # A minimum that is the second lowest here may be the lowest at another μ.
            others = found.x[1:_FOLLOWED]
            self.improve([*values] * len(others), list(others.repeat(len(values), 0)))
            for other, value in values.items():
                if _is_lower(self.minima[other].value, value):
                    self._try_everywhere(self.minima[other].x)
                    return True
        return False

    def _try_everywhere(self, start: Array) -> None:
        self.improve(list(self.minima), [start] * len(self.minima))
        lowest = min(self.minima.values(), key=lambda minimum: minimum.value)
        if _is_lower(lowest.value, self.lowest):
            self.free = self.task.solve(lowest.x[None])

    def _fits(self, strengths: list[float], starts: list[Array], goal: Goal) -> Fits:
        likelihood, constraints = self.task.likelihood, self.task.likelihood.constraints
        lower = np.tile(constraints.lower, (len(strengths), 1))
        upper = np.tile(constraints.upper, (len(strengths), 1))
        lower[:, likelihood.poi] = upper[:, likelihood.poi] = strengths
        points = np.clip(np.reshape(starts, lower.shape), lower, upper)
        return minimise(likelihood, self.task.data, points, (lower, upper), goal)

    def _solve(self, mu: float, hint: Array, search: str, fits: Fits | None = None) -> Minima:
        bounds = strength_between(self.task.model, mu, mu)
        task = self.task._replace(name=self.name(mu), search=search, bounds=bounds)
        return task.solve(np.clip([self.nominal, hint], *bounds), fits)

    def _rescued(self, mu: float, start: Array) -> Minimum:
        try:
            found = self._solve(mu, start, "off")
        except InputError:
            # A negative signal has emptied a bin that has events.
            return Minimum(start, math.inf)
        return Minimum(found.x[0], found.value[0])

    def touches_floors(self, mu: float) -> bool:
        """Whether a floor holds the fit at this μ or the free one, which made any Asimov data."""
        points = np.array([self.free.x[0], self.minima[mu].x])
        return touches_floors(self.task.likelihood, points)

    def name(self, mu: float) -> str:
        """Of a fit, for messages."""
        return f"{self.task.name} at μ = {mu:.4g}"


def _is_lower(value: float, other: float) -> bool:
    """By more than two fits to one minimum can differ."""
    return value < other - 1e-7 * (1 + abs(other))


def _nearest(strengths: Iterable[float], mu: float) -> float:
    return min(strengths, key=lambda other: abs(other - mu))
