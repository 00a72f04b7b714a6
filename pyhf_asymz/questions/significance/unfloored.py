"""What the floors do to a significance.

The floored likelihood is pyhf's wherever no yield is at a floor. A reported fit that does rest on
one is continued without the floors, by one plain fit, to show what pyhf's would make of it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import touches_floors
from pyhf_asymz.errors import AsymzError
from pyhf_asymz.questions.significance.likelihoods import MATTERS, Expectation, continued
from pyhf_asymz.questions.significance.null_fit import NullFit, is_rewarded
from pyhf_asymz.questions.significance.observations import Discovery, ObservedFit, fit_again
from pyhf_asymz.settings import Settings
from pyhf_asymz.translator.model import Model

_ROUNDING = 1e-7

Points = list[tuple[Model, Array]]


class Unfloored(NamedTuple):
    """`z` is the signed significance without floors, and `points` are the fits that give it.

    They are there only if the floors matter, and even then `z` is None if those fits failed.
    """

    likelihood: str
    matters: bool = False
    z: float | None = None
    points: Points | None = None

    @property
    def z0(self) -> float | None:
        return None if self.z is None else max(self.z, 0.0)


def of_expected(expectation: Expectation, settings: Settings) -> Unfloored:
    fit, true_point = expectation

    def refit() -> tuple[float, Points] | None:
        if not (_rests_on_floors(fit) or (true_point and _touches(true_point))):
            return None
        plain = continued(expectation, lambda model: model.unfloored)
        return plain.z0, [(plain.model, plain.values)]

    return _compared(fit.z0, refit, settings)


def of_observed(fits: Discovery, settings: Settings) -> Unfloored:
    def refit() -> tuple[float, Points] | None:
        if not any(map(_touches, fits)):
            return None
        plain = Discovery(*(fit_again(fit, fit.model.unfloored) for fit in fits))
        return plain.z_signed, [(fit.model, fit.values) for fit in plain]

    return _compared(fits.z_signed, refit, settings)


def _compared(
    z: float, refit: Callable[[], tuple[float, Points] | None], settings: Settings
) -> Unfloored:
    if settings.negative_yields != "auto":
        return Unfloored(likelihood_name(settings))
    try:
        plain, points = refit() or (z, [])
    except AsymzError:
        return Unfloored("floored", matters=True)
    if abs(plain - z) > MATTERS:
        return Unfloored("floored", True, plain, points)
    return Unfloored(likelihood_name(settings, abs(plain - z) / (1 + abs(z))))


def likelihood_name(settings: Settings, change: float = 0.0) -> str:
    """With `auto`, a result is pyhf's unless the floors `change` it by more than rounding."""
    if settings.negative_yields == "auto":
        return "floored" if change > _ROUNDING else "pyhf"
    return "floored" if settings.negative_yields == "floor" else "pyhf"


def _rests_on_floors(fit: NullFit) -> bool:
    """Whether a floor shapes the Asimov data, holds up an empty bin, or stops the μ = 0 fit."""
    model, plain = fit.model, fit.model.unfloored
    for values in (fit.truth, fit.values) if fit.asimov.any_negative else ():
        if not np.array_equal(model.rates(values), plain.rates(values)):
            return True
    return is_rewarded(plain, fit.asimov) or any(
        touches_floors(model.likelihood_of(each.part), each.x[None])
        for each in fit.parts
        if each.x.size
    )


def _touches(fit: ObservedFit) -> bool:
    return touches_floors(fit.model.whole, fit.minima.x[:1])
