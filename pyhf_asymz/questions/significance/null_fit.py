"""The one fit behind Z0: μ = 0 on the Asimov data of a true point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data
from pyhf_asymz.likelihood.deviance import deviance
from pyhf_asymz.questions.significance.fitting import converged_minima
from pyhf_asymz.search.multistart import Minima
from pyhf_asymz.translator.closed_forms import solve_by_formula
from pyhf_asymz.translator.model import Model
from pyhf_asymz.translator.parts import Part


@dataclass(frozen=True)
class PartFit:
    """A part's share of q0. `minima` is None where a formula gave it."""

    part: Part
    q0: float
    x: Array
    minima: Minima | None = None


@dataclass(frozen=True)
class NullFit:
    """The fit, with the Asimov data that it was made to."""

    model: Model
    truth: Array
    signal: Array
    background: Array
    q0: float
    values: Array
    parts: list[PartFit]

    @property
    def z0(self) -> float:
        return float(np.sqrt(max(self.q0, 0)))

    @property
    def searches(self) -> list[tuple[PartFit, Minima]]:
        return [(fit, fit.minima) for fit in self.parts if fit.minima is not None]

    def data(self, part: Part) -> Data:
        return _asimov(part, self.signal + self.background, self.truth)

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
    signal, background = model.signal_and_background(truth)
    counts, starts = signal + background, [*[truth] * from_truth, *hints]
    if ((background <= 0) & (counts != 0)).any() or not counts.min() >= 0:
        # A post-fit background of 0 does no harm if the parameters can bring it back.
        model.require_background(counts, model.rates(model.at_strength(0)))
        starts = [model.parameters.nominal, *hints]

    values, fits = model.at_strength(0, truth), []
    for part in model.parts:
        if not signal[part.bins].any():
            continue
        if not part.members.size:
            bins = part.bins
            q0 = deviance(counts[bins], background[bins], -signal[bins]).sum()
            fits.append(PartFit(part, float(q0), np.empty(0)))
            continue
        likelihood, data = part.likelihood, _asimov(part, counts, truth)
        with np.errstate(all="ignore"):
            solved = solve_by_formula(part, data.centres[0], signal[part.bins])
        if solved is None:
            points = likelihood.gather(np.array(starts))
            minima = converged_minima(model, likelihood, data, points, search, "the μ = 0 fit")
            fits.append(PartFit(part, float(minima.value[0]), minima.x[0], minima))
        else:
            fits.append(PartFit(part, *solved))
        likelihood.scatter(fits[-1].x, values)

    # A POI with a constraint of its own pays for being moved to 0.
    weight = model.parameters.weight
    q0 = sum(fit.q0 for fit in fits) + weight[model.poi] * truth[model.poi] ** 2
    # A pull below 1e-4 σ on a needle-sharp constraint is reported as none. It is worth nothing,
    # but sets off rounding errors of 1e-3 in a likelihood summed with its constants, like pyhf's.
    shift = np.abs(values - truth)
    idle = (weight > 1e8) & (weight * shift**2 < 1e-8 * min(q0, 1))
    return NullFit(model, truth, signal, background, q0, np.where(idle, truth, values), fits)


def _asimov(part: Part, counts: Array, truth: Array) -> Data:
    return Data(counts[part.bins][None], part.likelihood.gather(truth)[None])
