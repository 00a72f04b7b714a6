"""`significance`: the median discovery significance of a workspace."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyhf_asymz.errors import InputError, Notice, inside
from pyhf_asymz.fit.threads import one_thread
from pyhf_asymz.inference.diagnostics import null_fit_notices
from pyhf_asymz.inference.normal import significance_fields
from pyhf_asymz.inference.null_fit import NullFit, fit_null
from pyhf_asymz.inference.observations import ObservedFits, observed_fits, true_point
from pyhf_asymz.results.significance import Significance
from pyhf_asymz.settings import Settings
from pyhf_asymz.translator.compiled import Compiled
from pyhf_asymz.translator.model import TranslatedModel, translate, unpack


@dataclass(frozen=True)
class Baseline:
    """A model's Z0, from which every other question starts. Add to `notices` as you go."""

    model: TranslatedModel
    compiled: Compiled
    settings: Settings
    fit: NullFit
    observed: ObservedFits | None
    notices: list[Notice]

    def require_reachable_truth(self) -> None:
        """For work that really makes the free fit, which must then be able to find the truth."""
        upper, mu = self.compiled.parameters.upper[self.compiled.poi], self.settings.mu
        if mu > upper:
            raise InputError(
                f"--mu {mu:g} is above the POI's upper bound, {upper:g}, so a free fit cannot "
                "reach it. Widen its 'bounds' in the measurement, or use --bounds open."
            )

    def common(self) -> dict[str, Any]:
        """The fields that every result has."""
        return {
            "settings": self.model.settings,
            "warnings": tuple(dict.fromkeys(self.notices)),
            "observed": self.observed.significance if self.observed else None,
        }


@contextmanager
def baseline(source: Any, options: dict[str, Any]) -> Iterator[Baseline]:
    """Translate and fit. Errors inside the block name the workspace too."""
    model = translate(source, **options)
    compiled, settings = unpack(model)
    notices = list(model.warnings)
    with inside(compiled.description.source.label), one_thread():
        fit = fit_null(compiled, true_point(compiled, settings, notices), settings.search)
        notices += null_fit_notices(fit)
        observed = observed_fits(compiled, settings, notices) if settings.observed else None
        yield Baseline(model, compiled, settings, fit, observed, notices)


def significance(source: Any, **options: Any) -> Significance:
    """The median discovery significance Z0 = √q0 on the Asimov data.

    `source` is a path, a dict, a `pyhf.Workspace`, a `pyhf.Model` or a translated model. The
    options are the model options of docs/reference.md, such as `patches`, `mu` and `asimov`.
    """
    with baseline(source, options) as base:
        fit = base.fit
        methods = {"formula" if part.minima is None else "newton" for part in fit.parts}
        minimum = "single-fit" if base.settings.search == "off" else "lowest-found"
        return Significance(
            **significance_fields(fit.q0),
            model=base.compiled.model,
            method="+".join(sorted(methods)) or "formula",
            minimum="proven" if all(minima.proven for _, minima in fit.searches) else minimum,
            null_fit=dict(zip(base.compiled.parameters.names, fit.values.tolist(), strict=True)),
            **base.common(),
        )
