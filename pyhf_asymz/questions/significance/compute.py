"""`significance`: the median discovery significance of a workspace."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyhf_asymz.errors import InputError, Notice, inside
from pyhf_asymz.minimiser.threads import one_thread
from pyhf_asymz.questions.keywords import with_model_options
from pyhf_asymz.questions.significance.diagnostics import null_fit_notices
from pyhf_asymz.questions.significance.normal import significance_fields
from pyhf_asymz.questions.significance.null_fit import NullFit, fit_null
from pyhf_asymz.questions.significance.observations import ObservedFits, observed_fits, true_point
from pyhf_asymz.questions.significance.result import Significance
from pyhf_asymz.settings import (
    Asimov,
    BoundsChoice,
    NegativeYields,
    Patterns,
    ResponseName,
    Search,
    Settings,
)
from pyhf_asymz.translator.build import model_notices, model_of, settings_used
from pyhf_asymz.translator.model import Model


@dataclass(frozen=True)
class Baseline:
    """A model's Z0, from which every other question starts. Add to `notices` as you go."""

    model: Model
    settings: Settings
    fit: NullFit
    observed: ObservedFits | None
    notices: list[Notice]

    def require_reachable_truth(self) -> None:
        """For work that really makes the free fit, which must then be able to find the truth."""
        upper, mu = self.model.parameters.upper[self.model.poi], self.settings.strength
        if mu > upper:
            raise InputError(
                f"--mu {mu:g} is above the POI's upper bound, {upper:g}, so a free fit cannot "
                "reach it. Widen its 'bounds' in the measurement, or use --bounds open."
            )

    def common(self) -> dict[str, Any]:
        """The fields that every result has."""
        return {
            "settings": settings_used(self.model, self.settings),
            "warnings": tuple(dict.fromkeys(self.notices)),
            "observed": self.observed.significance if self.observed else None,
        }


@contextmanager
def baseline(source: Any, settings: Settings) -> Iterator[Baseline]:
    """Translate and fit. Errors inside the block name the workspace too."""
    model = model_of(source, settings)
    notices = model_notices(model, settings)
    with inside(model.workspace.source.label), one_thread():
        fit = fit_null(model, true_point(model, settings, notices), settings.search)
        notices += null_fit_notices(fit)
        observed = observed_fits(model, settings, notices) if settings.observed else None
        yield Baseline(model, settings, fit, observed, notices)


@with_model_options
def significance(
    source: Any,
    *,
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
) -> Significance:
    """The median discovery significance Z0 = √q0 on the Asimov data.

    >>> import pyhf_asymz as az
    >>> round(az.significance("workspaces/dilepton/workspace.json").z0, 3)
    3.74
    """
    settings = Settings.among(locals())
    with baseline(source, settings) as base:
        fit = base.fit
        methods = {"formula" if part.minima is None else "newton" for part in fit.parts}
        minimum = "single-fit" if base.settings.search == "off" else "lowest-found"
        return Significance(
            **significance_fields(fit.q0),
            model=base.model.paper_model,
            method="+".join(sorted(methods)) or "formula",
            minimum="proven" if all(minima.proven for _, minima in fit.searches) else minimum,
            null_fit=dict(zip(base.model.parameters.names, fit.values.tolist(), strict=True)),
            **base.common(),
        )
