"""`summary`: where the significance comes from, and what limits it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import FitError, InputError, Notice
from pyhf_asymz.questions.keywords import with_model_options
from pyhf_asymz.questions.roots import GOALS, factor_reaching
from pyhf_asymz.questions.significance.compute import Baseline, baseline
from pyhf_asymz.questions.significance.control_regions import (
    inferred_control_regions,
    named_control_regions,
)
from pyhf_asymz.questions.significance.diagnostics import add_new_notices
from pyhf_asymz.questions.significance.normal import significance_fields
from pyhf_asymz.questions.significance.null_fit import NullFit, fit_null
from pyhf_asymz.questions.significance.observations import true_point
from pyhf_asymz.questions.summary.refits import q0_with_fixed
from pyhf_asymz.questions.summary.result import ChannelShare, Summary, SystematicImpact
from pyhf_asymz.settings import (
    Asimov,
    BoundsChoice,
    NegativeYields,
    Patterns,
    ResponseName,
    Search,
    Settings,
    texts,
)
from pyhf_asymz.translator.closed_forms import Linearised
from pyhf_asymz.translator.compiler import nuisances_matching


@with_model_options
def summary(
    source: Any,
    *,
    groups: Mapping[str, Patterns] | None = None,
    controls: Patterns | None = None,
    patches: Any = (),
    patchset: Any = None,
    patch_name: str | None = None,
    verify: bool = True,
    measurement: str | None = None,
    poi: str | None = None,
    mu: float | None = None,
    asimov: Asimov = "prefit",
    observed: bool = False,
    data: Any = None,
    blind: Patterns = (),
    response: ResponseName | None = None,
    kappa: float | None = None,
    correlations: Any = None,
    bounds: BoundsChoice = "workspace",
    fix: Patterns = (),
    mask: Patterns = (),
    clip_bin: float | None = None,
    negative_yields: NegativeYields = "auto",
    search: Search = "auto",
) -> Summary:
    """Z0 with its bands, its channels and its systematics ranked by what they cost.

    >>> import pyhf_asymz as az
    >>> result = az.summary("workspaces/dilepton/workspace.json")
    >>> result.z0_stat_only > result.systematics[0].z0_fixed > result.z0
    True

    Args:
        groups: From a name to the patterns of systematics that are ranked as one.
        controls: The patterns of the control regions' names; by default they are inferred.
    """
    settings = Settings.among(locals())
    with baseline(source, settings) as base:
        fit, parameters = base.fit, base.model.parameters
        if controls is None:
            is_control = inferred_control_regions(fit)
        else:
            is_control = named_control_regions(base.model.workspace.channels, controls)
        constrained = (parameters.weight > 0) & ~parameters.fixed
        constrained[base.model.poi] = False
        choices = _systematics(base, constrained, groups or {})
        q0 = q0_with_fixed(fit, [constrained, *choices.values()], base.settings.search)
        stat_only, *fixed = np.sqrt(np.maximum(q0, 0)).tolist()
        if min(stat_only, *fixed, fit.z0) < fit.z0 - 1e-6 * (1 + fit.z0):
            message = (
                f"A refit reached Z0 = {min(stat_only, *fixed):.4f}, so {fit.z0:.4f} is not the "
                "lowest minimum. Use --search thorough."
            )
            base.notices.append(Notice("lower-minimum", message))
        impacts = [
            _impact(fit, name, mask, z0)
            for (name, mask), z0 in zip(choices.items(), fixed, strict=True)
        ]
        return Summary(
            **significance_fields(fit.q0),
            model=base.model.paper_model,
            bands={f"{sigmas:+d}": max(fit.z0 + sigmas, 0.0) for sigmas in (-2, -1, 1, 2)},
            z0_stat_only=stat_only,
            z0_naive=_naive(fit),
            mu_for=_strengths_needed(base),
            channels=_channels(base, is_control),
            systematics=tuple(sorted(impacts, key=lambda item: (-round(item.gain, 9), item.name))),
            **base.common(),
        )


@contextmanager
def _optional(base: Baseline, what: str) -> Iterator[None]:
    """A side fit that fails leaves a gap and a warning, and spares the rest."""
    try:
        yield
    except FitError as error:
        base.notices.append(Notice("failed-refit", f"{what} is left out: {error}"))


def _systematics(base: Baseline, constrained: Array, groups: Mapping[str, Any]) -> dict[str, Array]:
    """A mask over the parameters for each group, and for each systematic that is in none."""
    if not isinstance(groups, Mapping):
        raise InputError("groups must be a dict from a name to its patterns.")
    parameters, workspace = base.model.parameters, base.model.workspace
    left = constrained.copy()
    choices = {}
    for name, patterns in groups.items():
        mask = np.zeros(len(left), bool)
        for pattern in texts("group", patterns):
            mask |= nuisances_matching(pattern, workspace, "--group")
        choices[str(name)] = mask & ~parameters.fixed
        left &= ~mask
    for name, where in parameters.sets.items():
        if left[where].any():
            mask = np.zeros(len(left), bool)
            mask[where] = left[where]
            choices[f"{name} (not grouped)" if name in choices else name] = mask
    return choices


def _impact(fit: NullFit, name: str, mask: Array, z0: float) -> SystematicImpact:
    parameters, members = fit.model.parameters, np.flatnonzero(mask)
    pulls = (fit.values - fit.truth)[members] * np.sqrt(parameters.weight[members])
    pull = float(pulls[np.abs(pulls).argmax()]) if pulls.size else 0.0
    names = [parameters.names[member] for member in members]
    by_name = dict(zip(names, pulls.tolist(), strict=True))
    return SystematicImpact(name, z0, z0 - fit.z0, pull, by_name)


def _naive(fit: NullFit) -> float:
    """s/√(s + b + σ²) by bin, in quadrature. σ is the constraints' linear effect on b."""
    variance = fit.signal + fit.background
    for part in (part_fit.part for part_fit in fit.parts if part_fit.part.members.size):
        line = Linearised.at(part.likelihood, part.likelihood.gather(fit.truth))
        counts = line.auxiliary_counts()
        poisson = (line.local * line.by_bin(line.x)) ** 2 / np.where(counts > 0, counts, np.inf)
        variance[part.bins] += line.gaussian_spread()[0] + poisson.sum(1)
    return float(np.sqrt((fit.signal**2 / np.where(variance > 0, variance, np.inf)).sum()))


