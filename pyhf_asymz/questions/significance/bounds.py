"""Whether a significance rests on a parameter's bound.

Bounds on which a fit ends are lifted, and the fit goes on from where it was. They move tenfold, and
not away: at thousands, the factor of a tiny sample makes up a background that nobody means.
A factor's bound at 0 or below stays: beyond it lie only negative yields.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from pyhf_asymz.arrays import Array, indices
from pyhf_asymz.errors import AsymzError, Notice, listing
from pyhf_asymz.questions.significance.likelihoods import MATTERS, Expectation, continued
from pyhf_asymz.questions.significance.observations import Discovery, fit_again
from pyhf_asymz.spelling import option
from pyhf_asymz.translator.model import Model
from pyhf_asymz.workspace.modifiers import KINDS
from pyhf_asymz.workspace.parameters import DEFAULTS

# pyhf's lowest γ, which stands for 0.
_ZERO = 1e-10


class Lifting:
    """The bounds on which these fits end, and models in which those are wider."""

    def __init__(self, model: Model, points: Iterable[Array], with_poi: bool = False) -> None:
        self._parameters = parameters = model.parameters
        values, lower, upper = np.array(list(points)), parameters.lower, parameters.upper
        self._is_alpha = parameters.of_kind("normsys", "histosys")
        moves = ~parameters.fixed & (lower < upper)
        self.low = moves & (values <= lower + 1e-12).any(0) & (self._is_alpha | (lower > _ZERO))
        self.high = moves & (values >= upper - 1e-12).any(0)
        # A deficit leaves the POI at its lower bound, which is no fault.
        self.low[model.poi] = False
        self.high[model.poi] &= with_poi

    def __bool__(self) -> bool:
        return bool(np.count_nonzero(self.low | self.high))

    def __call__(self, model: Model) -> Model:
        parameters = model.parameters
        lower, upper = parameters.lower, parameters.upper
        below = np.where(self._is_alpha, lower - 9 * np.maximum(np.abs(lower), 1), _ZERO)
        above = upper + 9 * np.maximum(np.abs(upper), 1)
        lower, upper = np.where(self.low, below, lower), np.where(self.high, above, upper)
        return model.changed(parameters=replace(parameters, lower=lower, upper=upper))

    def notice(self, effect: str) -> Notice:
        parameters, stuck = self._parameters, indices(self.low | self.high)
        ends = np.where(self.high, parameters.upper, parameters.lower)
        defaults = np.array([DEFAULTS[kind][2:] for kind in KINDS])[parameters.kind]
        are_defaults = (np.stack([parameters.lower, parameters.upper], 1) == defaults)[stuck].all()
        remedy = f", or lift pyhf's defaults with {option('bounds', 'open')}" * bool(are_defaults)
        message = (
            "The result depends on parameter bounds. A fit ends at "
            f"{listing(f'{parameters.names[i]} = {ends[i]:g}' for i in stuck)}. {effect} "
            f"Unless they are meant, widen their 'bounds' in the measurement{remedy}."
        )
        return Notice("bound-active", message)


def bound_notices(expected: Expectation, observed: Discovery | None = None) -> list[Notice]:
    """One warning for all the fits, if lifting their bounds moves a significance."""
    fit, true_point = expected
    points = [fit.values, *([true_point.values] if true_point else [])]
    lift = Lifting(fit.model, points)
    changes = _change("Z0", fit.z0, lambda: continued(expected, lift).z0) if lift else []
    deciding = points if changes else []
    if observed and (own := Lifting(fit.model, (each.values for each in observed), True)):
        found = _change("the observed Z0", observed.z0, partial(_observed_z0, observed, own))
        if found:
            deciding += [each.values for each in observed]
            changes += found
    if not changes:
        return []
    effect = f"With wider bounds, {' and '.join(changes)}."
    return [Lifting(fit.model, deciding, with_poi=bool(observed)).notice(effect)]


def _observed_z0(observed: Discovery, lift: Lifting) -> float:
    model = lift(observed.model)
    return Discovery(*(fit_again(fit, model) for fit in observed)).z0


def _change(name: str, z0: float, lifted: Callable[[], float]) -> list[str]:
    try:
        other = lifted()
    except AsymzError:
        return [f"the fit for {name} finds no minimum"]
    return [f"{name} goes from {z0:.3f} to {other:.3f}"] * (abs(other - z0) > MATTERS)
