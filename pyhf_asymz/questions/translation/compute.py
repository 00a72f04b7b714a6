"""`translate`: compile a workspace once, to evaluate it often."""

from __future__ import annotations

from typing import Any

from pyhf_asymz.questions.keywords import with_model_options
from pyhf_asymz.questions.translation.result import TranslatedModel
from pyhf_asymz.settings import (
    Asimov,
    BoundsChoice,
    NegativeYields,
    Patterns,
    ResponseName,
    Search,
    Settings,
)
from pyhf_asymz.translator.build import model_of


@with_model_options
def translate(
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
) -> TranslatedModel:
    """Compile a workspace, and show how it maps onto the paper's models.

    Every function takes the result in place of the workspace, with these options as its defaults.
    No fit is made until a generalized model is shown, with its nearest reduced one.

    >>> import pyhf_asymz as az
    >>> az.translate("workspaces/one-sr-one-cr.json").model
    '1sr-1cr'
    """
    settings = Settings.among(locals())
    return TranslatedModel(model_of(source, settings), settings)
