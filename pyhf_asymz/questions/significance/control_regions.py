"""Which channels are control regions. Real ones hold some signal, so that takes a rule."""

from __future__ import annotations

from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import InputError, suggestion
from pyhf_asymz.questions.significance.diagnostics import known_background_q0
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.settings import texts
from pyhf_asymz.workspace.channels import Channels

# A control region has less than these shares of the best bin's s/b and of the sensitivity.
_PURITY, _SENSITIVITY = 0.2, 0.02
# Beside channels with no signal at all, a little signal is more likely meant as signal.
_PURITY_BESIDE_CLEAN = 0.01


def named_control_regions(channels: Channels, patterns: Any) -> Array:
    found = np.zeros(len(channels.names), bool)
    for pattern in texts("control", patterns):
        matches = [name == pattern or fnmatchcase(name, pattern) for name in channels.names]
        if not any(matches):
            hint = suggestion(pattern, channels.names)
            raise InputError(f"--control {pattern!r} matches no channel. {hint}")
        found |= matches
    return found


def inferred_control_regions(fit: NullFit) -> Array:
    """Channels with little signal, and those that are needed to measure a free factor."""
    starts = fit.model.workspace.channels.bin_starts
    purity = np.abs(fit.signal) / np.where(fit.background > 0, fit.background, np.inf)
    purity = np.maximum.reduceat(purity, starts)
    q0 = np.add.reduceat(known_background_q0(fit), starts)
    has_bins = np.logical_or.reduceat(fit.model.kept, starts)
    limit = _PURITY if purity[has_bins].all() else _PURITY_BESIDE_CLEAN
    control = (purity <= limit * purity.max()) & (q0 <= _SENSITIVITY * q0.sum())

    background = np.add.reduceat(fit.background, starts)
    for scaled in _yields_of_free_factors(fit):
        share = scaled / np.where(background > 0, background, np.inf)
        best = np.argmax(scaled * share)
        measured = (control & (share > 0.2)).any()
        if not measured and purity[best] < purity[scaled > 0].max(initial=0) / 2:
            control[best] = True
    return control


def _yields_of_free_factors(fit: NullFit) -> list[Array]:
    """For each free normfactor, the background that it scales in each channel."""
    model = fit.model
    terms, parameters, channels = model.terms, model.parameters, model.workspace.channels
    rows = np.bincount(terms.cell_row, terms.yields(model.at_strength(0, fit.truth)))
    free = np.flatnonzero(parameters.of_kind("normfactor") & ~parameters.fixed)
    linked = (terms.factors.target[terms.factors.parameter == factor] for factor in free)
    return [np.bincount(channels.row_channel[at], rows[at], len(channels.names)) for at in linked]
