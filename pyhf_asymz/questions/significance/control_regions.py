"""Which channels are control regions. Real ones hold some signal, so that takes a rule."""

from __future__ import annotations

from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, Protocol

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import InputError, suggestion
from pyhf_asymz.likelihood.deviance import deviance
from pyhf_asymz.settings import texts
from pyhf_asymz.spelling import option
from pyhf_asymz.translator.model import Model
from pyhf_asymz.workspace.channels import Channels

# A control region has less than these shares of the best bin's s/b and of the sensitivity.
_PURITY, _SENSITIVITY = 0.2, 0.02
# Nor does any of its bins have a higher s/b than this.
_CONTAMINATION = 0.05
# Beside channels with no signal at all, a little signal is more likely meant as signal.
_PURITY_BESIDE_CLEAN = 0.01
# A control region measures a free factor that scales this share of its background.
_MEASURABLE_SHARE = 0.2


class Expectation(Protocol):
    """A model's yields by bin at a true point, which is all that the rule needs of a fit."""

    @property
    def model(self) -> Model: ...
    @property
    def truth(self) -> Array: ...
    @property
    def signal(self) -> Array: ...
    @property
    def background(self) -> Array: ...


@dataclass(frozen=True)
class Prefit:
    """The expectation that takes no fit."""

    model: Model
    truth: Array
    signal: Array
    background: Array

    @classmethod
    def of(cls, model: Model, mu: float) -> Prefit:
        truth = model.at_strength(mu)
        return cls(model, truth, *model.signal_and_background(truth))


def named_control_regions(channels: Channels, patterns: Any) -> Array:
    found = np.zeros(len(channels.names), bool)
    for pattern in texts("controls", patterns):
        matches = [name == pattern or fnmatchcase(name, pattern) for name in channels.names]
        if not any(matches):
            hint = suggestion(pattern, channels.names)
            raise InputError(f"{option('controls', pattern)} matches no channel. {hint}")
        found |= matches
    return found


def inferred_control_regions(fit: Expectation) -> Array:
    """Channels with little signal, and those that are needed to measure a free factor."""
    starts = fit.model.workspace.channels.bin_starts
    # One event stands in for no background, or stray signal in an empty bin would outrank all.
    filled = fit.background > 0
    s, b = np.where(filled | (fit.signal > 0), fit.signal, 0), np.where(filled, fit.background, 1)
    purity = np.maximum.reduceat(np.abs(s) / b, starts)
    # With known backgrounds, q0 shows where the sensitivity lies.
    q0 = np.add.reduceat(deviance(s + b, b, -s), starts)
    has_bins = np.logical_or.reduceat(fit.model.kept, starts)
    limit = _PURITY if purity[has_bins].all() else _PURITY_BESIDE_CLEAN
    control = purity <= min(limit * purity.max(), _CONTAMINATION)
    control &= q0 <= _SENSITIVITY * q0.sum()
    # A search has signal regions for other signals too, and only their names tell those apart.
    may_control = np.array([name[:2] != "SR" for name in fit.model.workspace.channels.names])
    control &= may_control

    background = np.add.reduceat(fit.background, starts)
    for scaled in _yields_of_free_factors(fit):
        share = scaled / np.where(background > 0, background, np.inf)
        best = np.argmax(scaled * share * may_control)
        measured = (control & (share > _MEASURABLE_SHARE)).any()
        if (
            may_control[best]
            and scaled[best] > 0
            and not measured
            and purity[best] < purity[scaled > 0].max(initial=0) / 2
        ):
            control[best] = True
    return control & ~((background <= 0) & (np.add.reduceat(s, starts) > 0))


def _yields_of_free_factors(fit: Expectation) -> list[Array]:
    """For each free normfactor, the background that it scales in each channel."""
    model = fit.model
    terms, parameters, channels = model.terms, model.parameters, model.workspace.channels
    rows = np.bincount(terms.cell_row, terms.yields(model.at_strength(0, fit.truth)))
    free = np.flatnonzero(parameters.of_kind("normfactor") & ~parameters.fixed)
    linked = (terms.factors.target[terms.factors.parameter == factor] for factor in free)
    return [np.bincount(channels.row_channel[at], rows[at], len(channels.names)) for at in linked]
