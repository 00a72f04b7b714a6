"""Warnings about a fit that converged but whose number needs care."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import Notice, listing
from pyhf_asymz.likelihood.core import Likelihood
from pyhf_asymz.questions.significance.likelihoods import MATTERS, Expectation
from pyhf_asymz.questions.significance.mc_statistics import mc_statistics_notices
from pyhf_asymz.questions.significance.negative_yields import (
    clip_notices,
    floored_notices,
    negative_factor_notices,
    negative_yield_notices,
)
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.questions.significance.observations import Discovery, ObservedFit
from pyhf_asymz.questions.significance.unfloored import Unfloored
from pyhf_asymz.settings import Settings
from pyhf_asymz.spelling import command, option
from pyhf_asymz.translator.model import Model


def expected_notices(
    expectation: Expectation, unfloored: Unfloored, settings: Settings, mc_scale: float = 1.0
) -> list[Notice]:
    """All the warnings for an expected significance. `mc_scale` multiplies the MC variances."""
    (fit, true_point), what = expectation, "the μ = 0 fit"
    notices = floored_notices("Z0", fit.z0, unfloored)
    if true_point:
        notices += _on_observations(true_point, settings)
    if settings.asimov == "prefit":
        notices += factors_at_zero(fit)
    if not fit.signal.any():
        message = (
            "No bin expects any signal, so Z0 is 0. Check the POI and the patch, and any "
            f"{option('mu')}, {option('mask')} or {option('clip_bin')}."
        )
        return notices + [Notice("no-signal", message)] * (not fit.q0)
    notices += _absorbed(fit) + _several_minima(fit)
    notices += negative_notices(fit.model, fit.values, what, settings)
    notices += clip_notices(fit.model, fit.values, fit.signal + fit.background, "Z0", fit.z0)
    return notices + mc_statistics_notices(fit, mc_scale)


def observed_notices(fits: Discovery, unfloored: Unfloored, settings: Settings) -> list[Notice]:
    """All the warnings for an observed significance."""
    what = "the observed Z0"
    notices = floored_notices(what, fits.z_signed, unfloored)
    notices += _on_observations(fits.null, settings) + _on_observations(fits.free, settings)
    counts = fits.model.workspace.observations
    signal = fits.model.signal_and_background(fits.free.values)[0]
    return notices + clip_notices(
        fits.model, fits.null.values, counts * (signal > 0), what, fits.z0
    )


def _on_observations(fit: ObservedFit, settings: Settings) -> list[Notice]:
    return negative_notices(fit.model, fit.values, fit.name, settings)


def negative_notices(model: Model, values: Array, what: str, settings: Settings) -> list[Notice]:
    if settings.negative_yields == "allow":
        return negative_yield_notices(model, values, what)
    return negative_factor_notices(model, values, what)


def factors_at_zero(fit: NullFit) -> list[Notice]:
    """Free factors whose init takes a background out of the pre-fit Asimov data."""
    model, parameters = fit.model, fit.model.parameters
    at_zero = parameters.of_kind("normfactor") & ~parameters.fixed & (fit.truth == 0)
    at_zero[model.poi] = False
    if not at_zero.any():
        return []
    null = model.at_strength(0, fit.truth)
    without, names = model.rates(null), []
    for index in np.flatnonzero(at_zero):
        raised = null.copy()
        raised[index] = 1
        if (model.rates(raised) != without).any():
            names.append(parameters.names[index])
    if not names:
        return []
    message = (
        "The pre-fit Asimov data lack a background whose factor starts at 0. That is so for "
        f"{listing(names)}, so the sensitivity is probably overstated. Set the 'inits' in the "
        f"measurement, or take the factors from the data with {option('asimov', 'postfit')}."
    )
    return [Notice("factor-init", message)]


def _absorbed(fit: NullFit) -> list[Notice]:
    if fit.q0 > 1e-10 or fit.q0 > 1e-10 * fit.known_background_q0.sum():
        return []
    parameters = fit.model.parameters
    moved = np.flatnonzero((parameters.weight == 0) & (np.abs(fit.values - fit.truth) > 1e-9))
    moved = moved[moved != fit.model.poi]
    if not moved.size:
        return []
    message = (
        "Free factors imitate the signal exactly, so Z0 is 0. They are "
        f"{listing(parameters.names[i] for i in moved)}. "
        f"Give them a control region, or hold them with {option('fix')}."
    )
    return [Notice("signal-absorbed", message)]


def single_fit_z0(fit: NullFit) -> float | None:
    """Z0 if each part were fitted just once, from the true point, where that is higher."""
    rise = sum(rise for _, _, rise in _single_fits(fit))
    return float(np.sqrt(max(fit.q0 + rise, 0))) if rise else None


def _single_fits(fit: NullFit) -> list[tuple[Likelihood, Array, float]]:
    """Those that ended above their part's lowest minimum: where, and by how much."""
    return [
        (part_fit.part.likelihood, minima.first.x[0], rise)
        for part_fit, minima in fit.searches
        if minima.first.converged[0]
        and (rise := minima.first.value[0] - part_fit.q0) > 1e-7 * abs(part_fit.q0) + 1e-12
    ]


def _several_minima(fit: NullFit) -> list[Notice]:
    if (single := single_fit_z0(fit)) is None or single - fit.z0 < MATTERS:
        return []
    first = fit.values.copy()
    for likelihood, x, _ in _single_fits(fit):
        likelihood.scatter(x, first)

    model = fit.model
    names, terms, channels = (
        model.parameters.names,
        model.terms,
        model.workspace.channels,
    )
    # In widths of the constraint, or relative to itself for a free factor.
    weight = model.parameters.weight
    unit = np.where(weight > 0, np.sqrt(weight), 1 / (np.abs(fit.truth) + 1e-9))
    parameters = listing(
        f"{names[i]} ({first[i]:.2f} to {fit.values[i]:.2f})"
        for i in largest_changes((fit.values - first) * unit)
    )
    floored = fit.model.is_floored
    yields = (terms.yields(v, floored) for v in (first, fit.values))
    before, after = (np.bincount(terms.cell_row, each) for each in yields)
    samples = listing(
        f"{channels.row_sample[row]} in {channels.names[channels.row_channel[row]]} "
        f"({before[row]:.3g} to {after[row]:.3g} events)"
        for row in largest_changes((after - before) / np.sqrt(1 + np.abs(after) + np.abs(before)))
    )
    message = (
        f"The likelihood has several minima, and Z0 = {fit.z0:.4f} is that of the lowest. Another "
        f"fitter may stop at any higher one; {command('check')} shows where pyhf's does. Our own "
        f"first fit gave {single:.4f}, and differs most in the samples {samples}, and in the "
        f"parameters {parameters}. Check that those systematics are meant to be so large."
    )
    return [Notice("several-minima", message)]


def largest_changes(changes: Array) -> Array:
    """The places of the three largest, less any that are small beside the first."""
    order = np.argsort(-np.abs(changes), kind="stable")[:3]
    return order[np.abs(changes[order]) > 0.1 * np.abs(changes[order[0]])]
