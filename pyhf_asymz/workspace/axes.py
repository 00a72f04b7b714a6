"""What the bins of a histogram stand for: ranges of a quantity, or categories."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pyhf_asymz.arrays import Array, first_true
from pyhf_asymz.errors import InputError, listing

# Of a bin's width. ROOT files may hold edges in single precision.
_SAME_EDGE = 1e-4
_PLACEHOLDER_LABELS = {"Axis 0", "xaxis"}


@dataclass(frozen=True)
class HistogramAxis:
    """It has either `edges` or `categories`."""

    edges: Array | None = None
    categories: tuple[str, ...] = ()
    label: str = ""

    @classmethod
    def read(cls, axis: Any) -> HistogramAxis:
        """From an axis of the UHI protocol, in the form that it would have in a ROOT file.

        There the integer k is the range [k, k + 1), and every category is a string.
        """
        bins = list(axis)
        label = axis.member("fTitle") if hasattr(axis, "member") else getattr(axis, "label", "")
        label = label if isinstance(label, str) and label not in _PLACEHOLDER_LABELS else ""
        if bins and np.shape(bins[0]) == (2,):
            return cls(np.array([bins[0][0], *(high for _, high in bins)], float), label=label)
        if bins and getattr(getattr(axis, "traits", None), "ordered", False):
            return cls(np.array([*bins, bins[-1] + 1], float), label=label)
        return cls(categories=tuple(map(str, bins)), label=label)

    def positions_in(self, other: HistogramAxis, own_place: str, other_place: str) -> Array:
        """Where each of these bins lies on the other axis, which must have the same ones."""
        if self.edges is not None and other.edges is not None:
            if (index := _first_difference(self.edges, other.edges)) is None:
                return np.arange(len(self.edges) - 1)
            what = f"bin {index} is"
            own, theirs = _ranges(self.edges)[index], _ranges(other.edges)[index]
        else:
            mine, others = self._names(), other._names()
            if mine == others:
                return np.arange(len(mine))
            if sorted(set(mine)) == sorted(others):
                return np.array([others.index(name) for name in mine])
            what, own, theirs = "the bins are", listing(mine), listing(others)
        raise InputError(
            f"The axes differ: {what} {theirs} for {other_place}, but {own} for {own_place}. "
            "Fill them on the same axis."
        )

    def _names(self) -> list[str]:
        """A range that holds just one integer is named as that category is."""
        if self.edges is None:
            return list(self.categories)
        if (np.diff(self.edges) == 1).all() and self.edges[0] % 1 == 0:
            return [str(int(low)) for low in self.edges[:-1]]
        return _ranges(self.edges)


def _ranges(edges: Array) -> list[str]:
    return [f"[{low:g}, {high:g})" for low, high in pairwise(edges)]


def _first_difference(edges: Array, others: Array) -> int | None:
    """The first bin that has another edge."""
    widths = np.diff(edges)
    slack = _SAME_EDGE * np.where(np.isfinite(widths), np.abs(widths), 0)
    lows = np.isclose(edges[:-1], others[:-1], rtol=0, atol=slack)
    highs = np.isclose(edges[1:], others[1:], rtol=0, atol=slack)
    return first_true(~(lows & highs))


class WorkspaceWithAxes(dict[str, Any]):
    """A workspace that remembers its channels' axes, for which pyhf's JSON has no place."""

    axes: dict[str, HistogramAxis]
