"""`significance`: the median discovery significance of a workspace."""

from __future__ import annotations

from typing import Any

from pyhf_asymz.questions.keywords import with_model_options
from pyhf_asymz.questions.significance.baseline import baseline
from pyhf_asymz.questions.significance.normal import significance_fields
from pyhf_asymz.questions.significance.result import Significance
from pyhf_asymz.report.later import later
from pyhf_asymz.settings import (
    Asimov,
    BoundsChoice,
    NegativeYields,
    Patterns,
    ResponseName,
    Search,
    Settings,
)
from pyhf_asymz.translator.build import lean_model_of


@with_model_options
def significance(
    source: Any,
    *,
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
) -> Significance:
    """The median discovery significance Z0 = √q0 on the Asimov data.

    `z0_corrected` is what toys would give. It is computed when it or `warnings` is first read.

    >>> import pyhf_asymz as az
    >>> round(az.significance("workspaces/dilepton/workspace.json").z0, 3)
    3.74

    Args:
        correction: Whether to give `z0_corrected` and its warnings, which can take seconds.
    """
    settings = Settings.among(locals())
    with baseline(lean_model_of(source, settings), settings, correction=correction) as base:
        fit = base.fit
        methods = {"formula" if part.by_formula else "newton" for part in fit.parts}
        minimum = "single-fit" if base.settings.search == "off" else "lowest-found"
        return Significance(
            **significance_fields(fit.q0),
            model=base.model.paper_model,
            method="+".join(sorted(methods)) or "formula",
            minimum="proven" if fit.proven else minimum,
            null_fit=later(lambda: base.by_name(fit.values)),
            **base.with_correction(),
        )
