"""A search whose outcome can be relied on, or else an error that says where it stopped."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array, first_true
from pyhf_asymz.errors import AsymzError, FitError, listing
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.fit import Bounds, Fits
from pyhf_asymz.search.feasible import starved
from pyhf_asymz.search.landscape import Minima
from pyhf_asymz.search.multistart import lowest_minimum
from pyhf_asymz.spelling import option
from pyhf_asymz.translator.model import Model


class Task(NamedTuple):
    """One minimisation, which `name` stands for in messages."""

    name: str
    model: Model
    likelihood: Likelihood
    data: Data
    search: str
    bounds: Bounds | None = None

    def solve(self, starts: Array, fits: Fits | None = None) -> Minima:
        """The minima. The first start is the reference, and any others are hints."""
        found = lowest_minimum(self.likelihood, self.data, starts, self.search, self.bounds, fits)
        return self._checked(found, starts[0])

    def _checked(self, minima: Minima, start: Array) -> Minima:
        if not len(minima.value):
            with np.errstate(all="ignore"):
                raise self._failure(minima.unfinished, start)
        constraints = self.likelihood.constraints
        if constraints.tie is None or (at := first_true(constraints.trespass(minima.x[0]))) is None:
            return minima
        name = self.model.parameters.names[self.likelihood.layout.index[at]]
        raise FitError(
            f"{self.name} takes {name!r} to {minima.x[0, at]:.3g}, past a bound that its "
            f"singular correlation matrix cannot hold. Use {option('bounds', 'open')}."
        )

    def _failure(self, stopped: Array, start: Array) -> AsymzError:
        layout, counts = self.likelihood.layout, self.data.counts[0]
        if (needy := starved(self.likelihood, self.data, stopped[None])[0]).any():
            fault = (
                f"has {counts[needy][0]:.3g} events in {self.name}, but no parameter can give it "
                "a rate above 0, which makes Z0 infinite or undefined"
            )
            return self.model.refusal(layout.bins[needy], fault)

        rates = self.likelihood.rates(stopped[None])[0]
        strain = np.nan_to_num(np.abs(np.log((np.abs(rates) + 1e-300) / (counts + 1e-300))))
        moved = np.argsort(-np.abs(stopped - start) * (layout.index >= 0))[:3]
        names, channels = self.model.parameters.names, self.model.workspace.channels
        pulls = listing(f"{names[layout.index[at]]} = {stopped[at]:.3g}" for at in moved)
        worst = layout.bins[strain.argmax()]
        floors = "" if self.model.is_floored else f"{option('negative_yields', 'floor')}, "
        return FitError(
            f"{self.name} did not converge. It stopped at {pulls}, with a rate of "
            f"{rates[strain.argmax()]:.3g} in {channels.bin_place(worst)}. Check those inputs, "
            f"or try {floors}{option('fix')} or {option('mask', channels.bin_label(worst))}."
        )


def strength_between(model: Model, lowest: float | None, highest: float | None) -> Bounds:
    """The whole likelihood's bounds, with other ones for the POI where given."""
    whole = model.whole
    bounds = whole.constraints.lower.copy(), whole.constraints.upper.copy()
    for side, limit in zip(bounds, (lowest, highest), strict=True):
        if limit is not None:
            side[whole.poi] = limit
    return bounds
