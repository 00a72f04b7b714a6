"""From pyhf's arguments, in its order, to a fit of ours."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyhf

from pyhf_asymz.arrays import Array, first_true
from pyhf_asymz.errors import FitError, InputError
from pyhf_asymz.plugin.optimizer.fit import Fit
from pyhf_asymz.plugin.optimizer.translation import Translation

# In events. Asimov data of a fit that rests on a floor can miss 0 by this much.
_ROUNDING = 1e-6


class Request(NamedTuple):
    """What pyhf passes for one fit, in our order. `held` is NaN where a parameter is free."""

    translation: Translation
    counts: Array
    centres: Array
    start: Array
    lower: Array
    upper: Array
    held: Array

    @classmethod
    def read(
        cls, translation: Translation, data: Any, inits: Any, bounds: Any, fixed: Any
    ) -> Request:
        order, parameters = translation.order, translation.model.parameters
        try:
            counts, auxiliary = order.split(data)
            centres = order.centres(auxiliary, parameters)
        except InputError as error:
            raise pyhf.exceptions.InvalidPdfData(str(error)) from None
        start, ends = np.array(inits, float), np.array(bounds, float)
        if start.shape != centres.shape or ends.shape != (len(centres), 2):
            raise pyhf.exceptions.InvalidPdfParameters(
                f"The model has {len(centres)} parameters. Give an init and two bounds for each."
            )
        # SciPy and Minuit take None for a side without a bound.
        lower, upper = np.where(np.isnan(ends), [-np.inf, np.inf], ends).T
        held = np.full(len(start), np.nan)
        for at, value in fixed or ():
            held[at] = start[at] = value
        if not (np.isfinite(start).all() and (lower <= upper).all()):
            raise FitError("Give finite inits and fixed values, and each lower bound first.")
        counts[(counts < 0) & (counts > -_ROUNDING)] = 0
        vectors = map(translation.ours, (start, lower, upper, held))
        return cls(translation, counts, centres, *vectors)

    def bin_place(self, chosen: Array) -> str | None:
        """The first of these bins, for a message."""
        at = first_true(chosen)
        return None if at is None else self.translation.model.workspace.channels.bin_place(at)

    def fit(self, floored: bool, search: str) -> Fit:
        if place := self.bin_place(~(np.isfinite(self.counts) & (self.counts >= 0))):
            raise FitError(
                f"The count in {place} is negative or not finite, so there is no minimum. If "
                "these are pyhf's Asimov data, fit the model that `to_pyhf(model)` returns."
            )
        free, poi = np.isnan(self.held), self.translation.model.poi
        bounds = np.where(free, self.lower, self.held), np.where(free, self.upper, self.held)
        lower, upper = bounds[0].copy(), bounds[1].copy()
        if poi >= 0:
            # One likelihood then serves the free fit and those at every fixed POI.
            lower[poi] = min(lower[poi], self.lower[poi])
            upper[poi] = max(upper[poi], self.upper[poi])
        model = self.translation.within(lower, upper)
        model = model.floored if floored else model
        return Fit(model, self.counts, self.centres, self.start, bounds, search)
