"""The fits behind an expected significance, on the likelihood that the settings name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pyhf_asymz.arrays import Array
from pyhf_asymz.questions.significance.null_fit import NullFit, fit_null
from pyhf_asymz.questions.significance.observations import ObservedFit, fit_again, fit_true_point
from pyhf_asymz.settings import Settings
from pyhf_asymz.translator.model import Model

MATTERS = 0.01
"""A smaller change of a significance is not worth a word."""


class Expectation(NamedTuple):
    """The fit to Asimov data, and the fit that gave their true point if they are post-fit."""

    fit: NullFit
    true_point: ObservedFit | None = None


def with_likelihood(model: Model, settings: Settings) -> Model:
    """The model with the floors, unless negative yields are allowed."""
    return model.unfloored if settings.negative_yields == "allow" else model.floored


def expected(
    model: Model,
    settings: Settings,
    hints: Sequence[Array] | Array = (),
    truth: Array | None = None,
) -> Expectation:
    """Z0 on the Asimov data of `truth`, or by default of the true point that the settings name."""
    model, true_point = with_likelihood(model, settings), None
    if truth is None and settings.asimov == "postfit":
        true_point = fit_true_point(model, settings.strength, settings.search)
        truth = true_point.values
    elif truth is None:
        truth = model.at_strength(settings.strength)
    return Expectation(fit_null(model, truth, settings.search, hints), true_point)


def continued(expectation: Expectation, change: Callable[[Model], Model]) -> NullFit:
    """The same fits on a model with other floors or bounds, each once and from where it ended."""
    fit, true_point = expectation
    truth = fit_again(true_point, change(true_point.model)).values if true_point else fit.truth
    return fit_null(change(fit.model), truth, "off", [fit.values], from_truth=False)
