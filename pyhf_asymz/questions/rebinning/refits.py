"""Exact fits of the binnings that the estimate proposes. Only these decide."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, product

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import AsymzError
from pyhf_asymz.questions.rebinning.axes import Binning
from pyhf_asymz.questions.rebinning.estimate import Estimate
from pyhf_asymz.questions.rebinning.problem import Minimum, Problem
from pyhf_asymz.questions.rebinning.proposals import Proposals

_ROUNDS, _FITS_IN_A_ROUND, _MOST_FITS = 4, 12, 120
# Until this many fits have shown how far off the estimate is, a close rival is always fitted.
_CALIBRATION, _CLOSE = 5, 0.05
# An estimate that misses q0 by more than this share may also have overlooked a better binning.
_TRUSTED = 0.02
# Then all binnings are fitted if they are this few, and else the neighbours of some leaders.
_FEW, _LEADERS = 400, 3
# A gain in q0 below this share is not worth a fit. It is half as much in Z0.
_NEGLIGIBLE = 2e-4
# Binnings that differ only in where their empty bins go have the same estimate.
_SAME = 1e-10


@dataclass
class Refits:
    """The search as a whole. `hints` are minima that a search has found, in any binning."""

    problem: Problem
    hints: list[Array]
    fits: dict[Binning, Minimum] = field(default_factory=dict)
    failures: dict[Binning, AsymzError] = field(default_factory=dict)
    _hints_tried: dict[Binning, int] = field(default_factory=dict)
    _searched: set[Binning] = field(default_factory=set)

    def search(self) -> Binning:
        """The best binning. A minimum that is new may favour other edges, so it starts again."""
        self._start()
        while True:
            known = len(self.hints)
            self._improve()
            self._confirm()
            if len(self.hints) == known:
                return self._best

    def _improve(self) -> None:
        """Propose and fit in rounds, each with an estimate made around the best fit so far."""
        for _ in range(_ROUNDS):
            before, proposals = self._record, self._proposals(self._best)
            proposals.explore()
            proposals.climb(self._best, proposals.estimate.anchor)
            self._fit_the_promising(proposals.q0)
            if not self._gained_on(before):
                break
        if np.abs(self._errors(proposals.q0)).max() > _TRUSTED * self._record + _SAME:
            self._fit_without_estimate()

    def _confirm(self) -> None:
        """A search can only lower q0, so a binning that leads after its own leads them all."""
        while (best := self._best) not in self._searched:
            if self._hints_tried[best] < len(self.hints):
                self._try(best)
                continue
            self._searched.add(best)
            fit = self.fits.pop(best)
            try:
                result = self.problem.searched(best)
            except AsymzError as error:
                self.failures[best] = error
                continue
            self.fits[best] = fit._replace(q0=result.q0, values=self.problem.values_of(result))
            if result.q0 < (1 - _NEGLIGIBLE) * fit.q0 - _SAME:
                self.hints.append(self.fits[best].values)

    def _ranked(self) -> list[Binning]:
        return sorted(self.fits, key=lambda binning: -self.fits[binning].q0)

    @property
    def _best(self) -> Binning:
        if not self.fits:
            raise next(iter(self.failures.values()))
        return self._ranked()[0]

    @property
    def _record(self) -> float:
        return self.fits[self._best].q0

    def _gained_on(self, q0: float) -> bool:
        return self._record > (1 + _NEGLIGIBLE) * q0

    def _start(self) -> None:
        """An estimate around the nominal point is good for one fit."""
        problem = self.problem
        if problem.allows(problem.finest):
            self._try(problem.finest)
        truth, null = map(problem.fine.at_strength, (problem.settings.strength, 0))
        estimate = Estimate(problem.fine, problem.axes, truth, null)
        proposals = Proposals(estimate, problem.limits.max_bins)
        proposals.explore()
        for binning in self._untried(proposals.q0):
            self._try(binning)
            if self.fits or len(self.failures) == _FITS_IN_A_ROUND:
                break

    def _fit_the_promising(self, estimates: dict[Binning, float]) -> None:
        """Go down the list while the estimate's errors so far leave room for a better binning."""
        for _, binning in zip(range(_FITS_IN_A_ROUND), self._untried(estimates), strict=False):
            errors = self._errors(estimates)
            doubt = np.ptp(errors) + _CLOSE * self._record * (len(errors) < _CALIBRATION)
            if estimates[binning] + max(errors) + doubt <= (1 + _NEGLIGIBLE) * self._record:
                return
            self._try(binning)

    def _fit_without_estimate(self) -> None:
        max_bins = self.problem.limits.max_bins
        choices = [list(islice(axis.binnings(max_bins), _FEW + 1)) for axis in self.problem.axes]
        if math.prod(map(len, choices)) > _FEW:
            self._climb_exactly()
            return
        for binning in product(*choices):
            if binning not in self.fits:
                self._try(binning)

    def _climb_exactly(self) -> None:
        """Fit the neighbours of the best few binnings, and go on from any that is better."""
        visited: set[Binning] = set()
        while leaders := [each for each in self._ranked()[:_LEADERS] if each not in visited]:
            visited.add(centre := leaders[0])
            before = self._record
            for binning in self._untried(self._proposals(centre).neighbours(centre)):
                self._try(binning)
                if self._gained_on(before):
                    break

    def _untried(self, estimates: dict[Binning, float]) -> Iterator[Binning]:
        """Best first, for as long as there are fits to spare."""
        previous = np.inf
        for binning in sorted(estimates, key=lambda binning: -estimates[binning]):
            if len(self.fits) + len(self.failures) >= _MOST_FITS:
                return
            twin = estimates[binning] >= (1 - _SAME) * previous
            previous = estimates[binning]
            if not (twin or binning in self.fits or binning in self.failures):
                yield binning

    def _try(self, binning: Binning) -> None:
        self._hints_tried[binning] = len(self.hints)
        try:
            self.fits[binning] = self.problem.fit(binning, self.hints)
        except AsymzError as error:
            self.fits.pop(binning, None)
            self.failures[binning] = error

    def _errors(self, estimates: dict[Binning, float]) -> list[float]:
        return [fit.q0 - estimates[each] for each, fit in self.fits.items() if each in estimates]

    def _proposals(self, around: Binning) -> Proposals:
        problem, fit = self.problem, self.fits[around]
        estimate = Estimate(problem.fine, problem.axes, fit.truth, fit.values)
        return Proposals(estimate, problem.limits.max_bins)
