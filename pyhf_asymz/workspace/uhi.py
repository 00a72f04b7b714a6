"""One histogram, from an array or through the UHI protocol, without importing any library."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_asymz.arrays import Array, first_true
from pyhf_asymz.errors import InputError

# Of a bin's width. ROOT files may hold edges in single precision.
_SAME_EDGE = 1e-4


@dataclass(frozen=True)
class Histogram:
    """`axis` has each bin's two edges or its category, and `place` names it in messages."""

    place: str
    values: Array
    variances: Array | None = None
    axis: list[Any] | None = None
    lost_variances: bool = False

    @classmethod
    def read(cls, source: Any, place: str) -> Histogram:
        if isinstance(source, Mapping) or not callable(getattr(source, "values", None)):
            return cls(place, _contents(source, place))
        if getattr(source, "kind", "COUNT") == "MEAN":
            raise InputError(f"{place} is a profile, which holds means. Give one of counts.")
        axis = list(source.axes[0]) if getattr(source, "axes", None) else None
        histogram = cls(place, _contents(source.values(), place), axis=axis)
        if not hasattr(source, "variances"):
            return histogram
        if (variances := source.variances()) is None:
            return replace(histogram, lost_variances=True)
        return histogram.with_variances(variances)

    def with_variances(self, source: Any) -> Histogram:
        place = f"the variance of {self.place}"
        variances = self.matched(Histogram(place, _contents(source, place))).values
        if (index := first_true(variances < 0)) is not None:
            raise InputError(f"{place} is negative in bin {index}. Give sums of squared weights.")
        return replace(self, variances=variances, lost_variances=False)

    def matched(self, other: Histogram) -> Histogram:
        """The other histogram, which must have the same bins, with this axis if it has none."""
        if len(other.values) != len(self.values):
            raise InputError(
                f"{other.place} has {len(other.values)} bins, but {self.place} has "
                f"{len(self.values)}. Fill them on the same axis."
            )
        for index, (own, theirs) in enumerate(zip(self.axis or (), other.axis or (), strict=False)):
            if not _same_bin(own, theirs):
                raise InputError(
                    f"The axes differ: bin {index} is {_shown(theirs)} for {other.place}, but "
                    f"{_shown(own)} for {self.place}. Fill them on the same axis."
                )
        return replace(other, axis=other.axis or self.axis)


def _contents(source: Any, place: str) -> Array:
    try:
        values: Array = np.atleast_1d(np.ma.filled(np.ma.asarray(source, float), np.nan))
    except (TypeError, ValueError):
        raise InputError(
            f"{place} must be an array of numbers or a histogram with values(), "
            f"not this {type(source).__name__}."
        ) from None
    if values.ndim > 1 or not values.size:
        raise InputError(
            f"{place} has the shape {values.shape}, but needs one axis with at least one bin. "
            "Project or slice it."
        )
    if (index := first_true(~np.isfinite(values))) is not None:
        raise InputError(
            f"{place} is {values[index]} in bin {index}, but must be finite. "
            "Check the weights that filled it."
        )
    return values


def _same_bin(one: Any, other: Any) -> bool:
    if np.shape(one) == np.shape(other) == (2,):
        width = one[1] - one[0]
        slack = _SAME_EDGE * abs(width) if np.isfinite(width) else 0
        return all(a == b or abs(a - b) <= slack for a, b in zip(one, other, strict=True))
    return np.shape(one) == np.shape(other) and bool(one == other)


def _shown(bin: Any) -> str:
    return "[{:g}, {:g})".format(*bin) if np.shape(bin) == (2,) else repr(bin)
