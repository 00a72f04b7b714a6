"""`project`: Z0 with more data."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from pyhf_asymz.errors import FitError, InputError, Notice
from pyhf_asymz.questions.keywords import with_model_options
from pyhf_asymz.questions.projection.result import Projection, ProjectionPoint
from pyhf_asymz.questions.roots import GOALS, LARGEST_FACTOR, factor_reaching
from pyhf_asymz.questions.significance.compute import Baseline, baseline
from pyhf_asymz.questions.significance.diagnostics import add_new_notices
from pyhf_asymz.questions.significance.null_fit import NullFit, fit_null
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
    """
    settings = Settings.among(locals())
    scenario = {
        "mc_stat": choice("mc_stat", mc_stat, _LAWS),
        "systematics": choice("systematics", systematics, _LAWS),
    }
    given: Any = _SCALES if scales is None else [scales] if isinstance(scales, Real) else scales
    wanted = sorted({number("scale", scale) for scale in given})
    if not wanted or wanted[-1] > LARGEST_FACTOR or wanted[0] < 1 / LARGEST_FACTOR:
        raise InputError(
            f"--scale takes factors from {1 / LARGEST_FACTOR:g} to {LARGEST_FACTOR:g}."
        )

    with baseline(source, settings) as base:
        curve = _Curve(base, scenario)
        curve.prepare(wanted)
        scale_for: dict[str, float | None] = {str(goal): None for goal in GOALS}
        cap = None
        try:
            for goal in GOALS:
                if (cap := curve.cap_below(goal)) is not None:
                    break
                scale_for[str(goal)] = scale = factor_reaching(goal, curve.z0, curve.known)
                if scale is not None:
                    curve.point(scale)
        except FitError as error:
            message = f"The search for the luminosity that reaches {goal}σ stopped: {error}"
            base.notices.append(Notice("failed-refit", message))
        if cap is not None:
            message = (
                f"In this scenario Z0 levels off at {cap:.3f}, so no luminosity gives {goal}σ."
            )
            base.notices.append(Notice("capped", message))
        return Projection(
            z0=base.fit.z0,
            scenario=scenario,
            points=tuple(map(curve.point, wanted)),
            scale_for=scale_for,
            z0_cap=cap,
            **base.common(),
        )


class _Curve:
    """Z0 by luminosity. Each fit also starts from the minima at the nearest scale so far."""

    def __init__(self, base: Baseline, scenario: dict[str, str]) -> None:
        self.base, self.fits, self.known = base, {1.0: base.fit}, {1.0: base.fit.z0}
        parameters = base.model.parameters
        is_mc = parameters.of_kind("staterror", "shapesys")
        self.narrowing = np.where(
            is_mc, scenario["mc_stat"] == "sqrt", scenario["systematics"] == "sqrt"
        )

    def _scaled(self, scale: float) -> Model:
        model = self.base.model
        weight = model.parameters.weight * np.where(self.narrowing, scale, 1)
        parameters = replace(model.parameters, weight=weight)
        return replace(model, terms=model.terms.scaled(scale), parameters=parameters)

    def _fit(self, scale: float) -> NullFit:
        if scale not in self.fits:
            nearest = self.fits[min(self.fits, key=lambda done: abs(np.log(done / scale)))]
            search = self.base.settings.search
            fit = fit_null(self._scaled(scale), self.base.fit.truth, search, nearest.minima(3))
            self.fits[scale], self.known[scale] = fit, fit.z0
        return self.fits[scale]

    def prepare(self, scales: list[float]) -> None:
        """Fit these in order, so that each helps the next. `point` reports any that fails."""
        for scale in scales:
            with suppress(FitError):
                self._fit(scale)

    def z0(self, scale: float) -> float:
        return self._fit(scale).z0

    def point(self, scale: float) -> ProjectionPoint:
        notices = self.base.notices
        try:
            fit = self._fit(scale)
        except FitError as error:
            notices.append(Notice("failed-refit", f"At the factor {scale:g}, {error}"))
            return ProjectionPoint(scale, None)
        add_new_notices(notices, fit, f"At the factor {scale:.3g}")
        return ProjectionPoint(scale, fit.z0)

    def cap_below(self, goal: float) -> float | None:
        """The value at which Z0 levels off, if it does so below the goal.

        Z0 may rest on a plateau and rise again once a bin's statistics beat a small residual,
        so it is followed to the largest factor before a cap is declared. Fits from afar are
        very slow with so many events, so there the known minima are only followed; they are
        upper limits, which is enough to rule the goal out.
        """
        if max(self.known.values()) >= goal:
            return None
        scale, fit = _SEARCHED_UP_TO, self._fit(_SEARCHED_UP_TO)
        before = fit.z0
        while fit.z0 < goal and scale < LARGEST_FACTOR:
            scale, before = 10 * scale, fit.z0
            fit = fit_null(self._scaled(scale), fit.truth, "off", fit.minima(3), from_truth=False)
        return fit.z0 if fit.z0 < min(goal, before * (1 + _LEVEL) + 1e-6) else None
