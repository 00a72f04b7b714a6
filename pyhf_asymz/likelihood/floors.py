"""Where yields stop at a lowest value: ROOT's floors at 0, and pyhf's clips.

A *corner* is one cell or one bin that has a floor. Its *level* is its height above that floor,
and its *share* is how much of its slope counts: 1 above the floor, 0 below, and something in
between where a minimum rests on the corner itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array, marked
from pyhf_asymz.likelihood.constraints import Constraints
from pyhf_asymz.likelihood.layout import Layout


class Floors(NamedTuple):
    """The corners of one likelihood: first its cells, then its bins."""

    cells: Array  # positions in the flattened grid of (bin, slot)
    cell_floors: Array
    bins: Array
    bin_floor: float
    # A negative POI is a deficit and no fault, so it multiplies its cells after their floor.
    signed: Array
    poi: int

    @property
    def size(self) -> int:
        return len(self.cells) + len(self.bins)

    def signs(self, x: Array) -> Array | float:
        """By (batch, corner cell): -1 where a negative POI multiplies the cell."""
        if self.poi < 0:
            return 1.0
        return np.where(self.signed & (x[:, self.poi, None] < 0), -1.0, 1.0)


_NONE = np.empty(0, int)
NO_FLOORS = Floors(_NONE, np.empty(0), _NONE, 0.0, np.empty(0, bool), -1)


def clips(layout: Layout, sample: float | None, total: float | None) -> Floors:
    """pyhf's `clip_sample_data` and `clip_bin_data`."""
    if sample is None and total is None:
        return NO_FLOORS
    cells = _NONE if sample is None else np.flatnonzero(layout.live)
    bins = _NONE if total is None else np.arange(layout.n_bins)
    unsigned = np.zeros(len(cells), bool)
    return Floors(cells, np.full(len(cells), sample, float), bins, float(total or 0), unsigned, -1)


def with_floors_at_zero(given: Floors, layout: Layout, limits: Constraints, poi: int) -> Floors:
    """These clips with the floors that parameters within their bounds can reach.

    `poi` is the POI's position, or -1. The result is `given` itself if no floor is in reach.
    """
    falls, by_poi = _can_turn_negative(layout, limits, poi)
    if not np.count_nonzero(falls | by_poi):
        return given
    floor = np.full(layout.nominal.size, -np.inf)
    floor[given.cells] = given.cell_floors
    lifted = falls & layout.has_floor & (floor < 0)
    floor[lifted] = 0.0
    negative = ((falls & (floor < 0)) | by_poi).reshape(layout.nominal.shape).any(1)
    bins, bin_floor = given.bins, given.bin_floor
    if negative.any() and (not bins.size or bin_floor < 0):
        bins, bin_floor = np.flatnonzero(negative), 0.0
    elif not lifted.any():
        return given
    cells = np.flatnonzero(floor > -np.inf)
    signed = (by_poi & lifted)[cells]
    return Floors(cells, floor[cells], bins, bin_floor, signed, poi if signed.any() else -1)


def _can_turn_negative(layout: Layout, limits: Constraints, poi: int) -> tuple[Array, Array]:
    """By cell, erring towards yes: through the nuisance parameters, and through the POI."""
    lower, upper = limits.widest_bounds()
    farthest = np.minimum(np.maximum(-lower, upper), 1e30)
    shapes, links = layout.shape_links, layout.row_links
    # No bend exceeds |α|.
    drops = np.abs(shapes.data[0]) + np.abs(shapes.data[1])
    drops *= farthest[layout.shaping][shapes.parameter]
    falls = layout.nominal.ravel() < np.bincount(shapes.target, drops, layout.nominal.size)

    flips = lower[links.parameter] < 0
    norms = slice(layout.n_norms)
    flips[norms] = layout.norm_factors.can_turn_negative(farthest[links.parameter[norms]])
    of_poi = links.parameter == poi
    of_poi[norms] = False

    def on_cells(chosen: Array) -> Array:
        rows = marked(links.target[chosen], layout.n_rows)
        return layout.on_cells(rows[None]).ravel() & layout.live

    if layout.n_local and (local := layout.local_part(lower[None])[0] < 0).any():
        falls |= (layout.carries & local[..., None]).any(1).ravel()
    if not np.count_nonzero(flips):
        return falls, np.zeros(len(falls), bool)
    return falls | on_cells(flips & ~of_poi), on_cells(flips & of_poi)