def _strengths_needed(base: Baseline) -> dict[str, float | None]:
    model, settings = base.model, base.settings
    hints = base.fit.minima(3)

    @cache
    def fit_at(mu: float) -> NullFit:
        truth = true_point(model, settings.updated({"mu": mu}), [])
        try:
            return fit_null(model, truth, settings.search, hints)
        except InputError as error:
            # A negative signal, scaled up, leaves no valid Asimov data.
            raise FitError(str(error)) from None

    needed: dict[str, float | None] = {str(goal): None for goal in GOALS}
    known = {settings.strength: base.fit.z0} if settings.strength else {}
    for goal in GOALS:
        with _optional(base, f"The signal strength for {goal}σ"):
            known = known or {1.0: fit_at(1.0).z0}
            needed[str(goal)] = mu = factor_reaching(goal, lambda mu: fit_at(mu).z0, known)
            if mu is not None:
                add_new_notices(base.notices, fit_at(mu), f"At the μ for {goal}σ")
    return needed


def _channels(base: Baseline, is_control: Array) -> tuple[ChannelShare, ...]:
    fit, model = base.fit, base.model
    channels, hints = model.workspace.channels, fit.minima(3)

    def z0_of(chosen: Array, what: str) -> float | None:
        kept = chosen[channels.bin_channel] & model.kept
        if (kept == model.kept).all():
            return fit.z0
        with _optional(base, what):
            return fit_null(model.on_bins(kept), fit.truth, base.settings.search, hints).z0
        return None

    shares = []
    for index, name in enumerate(channels.names):
        this, bins = np.arange(len(is_control)) == index, channels.bin_channel == index
        if model.kept[bins].any():
            share = ChannelShare(
                name=name,
                role="CR" if is_control[index] else "SR",
                signal=float(fit.signal[bins].sum()),
                background=float(fit.background[bins].sum()),
                z0_alone=z0_of(this | is_control, f"Z0 of {name!r} alone")
                if not is_control[index]
                else None,
                z0_without=z0_of(~this, f"Z0 without {name!r}"),
            )
            shares.append(share)
    return tuple(shares)
