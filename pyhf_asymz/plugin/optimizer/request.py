"""From pyhf's arguments, in its order, to ours."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyhf

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import FitError, InputError
from pyhf_asymz.plugin.optimizer.translation import Translation

# In events. Asimov data of a fit that rests on a floor can miss 0 by this much.
_ROUNDING = 1e-6


class Request(NamedTuple):
    """What pyhf passes for one fit, in our order. `held` is NaN where a parameter is free."""

    counts: Array
    centres: Array
    inits: Array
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
        return cls(counts, centres, *map(translation.ours, (start, lower, upper, held)))

    @property
    def key(self) -> bytes:
        """Equal for equal requests."""
        return np.concatenate(self).tobytes()

    def bounds(self) -> tuple[Array, Array]:
        """With both at its value for a parameter that is held."""
        free = np.isnan(self.held)
        return np.where(free, self.lower, self.held), np.where(free, self.upper, self.held)

    def holding(self, parameter: int, value: float) -> Request:
        """What `fixed_poi_fit` would ask for."""
        inits, held = self.inits.copy(), self.held.copy()
        inits[parameter] = held[parameter] = value
        return self._replace(inits=inits, held=held)
