"""A model's Z0 with its warnings, from which every question starts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pyhf_asymz import acceleration
from pyhf_asymz.arrays import Array
from pyhf_asymz.dispatch import seconds_for
from pyhf_asymz.errors import AsymzError, InputError, Notice, inside, listing
from pyhf_asymz.minimiser.threads import one_thread
from pyhf_asymz.questions.correction.compute import Correction
from pyhf_asymz.questions.significance import likelihoods, unfloored
from pyhf_asymz.questions.significance.bounds import bound_notices
from pyhf_asymz.questions.significance.diagnostics import (
    expected_notices,
    observed_notices,
    single_fit_z0,
)
from pyhf_asymz.questions.significance.likelihoods import Expectation
from pyhf_asymz.questions.significance.normal import significance_fields
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.questions.significance.observations import Discovery, fit_discovery
from pyhf_asymz.questions.significance.result import Observed
from pyhf_asymz.questions.significance.unfloored import Unfloored
from pyhf_asymz.report.later import later
from pyhf_asymz.report.messages import headline
from pyhf_asymz.search.multistart import GUIDED
from pyhf_asymz.settings import Settings, flag
from pyhf_asymz.spelling import option
from pyhf_asymz.translator.build import model_notices, model_of, settings_used
from pyhf_asymz.translator.model import Model


@dataclass(frozen=True)
class Baseline:
    """The fits. All that is only said about them is worked out when a result's field is read."""

    settings: Settings
    expected: Expectation
    observed: Discovery | None
    corrects: bool = True
    further_notices: list[Notice] = field(default_factory=list)
    # By the headline of a reason: that reason, and what it has left out.
    _gaps: dict[str, tuple[str, list[str]]] = field(default_factory=dict)

    @property
    def fit(self) -> NullFit:
        return self.expected.fit

    @property
    def model(self) -> Model:
        """The model with the likelihood that Z0 comes from."""
        return self.fit.model

    @property
    def variant_search(self) -> str:
        """For the same data with fewer bins or parameters.

        Where the full search has found no minimum that differs, a shorter one serves.
        """
        search = self.settings.search
        return GUIDED if search == "auto" and self.fit.spread < likelihoods.MATTERS else search

    def refit(
        self, model: Model, hints: Array, search: str | None = None, mu: float | None = None
    ) -> Expectation:
        """Z0 of a changed model at the same true point, or else at another strength."""
        settings = replace(self.settings, search=search or self.settings.search)
        if mu is None:
            return likelihoods.expected(model, settings, hints, self.fit.truth)
        return likelihoods.expected(model, replace(settings, mu=mu), hints)

    @contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """A side fit that fails leaves a gap and a warning, and spares the rest.

        One bin can fail many fits, so gaps with the same reason share their warning.
        """
        try:
            yield
        except AsymzError as error:
            self._gaps.setdefault(headline(str(error)), (str(error), []))[1].append(what)

    @cached_property
    def _own_notices(self) -> list[Notice]:
        settings = self.settings
        found = model_notices(self.model, settings)
        found += expected_notices(self.expected, self._unfloored, settings)
        if self.observed:
            found += observed_notices(self.observed, self._observed_unfloored, settings)
        return found + bound_notices(self.expected, self.observed)

    @property
    def notices(self) -> tuple[Notice, ...]:
        gaps = [
            Notice("failed-refit", f"Left out: {listing(dict.fromkeys(names))}. Reason: {reason}")
            for reason, names in self._gaps.values()
        ]
        return tuple(dict.fromkeys(self._own_notices + self.further_notices + gaps))

    def add_notices(self, expectation: Expectation, where: str, mc_scale: float = 1.0) -> None:
        """Add the warnings of a further fit, whose MC variances are `mc_scale` times these."""
        floors = unfloored.of_expected(expectation, self.settings)
        found = expected_notices(expectation, floors, self.settings, mc_scale)
        if all(notice.code != "bound-active" for notice in self.notices):
            found += bound_notices(expectation)
        self.further_notices.extend(_passed_on(found, where, self.notices))

    def require_reachable_truth(self) -> None:
        """For work that really makes the free fit, which must then be able to find the truth."""
        upper, mu = self.model.parameters.upper[self.model.poi], self.settings.strength
        if mu > upper:
            raise InputError(
                f"{option('mu', mu)} is above the POI's upper bound, {upper:g}, so a free fit "
                "cannot reach it. Widen its 'bounds' in the measurement, or use "
                f"{option('bounds', 'open')}."
            )

    def common(self) -> dict[str, Any]:
        """The fields that every result has."""
        return {
            "likelihood": later(lambda: self._unfloored.likelihood),
            "z0_unfloored": later(lambda: self._unfloored.z0),
            "z0_single_fit": single_fit_z0(self.fit),
            "settings": settings_used(self.model, self.settings),
            "warnings": later(lambda: self.notices),
            "observed": self._observed(),
        }

    def with_correction(self, others: Mapping[str, Correction] | None = None) -> dict[str, Any]:
        """The same with `z0_corrected` and its warnings.

        `others` are the corrections of further fits, by the words that say where those are.
        """
        fields, own = self.common(), self._correction

        def warnings() -> tuple[Notice, ...]:
            found = list(own.notices)
            for where, other in (others or {}).items():
                found += _passed_on(other.notices, where, found)
            if self._observed_correction:
                found += self._observed_correction.notices
            return *self.notices, *found

        return fields | {"z0_corrected": later(lambda: own.z0), "warnings": later(warnings)}

    def correction_of(self, fit: NullFit) -> Correction:
        return self._correction if fit is self.fit else self._new_correction(fit)

    def _new_correction(self, fits: NullFit | Discovery) -> Correction:
        return Correction(fits, self.settings.search, self.corrects)

    @cached_property
    def _unfloored(self) -> Unfloored:
        return unfloored.of_expected(self.expected, self.settings)

    @cached_property
    def _observed_unfloored(self) -> Unfloored:
        assert self.observed is not None
        return unfloored.of_observed(self.observed, self.settings)

    @cached_property
    def _correction(self) -> Correction:
        return self._new_correction(self.fit)

    @cached_property
    def _observed_correction(self) -> Correction | None:
        return self._new_correction(self.observed) if self.observed else None

    def _observed(self) -> Observed | None:
        fits, correction = self.observed, self._observed_correction
        if not (fits and correction):
            return None
        return Observed(
            **significance_fields(fits.z0**2),
            likelihood=later(lambda: self._observed_unfloored.likelihood),
            z0_unfloored=later(lambda: self._observed_unfloored.z0),
            mu_hat=fits.mu_hat,
            z_signed=fits.z_signed,
            z0_corrected=later(lambda: correction.z0),
            null_fit=self.by_name(fits.null.values),
            free_fit=self.by_name(fits.free.values),
        )

    def by_name(self, values: Array) -> dict[str, float]:
        return dict(zip(self.model.parameters.names, values.tolist(), strict=True))


def _passed_on(notices: list[Notice], where: str, known: Iterable[Notice]) -> list[Notice]:
    """The warnings of a further fit, unless one with the same code is there already."""
    codes = {notice.code for notice in known}
    return [Notice(n.code, f"{where}: {n.message}") for n in notices if n.code not in codes]


@contextmanager
def baseline(
    source: Any, settings: Settings, refits: int = 0, correction: bool = True
) -> Iterator[Baseline]:
    """Fit a `Model` or any other source. Errors inside the block name the workspace too.

    `refits` announces about so many more fits like this one, which may make the job a long one.
    """
    corrects = flag("correction", correction)
    model = source if isinstance(source, Model) else model_of(source, settings)
    with inside(model.workspace.source.label), one_thread():
        expected = likelihoods.expected(model, settings)
        if refits:
            seconds = sum(
                seconds_for(fit.part.likelihood, sum(map(len, found.restarts)))
                for fit, found in expected.fit.searches
            )
            acceleration.announce(refits * seconds)
        observed = None
        if settings.observed:
            observed = fit_discovery(expected.fit.model, settings.strength, settings.search)
        yield Baseline(settings, expected, observed, corrects)
