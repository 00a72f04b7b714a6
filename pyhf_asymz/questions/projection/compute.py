"""`project`: Z0 with more data."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from pyhf_asymz.errors import InputError, Notice
from pyhf_asymz.jobs.progress import stage
from pyhf_asymz.questions.correction.compute import Correction
from pyhf_asymz.questions.curves import GOALS, Curve
from pyhf_asymz.questions.keywords import with_model_options
from pyhf_asymz.questions.projection.result import Projection, ProjectionPoint
from pyhf_asymz.questions.roots import LARGEST_FACTOR
from pyhf_asymz.questions.significance.baseline import Baseline, baseline
from pyhf_asymz.questions.significance.null_fit import fit_null
from pyhf_asymz.report.later import later
from pyhf_asymz.settings import (
    Asimov,
    BoundsChoice,
    NegativeYields,
    Patterns,
    ResponseName,
    Search,
    Settings,
    choice,
    number,
)
from pyhf_asymz.spelling import option
from pyhf_asymz.translator.model import Model

_SCALES = (0.25, 0.5, 1, 2, 3, 5, 10, 20, 50, 100)
Law = Literal["constant", "sqrt"]
_LAWS = get_args(Law)
# Z0 has levelled off once a tenfold luminosity adds less than this share.
_LEVEL = 1e-4
_SEARCHED_UP_TO = 100.0


@with_model_options
def project(
    source: Any,
    scales: float | Iterable[float] | None = None,
    *,
    mc_stat: Law = "constant",
    systematics: Law = "constant",
    correction: bool = True,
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
) -> Projection:
    """Z0 with more data, and the luminosity that reaches 3σ and 5σ.

    >>> import pyhf_asymz as az
    >>> result = az.project("workspaces/known-background.json", [4])
    >>> round(result.points[0].z0 / result.z0, 6)
    2.0

    Args:
        scales: The factors by which every yield is multiplied; by default from 0.25 to 100.
        mc_stat: With "sqrt", staterror and shapesys constraints narrow as 1/√scale.
        systematics: Likewise for normsys, histosys and lumi.
        correction: Whether to give `z0_corrected` and its warnings, which can take seconds.
    """
    settings = Settings.among(locals())
    scenario = {
        "mc_stat": choice("mc_stat", mc_stat, _LAWS),
        "systematics": choice("systematics", systematics, _LAWS),
    }
    given: Any = _SCALES if scales is None else [scales] if isinstance(scales, Real) else scales
    wanted = sorted({number("scales", scale) for scale in given})
    if not wanted or wanted[-1] > LARGEST_FACTOR or wanted[0] < 1 / LARGEST_FACTOR:
        raise InputError(
            f"{option('scales')} takes factors from {1 / LARGEST_FACTOR:g} to {LARGEST_FACTOR:g}."
        )

    with baseline(source, settings, 2 * len(wanted), correction) as base:
        scaled = partial(_scaled, base.model, scenario)
        curve = Curve(base, 1.0, lambda scale, hints, how: base.refit(scaled(scale), hints, how))
        with stage("Luminosities", len(wanted)) as advance:
            points: list[ProjectionPoint] = []
            corrections: dict[str, Correction] = {}
            for scale in wanted:
                points.append(_point(base, curve, scale, mc_stat, corrections))
                advance(1)
        scale_for: dict[str, float | None] = {str(goal): None for goal in GOALS}
        cap = None
        for goal in GOALS:
            with base.optional(f"the luminosity for {goal}σ"):
                if (cap := _cap_below(goal, curve, scaled)) is not None:
                    message = f"Here Z0 levels off at {cap:.3f}, so no luminosity gives {goal}σ."
                    base.further_notices.append(Notice("capped", message))
                    break
                scale_for[str(goal)] = needed = curve.reaching(goal)
                if needed is not None:
                    _point(base, curve, needed, mc_stat, {})
        return Projection(
            z0=base.fit.z0,
            scenario=scenario,
            points=tuple(points),
            scale_for=scale_for,
            z0_cap=cap,
            **base.with_correction(corrections),
        )


def _scaled(model: Model, scenario: dict[str, str], scale: float) -> Model:
    parameters = model.parameters
    is_mc = parameters.of_kind("staterror", "shapesys")
    narrowing = np.where(is_mc, scenario["mc_stat"] == "sqrt", scenario["systematics"] == "sqrt")
    weight = parameters.weight * np.where(narrowing, scale, 1)
    return model.changed(
        terms=model.terms.scaled(scale), parameters=replace(parameters, weight=weight)
    )


def _point(
    base: Baseline, curve: Curve, scale: float, mc_stat: str, corrections: dict[str, Correction]
) -> ProjectionPoint:
    with base.optional(f"Z0 at the factor {scale:g}"):
        expectation, where = curve.at(scale), f"At the factor {scale:.3g}"
        # A relative error that stays has a variance that grows as the square.
        base.add_notices(expectation, where, scale if mc_stat == "sqrt" else scale**2)
        corrections[where] = correction = base.correction_of(expectation.fit)
        return ProjectionPoint(scale, expectation.fit.z0, later(lambda: correction.z0))
    return ProjectionPoint(scale, None)


def _cap_below(goal: float, curve: Curve, scaled: Callable[[float], Model]) -> float | None:
    """The value at which Z0 levels off, if it does so below the goal.

    Z0 may rest on a plateau and rise again once a bin's statistics beat a small residual, so it
    is followed to the largest factor before a cap is declared. Fits from afar are very slow with
    so many events, so there the known minima are only followed; they are upper limits, which is
    enough to rule the goal out.
    """
    if max(curve.searched.values()) >= goal:
        return None
    scale, fit = _SEARCHED_UP_TO, curve.at(_SEARCHED_UP_TO).fit
    before = fit.z0
    while fit.z0 < goal and scale < LARGEST_FACTOR:
        scale, before = 10 * scale, fit.z0
        fit = fit_null(scaled(scale), fit.truth, "off", fit.minima(3), from_truth=False)
    return fit.z0 if fit.z0 < min(goal, before * (1 + _LEVEL) + 1e-6) else None
