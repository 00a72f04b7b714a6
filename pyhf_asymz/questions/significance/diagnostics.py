"""Warnings about a fit that converged but whose number needs care."""

from __future__ import annotations

from itertools import compress

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import Notice, listing
from pyhf_asymz.likelihood.deviance import deviance
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.translator.model import Model

LOW_COUNT = 5.0
_NEGATIVE_SHARE = 0.1


def null_fit_notices(fit: NullFit) -> list[Notice]:
    """All the warnings for a μ = 0 fit to Asimov data."""
    if not fit.signal.any():
        message = (
            "No bin expects any signal, so Z0 is 0. "
            "Check the POI and the patch, and any --mu, --mask or --clip-bin."
        )
        return [Notice("no-signal", message)] if not fit.q0 else []
    what = "the μ = 0 fit"
    return [
        *_absorbed(fit),
        *_several_minima(fit),
        *bound_notices(fit.model, fit.values, what),
        *_negative_yields(fit, what),
        *_low_count(fit),
    ]


def add_new_notices(notices: list[Notice], fit: NullFit, where: str) -> None:
    """Add the warnings of a further fit, unless one with the same code is there already."""
    codes = {notice.code for notice in notices}
    new = (notice for notice in null_fit_notices(fit) if notice.code not in codes)
    notices += [Notice(notice.code, f"{where}: {notice.message}") for notice in new]


def _absorbed(fit: NullFit) -> list[Notice]:
    if fit.q0 > 1e-10 or fit.q0 > 1e-10 * known_background_q0(fit).sum():
        return []
    parameters = fit.model.parameters
    moved = np.flatnonzero((parameters.weight == 0) & (np.abs(fit.values - fit.truth) > 1e-9))
    moved = moved[moved != fit.model.poi]
    if not moved.size:
        return []
    message = (
        f"The free factors {listing(parameters.names[i] for i in moved)} imitate the signal "
        "exactly, so Z0 is 0. They need a control region, or --fix."
    )
    return [Notice("signal-absorbed", message)]


def bound_notices(model: Model, values: Array, what: str, with_poi: bool = False) -> list[Notice]:
    parameters = model.parameters
    lower, upper = parameters.lower, parameters.upper
    on_bound = (values <= lower + 1e-12) | (values >= upper - 1e-12)
    on_bound &= ~parameters.fixed & (lower < upper) & (values != parameters.nominal)
    on_bound[model.poi] = with_poi
    if not on_bound.any():
        return []
    stuck = listing(f"{parameters.names[i]} = {values[i]:g}" for i in np.flatnonzero(on_bound))
    message = (
        f"In {what}, these end on a bound: {stuck}. The result depends on those bounds. "
        "Widen them in the measurement, or lift pyhf's defaults with --bounds open."
    )
    return [Notice("bound-active", message)]


def negative_yield_notices(model: Model, values: Array, what: str) -> list[Notice]:
    """Where a fit gains by turning a background negative by a tenth of its bin or more."""
    terms, channels = model.terms, model.workspace.channels
    if terms.clip_sample is not None:
        return []
    yields = terms.yields(values)
    if yields.min() >= 0:
        return []
    rates = np.abs(model.rates(values))[terms.cell_bin]
    before = terms.yields(model.at_strength(0))
    is_signal = (before == 0) & (terms.yields(model.at_strength(1)) != 0)
    cells = np.flatnonzero(
        (yields < np.minimum(-_NEGATIVE_SHARE * rates, -1e-3)) & (before >= 0) & ~is_signal
    )
    if not cells.size:
        return []
    places = listing(
        (
            f"{channels.row_sample[terms.cell_row[cell]]} in "
            f"{channels.bin_label(terms.cell_bin[cell])} = {yields[cell]:.3g}"
            for cell in cells[np.argsort(yields[cells])]
        ),
        3,
    )
    message = (
        f"In {what}, backgrounds turn negative: {places}. pyhf's likelihood allows that, but it "
        "is not physical. Review the systematics and factor bounds of those samples."
    )
    return [Notice("negative-yield", message)]


def _negative_yields(fit: NullFit, what: str) -> list[Notice]:
    """That warning, with the lowest minimum found that does without negative yields."""
    rise = 0.0
    for each in (each for each in fit.parts if each.x.size):
        x, q0 = (each.minima.x, each.minima.value) if each.minima else (each.x[None], [each.q0])
        # The compiled arrays are far quicker to ask than the terms, and nearly always say no.
        points = (each.part.likelihood.at(candidate[None], 1) for candidate in x)
        sound = ((p.yields >= -_NEGATIVE_SHARE * p.rates[..., None]).all() for p in points)
        rise += next(compress(q0, sound), np.inf) - each.q0
    notices = negative_yield_notices(fit.model, fit.values, what) if rise else []
    if not np.isfinite(rise):
        return notices
    z0 = np.sqrt(max(fit.q0 + rise, 0))
    more = f" The lowest minimum found without that gives Z0 = {z0:.4f}."
    return [Notice(notice.code, notice.message + more) for notice in notices]


def _several_minima(fit: NullFit) -> list[Notice]:
    first, rise = fit.values.copy(), 0.0
    for part_fit, minima in fit.searches:
        gap = minima.first.value[0] - part_fit.q0
        if minima.first.converged[0] and gap > 1e-7 * part_fit.q0 + 1e-12:
            part_fit.part.likelihood.scatter(minima.first.x[0], first)
            rise += gap
    if not rise:
        return []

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
        for i in _largest((fit.values - first) * unit)
    )
    before, after = (np.bincount(terms.cell_row, terms.yields(v)) for v in (first, fit.values))
    samples = listing(
        f"{channels.row_sample[row]} in {channels.names[channels.row_channel[row]]} "
        f"({before[row]:.3g} to {after[row]:.3g} events)"
        for row in _largest((after - before) / np.sqrt(1 + np.abs(after) + np.abs(before)))
    )
    message = (
        f"A fit from the nominal point ends at Z0 = {np.sqrt(fit.q0 + rise):.4f}, but a lower "
        f"minimum gives Z0 = {fit.z0:.4f}. They differ most in the samples {samples}, and in "
        f"the parameters {parameters}. Check that those systematics are meant to be so large."
    )
    return [Notice("several-minima", message)]


def _largest(changes: Array) -> Array:
    order = np.argsort(-np.abs(changes), kind="stable")[:3]
    return order[np.abs(changes[order]) >= 0.1 * np.abs(changes[order[0]])]


def known_background_q0(fit: NullFit) -> Array:
    """Each bin's q0 if its background were known: a measure of where the sensitivity lies."""
    usable = fit.background > 0
    signal, background = np.where(usable, fit.signal, 0), np.where(usable, fit.background, 1)
    return deviance(background + signal, background, -signal)


def _low_count(fit: NullFit) -> list[Notice]:
    """The purest bins that give half of the sensitivity must hold enough background."""
    q0 = known_background_q0(fit)
    order = np.argsort(-q0 / np.where(q0 > 0, fit.background, 1), kind="stable")
    decisive = order[: np.searchsorted(np.cumsum(q0[order]), q0.sum() / 2) + 1]
    events = fit.background[decisive].sum()
    if events >= LOW_COUNT or not q0.any():
        return []
    bins = listing(map(fit.model.workspace.channels.bin_label, decisive), 3)
    message = (
        f"Half of the sensitivity rests on {events:.3g} background events (in {bins}). Below "
        f"{LOW_COUNT:g} the asymptotic formulae are rough. Confirm Z0 with `pyhf-asymz toys`."
    )
    return [Notice("low-count", message)]
